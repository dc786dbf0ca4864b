//! The plain Linux router between sites, and the VXLAN tunnels across it.

use std::{fs, net::Ipv4Addr};

use anyhow::Result;
use topology::{
    Underlay,
    plan::{Interface, Node, Plan},
};

use super::{Lab, tools, wiring};

/// A tunnel loses 50 bytes: those of the outer IPv4, UDP and VXLAN headers, and of the inner Ethernet header.
pub const TUNNEL_MTU: u16 = wiring::MTU - 50;
/// Each site has a /30 of this block, which RFC 5737 sets aside for examples.
const BLOCK: [u8; 3] = [192, 0, 2];

/// Returns the addresses of the underlay's router and of the `nth` site on their link.
fn ends(nth: usize) -> [Ipv4Addr; 2] {
    [1, 2].map(|end| Ipv4Addr::new(BLOCK[0], BLOCK[1], BLOCK[2], 4 * nth as u8 + end))
}

/// Returns the `ip` command that makes the interface of router `near` towards `to`, if that link is a tunnel.
pub fn tunnel(underlay: Option<&Underlay>, near: usize, to: &Interface) -> Option<String> {
    let address = |router| Some(ends(underlay?.sites.iter().position(|&it| it == router)?)[1]);
    let ([local, remote], Interface { name, mac, peer, .. }) =
        ([address(near)?, address(to.peer)?], to);
    let id = near.min(*peer) << 12 | near.max(*peer);
    Some(format!(
        "link add name {name} address {mac} mtu {TUNNEL_MTU} type vxlan \
         id {id} local {local} remote {remote} dstport 4789 nolearning\n"
    ))
}

/// The sites' namespaces must exist.
pub fn build(lab: &Lab, plan: &Plan, underlay: &Underlay) -> Result<()> {
    let name = &underlay.router;
    wiring::add_node(lab, name)?;
    lab.within(name, || wiring::sysctl("ipv4/ip_forward", "1"))?;
    for (nth, &site) in underlay.sites.iter().enumerate() {
        let (Node { name: site, .. }, [middle, own]) = (&plan.nodes[site], ends(nth));
        lab.within(name, || {
            tools::ip(&format!(
                "link add name to-{site} up type veth peer name to-{name} netns {}\n\
                 address add {middle}/30 dev to-{site}\n",
                lab.namespace(site)
            ))
        })?;
        lab.within(site, || {
            let block = ends(0)[0] & Ipv4Addr::new(255, 255, 255, 0);
            tools::ip(&format!("address add {own}/30 dev to-{name}\nlink set to-{name} up\nroute add {block}/24 via {middle}\n"))
        })?;
    }
    Ok(fs::write(lab.folder().join("underlay.json"), serde_json::to_vec(underlay)?)?)
}

impl Lab {
    /// Returns the underlay that the lab was started with, if it has one.
    #[doc(hidden)]
    pub fn underlay(&self) -> Option<Underlay> {
        serde_json::from_slice(&fs::read(self.folder().join("underlay.json")).ok()?).ok()
    }
}
