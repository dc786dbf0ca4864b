//! Writes the routers' configuration files.

use std::{
    fs,
    net::{Ipv4Addr, Ipv6Addr},
    path::PathBuf,
};

use anyhow::{Context, Result, ensure};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use nix::{
    sched::{CpuSet, sched_getaffinity},
    unistd::Pid,
};
use serde::Serialize;
use topology::plan::{self, Facing, Family, Interface, Node, Plan, Routing};
use wire::{Distance, Mac, label};

use super::{Lab, Setup, underlay};

#[derive(Serialize)]
struct Config<'a> {
    name: &'a str,
    interval: Ipv4Net,
    address: Ipv4Addr,
    address6: Ipv6Addr,
    key: &'a str,
    trust_traceback: [&'a str; 1],
    control_socket: PathBuf,
    fpm: Option<bool>,
    domain: Option<Domain>,
    engine: Engine,
    port: Vec<Port<'a>>,
    neighbor: Option<Vec<Neighbor<'a>>>,
    route: Option<Vec<Route<'a>>>,
}

#[derive(Serialize)]
struct Domain {
    loopbacks: Option<Ipv4Net>,
    loopbacks6: Option<Ipv6Net>,
    mtu: Option<u16>,
}

#[derive(Serialize)]
struct Engine {
    cores: Vec<usize>,
    hugepages: bool,
}

#[derive(Serialize)]
struct Port<'a> {
    name: &'a str,
    device: String,
    faces: &'a str,
    addresses: [IpNet; 2],
    tap: String,
    mtu: Option<u16>,
}

#[derive(Serialize)]
struct Neighbor<'a> {
    name: &'a str,
    port: &'a str,
    mac: Mac,
    address: Ipv4Addr,
    address6: Ipv6Addr,
    interval: Ipv4Net,
}

#[derive(Serialize)]
struct Route<'a> {
    prefix: IpNet,
    via: Vec<&'a str>,
    distance: Distance,
}

/// Writes every router's file, and assigns the allowed CPUs to the workers in turn.
pub fn write(lab: &Lab, plan: &Plan, setup: &Setup) -> Result<()> {
    let allowed = sched_getaffinity(Pid::from_raw(0))?;
    let cpus: Vec<usize> =
        (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect();
    let mut next_cpu = cpus.iter().copied().cycle();
    let frames = ring_frames(plan);
    let key = format!("{:032x}", rand::random::<u128>());
    let is_static = setup.routing == Routing::Static;
    let underlay = setup.underlay.as_ref();

    for (index, (node, router)) in plan.routers().enumerate() {
        ensure!(
            router.workers <= cpus.len(),
            "router {} has {} workers, and each needs a CPU, but only {} may be used",
            node.name,
            router.workers,
            cpus.len()
        );
        let cores = next_cpu.by_ref().take(router.workers).collect();
        let interfaces = node.interfaces.iter();
        let config = Config {
            name: &node.name,
            interval: router.interval,
            address: node.address,
            address6: node.address6,
            key: &key,
            trust_traceback: ["*"],
            control_socket: lab.file(&node.name, "sock"),
            fpm: setup.has_frr(plan, node).then_some(true),
            domain: (!is_static || underlay.is_some()).then_some(Domain {
                loopbacks: (!is_static).then_some(plan::LOOPBACKS),
                loopbacks6: (!is_static).then_some(plan::LOOPBACKS6),
                mtu: underlay.map(|_| underlay::TUNNEL_MTU - label::LEN as u16),
            }),
            engine: Engine { cores, hugepages: false },
            neighbor: is_static.then(|| {
                interfaces.clone().filter_map(|to| neighbor(to, &plan.nodes[to.peer])).collect()
            }),
            port: interfaces
                .enumerate()
                .map(|(nth, to)| Port {
                    mtu: underlay::tunnel(underlay, index, to).map(|_| underlay::TUNNEL_MTU),
                    ..port(plan, node, router, nth, to, frames)
                })
                .collect(),
            route: is_static
                .then(|| router.routes.iter().flat_map(|planned| routes(plan, planned)).collect()),
        };
        let path = lab.file(&node.name, "toml");
        fs::write(&path, toml::to_string(&config)?)
            .with_context(|| format!("cannot write {}", path.display()))?;
    }
    Ok(())
}

/// Returns the length of each packet ring, which holds what arrives while a worker sleeps or waits
/// for a CPU. Linux pins 4 KiB for each frame of each queue, so large labs get shorter rings.
fn ring_frames(plan: &Plan) -> usize {
    const BUDGET: usize = (512 << 20) / 4096;
    let queues: usize =
        plan.routers().map(|(node, router)| node.interfaces.len() * router.workers).sum();
    1 << (BUDGET / queues.max(1)).clamp(256, 2048).ilog2()
}

fn port<'a>(
    plan: &Plan,
    node: &Node,
    router: &plan::Router,
    nth: usize,
    to: &'a Interface,
    frames: usize,
) -> Port<'a> {
    let faces = match plan.facing(node, to) {
        Facing::Router | Facing::OtherAs => "routers",
        Facing::Client | Facing::Server => "hosts",
        Facing::Gateway => "gateway",
    };
    Port {
        name: &to.name,
        device: format!(
            "net_af_packet{nth},iface={},qdisc_bypass=0,qpairs={},framecnt={frames}",
            to.name, router.workers
        ),
        faces,
        addresses: Family::BOTH.map(|family| to.net(family)),
        tap: tap_name(plan, node, to),
        mtu: None,
    }
}

/// BIRD tells the TAPs apart by how their names start.
pub fn tap_name(plan: &Plan, node: &Node, to: &Interface) -> String {
    let kind = match plan.facing(node, to) {
        Facing::Router => "rt",
        Facing::OtherAs => "as",
        Facing::Client => "cl",
        Facing::Server => "sv",
        Facing::Gateway => "gw",
    };
    format!("{kind}-{}", plan.nodes[to.peer].name)
}

fn neighbor<'a>(to: &'a Interface, peer: &'a Node) -> Option<Neighbor<'a>> {
    Some(Neighbor {
        name: &peer.name,
        port: &to.name,
        mac: to.peer_mac,
        address: to.peer_address,
        address6: to.peer_address6,
        interval: peer.router()?.interval,
    })
}

fn routes<'a>(plan: &'a Plan, route: &plan::Route) -> [Route<'a>; 2] {
    [route.prefix.into(), route.prefix6.into()].map(|prefix| {
        let via = route.via.iter().map(|&next| plan.nodes[next].name.as_str()).collect();
        Route { prefix, via, distance: route.distance }
    })
}
