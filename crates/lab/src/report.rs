//! What `status` and `check` print.

use std::io::Write;

use anyhow::Result;
use pear_lab::Lab;
use serde_json::json;
use tabwriter::TabWriter;
use topology::{
    Outside, Topology, Underlay,
    plan::{Node, Plan},
};

pub fn status_json(out: &mut impl Write, plan: &Plan) -> Result<()> {
    let node = |node: &Node| {
        json!({
            "name": node.name,
            "role": node.role.to_string(),
            "address": node.address,
            "address6": node.address6,
        })
    };
    Ok(writeln!(out, "{}", json!({"nodes": plan.nodes.iter().map(node).collect::<Vec<_>>()}))?)
}

pub fn status(out: &mut impl Write, lab: &Lab) -> Result<()> {
    let plan = lab.plan()?;
    let row = |node: &Node| {
        let peers: Vec<&str> =
            node.interfaces.iter().map(|to| plan.nodes[to.peer].name.as_str()).collect();
        let (interval, state) = match node.router() {
            Some(router) if lab.is_running(node) => (router.interval.to_string(), "running"),
            Some(router) => (router.interval.to_string(), "stopped"),
            None => ("-".into(), "-"),
        };
        [
            node.name.clone(),
            node.role.to_string(),
            node.address.to_string(),
            node.address6.to_string(),
            interval,
            state.into(),
            peers.join(" "),
        ]
    };
    table(
        out,
        ["NODE", "ROLE", "ADDRESS", "ADDRESS6", "INTERVAL", "PEARD", "LINKS"],
        plan.nodes.iter().map(row),
    )?;
    lab.underlay().map_or(Ok(()), |it| underlay(out, it, |site| &plan.nodes[site].name))
}

fn underlay<'a>(
    out: &mut impl Write,
    underlay: Underlay,
    name: impl Fn(usize) -> &'a str,
) -> Result<()> {
    let sites = Vec::from_iter(underlay.sites.into_iter().map(name)).join(" ");
    table(out, ["UNDERLAY", "SITES"], [[underlay.router, sites]])
}

pub fn topology(out: &mut impl Write, topology: &Topology, under: Option<Underlay>) -> Result<()> {
    let rows = topology.routers.iter().zip(topology.neighbors()).map(|(router, neighbors)| {
        let links: Vec<&str> =
            neighbors.iter().map(|&next| topology.routers[next].name.as_str()).collect();
        let label = router.label.as_ref().map(|label| format!("{label:?}")).unwrap_or_default();
        [
            router.name.clone(),
            format!("{}{}", router.asn, if router.stub { " stub" } else { "" }),
            router.clients.join(" "),
            router.servers.join(" "),
            links.join(" "),
            label,
        ]
    });
    table(out, ["ROUTER", "AS", "CLIENTS", "SERVERS", "LINKS", "LABEL"], rows)?;
    if let Some(Outside { nat, gateways, hosts }) = &topology.outside {
        let gateways: Vec<&str> = gateways.iter().map(|&at| &*topology.routers[at].name).collect();
        let gateways = gateways.join(" ");
        let hosts = hosts.join(" ");
        table(out, ["NAT", "GATEWAYS", "HOSTS"], [[nat.clone(), gateways, hosts]])?;
    }
    under.map_or(Ok(()), |it| underlay(out, it, |site| &topology.routers[site].name))?;
    Ok(writeln!(out, "{}.", size(topology))?)
}

/// Describes the size of a topology, as in "5 routers, 4 links, 2 clients and 1 server".
pub fn size(topology: &Topology) -> String {
    let routers = &topology.routers;
    let count = |count: usize, noun| format!("{count} {noun}{}", if count == 1 { "" } else { "s" });
    format!(
        "{}, {}, {} and {}",
        count(routers.len(), "router"),
        count(topology.links.len(), "link"),
        count(routers.iter().map(|router| router.clients.len()).sum(), "client"),
        count(routers.iter().map(|router| router.servers.len()).sum(), "server"),
    )
}

pub fn table<const N: usize>(
    out: &mut impl Write,
    heading: [&str; N],
    rows: impl IntoIterator<Item = [String; N]>,
) -> Result<()> {
    let mut out = TabWriter::new(out);
    for row in [heading.map(String::from)].into_iter().chain(rows) {
        writeln!(out, "{}", row.join("\t"))?;
    }
    Ok(out.flush()?)
}
