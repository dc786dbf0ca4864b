//! Makes the namespaces and veth pairs. Each interface is created inside its node, never in the
//! machine's own network.

use std::{
    fs,
    net::IpAddr,
    path::Path,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;
use nix::{ifaddrs::getifaddrs, net::if_::InterfaceFlags};
use topology::{
    Underlay,
    plan::{Interface, Node, Plan, Role},
};

use super::{Interrupt, Lab, tools, underlay};

pub const MTU: u16 = 1500;
const CARRIER_TIME: Duration = Duration::from_secs(30);
const NAT_RULES: &str = include_str!("../../conf/nat.nft");

type Settings = &'static [(&'static str, &'static str)];
/// Hosts make addresses from their MACs, and skip duplicate address detection, which would take two
/// seconds.
const HOST_SETTINGS: Settings = &[("addr_gen_mode", "0"), ("accept_dad", "0")];
const SLAAC: Settings = &[
    ("accept_ra", "1"),
    ("autoconf", "1"),
    ("use_tempaddr", "2"),
    ("router_solicitation_interval", "1"),
];
const NO_SLAAC: Settings = &[("accept_ra", "0"), ("keep_addr_on_down", "1")];

pub fn build(
    lab: &Lab,
    plan: &Plan,
    underlay: Option<&Underlay>,
    interrupt: &Interrupt,
) -> Result<()> {
    for (index, node) in plan.nodes.iter().enumerate() {
        interrupt.check()?;
        add_node(lab, &node.name)?;
        // The later of two nodes makes their veth pair, but each makes its own end of a tunnel.
        let add = |to: &Interface| {
            let veth = || (to.peer < index).then(|| veth(lab, node, to, &plan.nodes[to.peer]));
            underlay::tunnel(underlay, index, to).or_else(veth)
        };
        let links: String = node.interfaces.iter().filter_map(add).collect();
        lab.within(&node.name, || tools::ip(&format!("link set lo up\n{links}")))
            .with_context(|| format!("cannot make node {}", node.name))?;
    }
    if let Some(underlay) = underlay {
        underlay::build(lab, plan, underlay)
            .with_context(|| format!("cannot make node {}", underlay.router))?;
    }
    for node in &plan.nodes {
        interrupt.check()?;
        lab.within(&node.name, || configure(node))
            .with_context(|| format!("cannot set up the interfaces of {}", node.name))?;
    }
    for node in &plan.nodes {
        interrupt.check()?;
        lab.within(&node.name, || node.interfaces.iter().try_for_each(wait_for_carrier))?;
    }
    Ok(())
}

pub fn add_node(lab: &Lab, name: &str) -> Result<()> {
    tools::run("ip", &["netns", "add", &lab.namespace(name)], "").map_err(|error| {
        anyhow::anyhow!("{error}\n  help: a container needs --privileged to make namespaces")
    })?;
    lab.within(name, reset_sysctls).with_context(|| format!("cannot make node {name}"))
}

/// Linux reports a carrier up to a second late, and until then a router drops what it would send.
fn wait_for_carrier(Interface { name, .. }: &Interface) -> Result<()> {
    let start = Instant::now();
    while !getifaddrs()?.any(|found| {
        found.interface_name == *name && found.flags.contains(InterfaceFlags::IFF_RUNNING)
    }) {
        ensure!(start.elapsed() < CARRIER_TIME, "{name} has no carrier after {CARRIER_TIME:?}");
        thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// Returns the `ip` commands that take one end of a link up or down.
pub fn switch(node: &Node, interface: &Interface, up: bool) -> String {
    let Interface { name, routes, .. } = interface;
    if !up {
        return format!("link set {name} down\n");
    }
    // Linux forgets the routes whenever the interface goes down, so they are added again. The
    // metric makes the first interface win where several have the same route.
    let metric = 1 + node.interfaces.iter().take_while(|other| other.name != *name).count();
    let route = |prefix: &IpNet| {
        let via = match prefix {
            IpNet::V4(_) => IpAddr::from(interface.peer_address),
            IpNet::V6(_) => interface.peer_link_local().into(),
        };
        format!("route replace {prefix} via {via} dev {name} metric {metric}\n")
    };
    format!("link set {name} up\n{}", routes.iter().map(route).collect::<String>())
}

/// Resets the sysctls that a new namespace inherits from the machine.
fn reset_sysctls() -> Result<()> {
    // If Linux forwarded, datagrams could cross a router unswapped.
    sysctl("ipv4/ip_forward", "0")?;
    sysctl("ipv4/conf/all/rp_filter", "0")?;
    sysctl("ipv4/conf/default/rp_filter", "0")?;
    ensure!(
        Path::new("/proc/sys/net/ipv6").exists(),
        "this kernel has no IPv6, which the lab needs"
    );
    sysctl("ipv6/conf/all/disable_ipv6", "0")?;
    sysctl("ipv6/conf/all/accept_dad", "0")?;
    sysctl("ipv6/conf/all/forwarding", "0")
}

fn veth(lab: &Lab, node: &Node, interface: &Interface, peer: &Node) -> String {
    let Interface { name, mac, peer_mac, .. } = interface;
    format!(
        "link add name {name} address {mac} mtu {MTU} type veth \
         peer name to-{} address {peer_mac} mtu {MTU} netns {}\n",
        node.name,
        lab.namespace(&peer.name)
    )
}

fn configure(node: &Node) -> Result<()> {
    let mut commands = String::new();
    for interface @ Interface { name, address, address6, .. } in &node.interfaces {
        if node.router().is_some() {
            // Linux sees every frame that peard does, and must answer only on the port's TAP.
            sysctl(&format!("ipv4/conf/{name}/rp_filter"), "1")?;
            sysctl(&format!("ipv6/conf/{name}/disable_ipv6"), "1")?;
            tools::run("ethtool", &["-K", name, "gro", "off", "lro", "off"], "")?;
            commands += &format!("link set {name} arp off\n");
        } else {
            // A veth passes frames on unsegmented and without checksums, as no wire would.
            tools::run("ethtool", &["-K", name, "tx", "off"], "")?;
            commands += &format!("address add {address} dev {name}\n");
            let is_client = matches!(node.role, Role::Client);
            for (key, value) in HOST_SETTINGS.iter().chain(if is_client { SLAAC } else { NO_SLAAC })
            {
                sysctl(&format!("ipv6/conf/{name}/{key}"), value)?;
            }
            if !is_client {
                commands += &format!("address add {address6} dev {name}\n");
            }
        }
        commands += &switch(node, interface, true);
    }
    if matches!(node.role, Role::Nat) {
        tools::run("nft", &["-f", "-"], NAT_RULES)?;
        sysctl("ipv4/ip_forward", "1")?;
        sysctl("ipv6/conf/all/forwarding", "1")?;
    }
    tools::ip(&commands)
}

/// Sets a value for the calling thread's namespace.
pub fn sysctl(key: &str, value: &str) -> Result<()> {
    let path = Path::new("/proc/sys/net").join(key);
    fs::write(&path, value).with_context(|| format!("cannot write {}", path.display()))
}
