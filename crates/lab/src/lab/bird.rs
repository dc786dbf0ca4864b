//! Writes BIRD's configuration: files that all routers share, and a few lines for each router.

use std::fs;

use anyhow::Result;
use topology::plan::{Facing, Family, Node, Plan, Router, Routing};

use super::{Lab, Setup};

const SHARED: [(&str, &str); 3] = [
    ("radv.conf", include_str!("../../conf/radv.conf")),
    ("ospf.conf", include_str!("../../conf/ospf.conf")),
    ("border.conf", include_str!("../../conf/border.conf")),
];

/// Writes the files, and returns the routers that need BIRD. Those that it does not route for
/// need it only if they have clients, for router advertisements.
pub fn write<'a>(lab: &Lab, plan: &'a Plan, setup: &Setup) -> Result<Vec<&'a Node>> {
    // FRR 8 has no algorithm for OSPFv2 that is worth a key, so a lab with FRR has none.
    let has_frr = plan.nodes.iter().any(|node| setup.has_frr(plan, node));
    let is_kept = |line: &&str| {
        !has_frr || !["authentication", "password"].iter().any(|it| line.trim().starts_with(it))
    };
    for (name, text) in SHARED {
        fs::write(
            lab.folder().join(name),
            String::from_iter(text.split_inclusive('\n').filter(is_kept)),
        )?;
    }
    let key = format!("define OSPF_KEY = \"{:032x}\";\n", rand::random::<u128>());
    fs::write(lab.folder().join("key.conf"), key)?;
    let mut with_bird = Vec::new();
    for (node, router) in plan.routers() {
        let mut text =
            format!("log stderr all;\nrouter id {};\nprotocol device {{}}\n", node.address);
        let has_clients = faces(plan, node, Facing::Client);
        if has_clients {
            text += "include \"radv.conf\";\n";
        }
        if setup.routing == Routing::Bird && !setup.has_frr(plan, node) {
            text += &routing_lines(plan, node, router);
        } else if !has_clients {
            continue;
        }
        fs::write(lab.file(&node.name, "bird.conf"), text)?;
        with_bird.push(node);
    }
    Ok(with_bird)
}

fn faces(plan: &Plan, node: &Node, facing: Facing) -> bool {
    node.interfaces.iter().any(|to| plan.facing(node, to) == facing)
}

fn routing_lines(plan: &Plan, node: &Node, router: &Router) -> String {
    let Node { address, address6, .. } = node;
    let stub = router.stub;
    let mut text = format!(
        "define LOOPBACK4 = {address}/32;\n\
         define LOOPBACK6 = {address6}/128;\n\
         define STUB = {stub};\n\
         include \"ospf.conf\";\n"
    );
    for to in &node.interfaces {
        let name = match plan.facing(node, to) {
            Facing::Gateway => "way_out",
            Facing::Router if stub => "uplink",
            _ => continue,
        };
        for family in Family::BOTH {
            let version = family.pick(4, 6);
            let all = family.default_route();
            let via = to.peer_ip(family);
            text += &format!(
                "protocol static {name}{version} {{\n    \
                     ipv{version} {{ import filter nearest; }};\n    \
                     check link;\n    \
                     route {all} via {via};\n\
                 }}\n"
            );
        }
    }
    let sessions = sessions(plan, node, router);
    if !sessions.is_empty() {
        text += &format!("define OUR_AS = {};\ninclude \"border.conf\";\n", router.asn);
    }
    text + &sessions.concat()
}

/// Returns a router's BGP sessions. Each family has eBGP over each link to another AS, and iBGP
/// with each other border router of the same AS.
pub fn sessions(plan: &Plan, node: &Node, router: &Router) -> Vec<String> {
    let is_border = |node: &Node| faces(plan, node, Facing::OtherAs);
    if !is_border(node) {
        return Vec::new();
    }
    let mut lines = Vec::new();
    for family in Family::BOTH {
        let external = node.interfaces.iter().filter_map(|to| {
            let peer = &plan.nodes[to.peer];
            let asn = peer.router().map(|peer| peer.asn).filter(|&asn| asn != router.asn)?;
            Some(("ebgp", peer, to.peer_ip(family), asn))
        });
        let internal = plan
            .routers()
            .filter(|(peer, its)| {
                its.asn == router.asn && peer.name != node.name && is_border(peer)
            })
            .map(|(peer, _)| ("ibgp", peer, peer.ip(family), router.asn));
        for (kind, Node { name, .. }, address, asn) in external.chain(internal) {
            let kind = format!("{kind}{}", family.pick(4, 6));
            lines.push(format!(
                "protocol bgp '{kind}_{name}' from each_{kind} {{ neighbor {address} as {asn}; }}\n"
            ));
        }
    }
    lines
}
