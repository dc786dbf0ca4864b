//! The tables, with names in place of numbers.
//!
//! The large ones are streamed. So as with a netlink dump, only the entries that do not change meanwhile are sure
//! to show exactly once.

use std::{
    io::{self, Write},
    net::IpAddr,
};

use api::{control as rows, counters::PortRow, proofs};
use control::proof::PathStatus;
use forward::{
    PortId, Route, Source, Target,
    settings::Faces,
    view::{DrtEntry, Host, HrtEntry, Life},
};
use ipnet::IpNet;

use super::{
    paging::{self, Cursor},
    reply::Rows,
};
use crate::{cleared, runtime::Runtime};

/// The RIB is locked only while this many routes are copied.
const ROUTES_PER_PAGE: usize = 512;

pub fn routes(runtime: &Runtime, out: &mut impl Write) -> io::Result<()> {
    let mut reply = Rows::begin(out)?;
    let mut next = Some(IpNet::default());
    while let Some(first) = next {
        let page: Vec<_> = {
            let rib = runtime.rib();
            let mut routes = rib.routes().iter_from(first).map(|(prefix, it)| (prefix, it.clone()));
            let page = routes.by_ref().take(ROUTES_PER_PAGE).collect();
            next = routes.next().map(|(prefix, _)| prefix);
            page
        };
        reply.extend(page.iter().map(|(prefix, route)| route_row(runtime, *prefix, route)))?;
    }
    reply.end()
}

pub fn route_to(runtime: &Runtime, address: IpAddr) -> Vec<rows::Route> {
    let rib = runtime.rib();
    Vec::from_iter(
        rib.routes().lookup(address).map(|(prefix, route)| route_row(runtime, prefix, route)),
    )
}

fn route_row(runtime: &Runtime, prefix: IpNet, route: &Route) -> rows::Route {
    let via = match &route.target {
        Target::Via(next_hops) => {
            next_hops.iter().map(|&next| runtime.neighbor_name(next)).collect()
        }
        Target::Attached(port) => vec![runtime.port_name(*port)],
        Target::Gateway(..) => route.host_hops().map(|(_, address)| address.to_string()).collect(),
        Target::Blackhole => vec![],
    };
    let source = match route.source {
        Source::Attached => "attached",
        Source::Config => "config",
        Source::Control => "pearctl",
        Source::Kernel => "kernel",
    };
    rows::Route { prefix, via, distance: route.distance, source: source.into() }
}

pub fn hosts(runtime: &Runtime, out: &mut impl Write) -> io::Result<()> {
    let shared = &runtime.shared;
    let fetch = |cursor: Cursor<_>| {
        let mut page =
            cursor.select(shared.router.hosts(shared.clock.seconds()), |host| host.address);
        // Idle times change between pages, so they order only the bindings of one address.
        page.rows.sort_unstable_by_key(|host| (host.address, idle_seconds(host.life)));
        Ok(page)
    };
    paging::stream(out, fetch, |host: Host| rows::Host {
        address: host.address,
        mac: host.mac,
        port: runtime.port_name(host.port),
        life: life(host.life),
    })
}

pub fn hrt(runtime: &Runtime, out: &mut impl Write) -> io::Result<()> {
    let paths = runtime
        .control
        .call(|control, now| Vec::from_iter(control.paths(now)))
        .map_err(io::Error::other)?;
    let proof =
        |hip| paths.binary_search_by_key(&hip, |path| path.hip).ok().map(|at| proof(paths[at]));
    let entry = |entry: HrtEntry| rows::HrtEntry {
        hip: entry.hip,
        neighbor: entry.neighbor.map(|neighbor| runtime.neighbor_name(neighbor)),
        map: entry.map,
        forwarded_to: entry
            .forwarded_to
            .into_iter()
            .map(|next| runtime.neighbor_name(next))
            .collect(),
        life: life(entry.life),
    };
    let row = |it: HrtEntry| proofs::HrtRow { proof: proof(it.hip), entry: entry(it) };
    let mut reply = Rows::begin(out)?;
    reply.extend(runtime.shared.router.hrt(runtime.shared.clock.seconds()).map(row))?;
    reply.end()
}

fn proof(path: PathStatus) -> proofs::Proof {
    proofs::Proof {
        state: path.state.name().into(),
        reason: path.reason.map(Into::into),
        pseudonym: path.pseudonym.map(|pseudonym| pseudonym.to_string()),
        heard: path.heard.map(|time| time.as_millis() as f64 / 1000.0),
    }
}

pub fn drt(runtime: &Runtime, out: &mut impl Write) -> io::Result<()> {
    let (router, clock) = (&runtime.shared.router, runtime.shared.clock);
    let own_hips = router.hrt(clock.seconds()).filter(|entry| entry.neighbor.is_none());
    let own_hips: Vec<_> = own_hips.map(|entry| entry.hip).collect();
    let fetch = |cursor: Cursor<_>| {
        Ok(cursor.select(router.drt(clock.seconds()), |entry| (entry.destination, entry.alias)))
    };
    paging::stream(out, fetch, |entry: DrtEntry| proofs::DrtRow {
        pseudonym: entry.identity.map(|(pseudonym, _)| pseudonym.to_string()),
        stable_id: entry.identity.map(|(_, stable_id)| stable_id),
        entry: rows::DrtEntry {
            alias: entry.alias,
            destination: entry.destination,
            hip: entry.hip,
            origin_id: (!own_hips.contains(&entry.hip)).then_some(entry.origin_id),
            life: life(entry.life),
        },
    })
}

pub fn ports(runtime: &Runtime) -> Vec<PortRow> {
    let (counts, in_force) = (cleared::counts(runtime), runtime.settings.load_full());
    let ports = runtime.config.ports.iter().zip(&in_force.ports);
    let rows = ports.zip(counts.stats.ports).map(|((port, settings), stats)| {
        let faces = match settings.faces {
            Faces::Hosts => "hosts",
            Faces::Routers => "routers",
            Faces::Gateway => "gateway",
            Faces::Linux => "linux",
        };
        rows::Port {
            name: port.name.clone(),
            device: port.device.clone(),
            vlan: port.vlan,
            faces: faces.into(),
            mac: settings.mac,
            mtu: settings.mtu,
            addresses: settings.addresses.clone(),
            tap: port.tap.clone(),
            link_up: stats.link_up,
            received: stats.received,
            sent: stats.sent,
            made: stats.made,
            to_kernel: stats.to_kernel,
            from_kernel: stats.from_kernel,
            missed: stats.missed,
        }
    });
    let row = |(id, (port, bytes))| PortRow {
        port,
        admin_down: runtime.shared.shut.has(PortId(id)),
        driver_errors: runtime.shared.ports[usize::from(id)].device().map_or(0, dpdk::Port::errors),
        bytes,
    };
    (0..).zip(rows.zip(counts.bytes)).map(row).collect()
}

fn life(life: Life) -> rows::Life {
    let state = match life {
        Life::Permanent => "permanent",
        Life::Live(_) => "live",
        Life::Resting(_) => "resting",
    };
    rows::Life { state: state.into(), idle: idle_seconds(life) }
}

fn idle_seconds(life: Life) -> u32 {
    match life {
        Life::Permanent => 0,
        Life::Live(seconds) | Life::Resting(seconds) => seconds,
    }
}
