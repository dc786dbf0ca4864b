//! BIRD's configuration: files that all routers share, and a few lines for each.

use std::fs;

use anyhow::Result;

use super::Lab;
use crate::plan::{Facing, Node, Plan, Router};

const SHARED: [(&str, &str); 2] = [
    ("ospf.conf", include_str!("../../conf/ospf.conf")),
    ("border.conf", include_str!("../../conf/border.conf")),
];

pub fn write(lab: &Lab, plan: &Plan) -> Result<()> {
    for (name, text) in SHARED {
        fs::write(lab.folder().join(name), text)?;
    }
    let key = format!("define OSPF_KEY = \"{:032x}\";\n", rand::random::<u128>());
    fs::write(lab.folder().join("key.conf"), key)?;
    for (node, router) in plan.routers() {
        fs::write(lab.file(&node.name, "bird.conf"), own_lines(plan, node, router))?;
    }
    Ok(())
}

fn own_lines(plan: &Plan, node: &Node, router: &Router) -> String {
    let (address, stub) = (node.address, router.stub);
    let mut text = format!(
        "log stderr all;\n\
         router id {address};\n\
         define LOOPBACK = {address}/32;\n\
         define STUB = {stub};\n\
         include \"ospf.conf\";\n"
    );
    for to in &node.interfaces {
        let name = match plan.facing(node, to) {
            Facing::Gateway => "way_out",
            Facing::Router if stub => "uplink",
            _ => continue,
        };
        text += &format!(
            "protocol static {name} {{\n    \
                 ipv4 {{ import filter nearest; }};\n    \
                 check link;\n    \
                 route 0.0.0.0/0 via {};\n\
             }}\n",
            to.peer_address
        );
    }
    let sessions = sessions(plan, node, router);
    if !sessions.is_empty() {
        text += &format!("define OUR_AS = {};\ninclude \"border.conf\";\n", router.asn);
    }
    text + &sessions.concat()
}

/// eBGP over each link to another AS, and iBGP with each other border of our own.
pub fn sessions(plan: &Plan, node: &Node, router: &Router) -> Vec<String> {
    let is_border =
        |node: &Node| node.interfaces.iter().any(|to| plan.facing(node, to) == Facing::OtherAs);
    if !is_border(node) {
        return Vec::new();
    }
    let external = node.interfaces.iter().filter_map(|to| {
        let peer = &plan.nodes[to.peer];
        let asn = peer.router().map(|peer| peer.asn).filter(|&asn| asn != router.asn)?;
        Some(("ebgp", peer, to.peer_address, asn))
    });
    let internal = plan
        .routers()
        .filter(|(peer, its)| its.asn == router.asn && peer.name != node.name && is_border(peer))
        .map(|(peer, _)| ("ibgp", peer, peer.address, router.asn));
    let line = |(kind, Node { name, .. }, address, asn): (&str, &Node, _, u32)| {
        format!(
            "protocol bgp '{kind}_{name}' from each_{kind} {{ neighbor {address} as {asn}; }}\n"
        )
    };
    external.chain(internal).map(line).collect()
}
