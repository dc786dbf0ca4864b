//! The counters and the neighbours, as the control socket and the metrics report them.

use std::collections::BTreeMap;

use api::{
    control::Neighbor,
    counters::{Bytes, Refusals, StatsReply},
    stats::{Account, Port, Stats, Table, Worker},
};
use forward::{Limit, PortId, Reason, settings::MAX_ROUTES};

use crate::{
    counters::{Counter, Origin, Outcomes, PortCounters},
    runtime::Runtime,
    shared::Shared,
};

/// Returns the counts since the start. The tables are left out, since [`tables`] waits for the RIB.
pub fn counts(runtime: &Runtime) -> StatsReply {
    let shared = &runtime.shared;
    let ports = ports(runtime);
    let mut drops = BTreeMap::new();
    let mut received = account(shared, Origin::Received, ports.iter().map(|it| it.received).sum());
    let mut own =
        account(shared, Origin::Own, ports.iter().map(|it| it.made + it.from_kernel).sum());
    for &reason in Reason::ALL {
        let threads = shared.thread_counters.iter();
        let own_drops = threads.map(|thread| thread.own_drops[reason as usize].get()).sum();
        let all_drops = shared.router.dropped(reason);
        drops.insert(reason.name().into(), all_drops);
        for (account, count) in
            [(&mut received, all_drops.saturating_sub(own_drops)), (&mut own, own_drops)]
        {
            account.dropped.extend((count != 0).then(|| (reason.name().into(), count)));
        }
    }
    let for_workers = shared.inboxes.iter().map(|it| it.from_workers.len() + it.from_daemon.len());
    let from_workers = shared.ports.iter().map(|port| port.queued());
    let stats = Stats {
        uptime: shared.clock.duration(shared.clock.cycles()).as_secs_f64(),
        workers: workers(runtime),
        received,
        own,
        queued: for_workers.chain(from_workers).sum::<usize>() as u64,
        tables: Vec::new(),
        ports,
        drops,
    };
    StatsReply {
        stats,
        bytes: bytes(shared),
        refusals: refusals(runtime),
        warnings: runtime.warnings.all(),
    }
}

fn bytes(shared: &Shared) -> Vec<Bytes> {
    let of_port = |at: usize| {
        let threads = shared.port_counters.iter().map(move |thread| &thread[at]);
        Bytes {
            received_bytes: threads.clone().map(|it| it.received_bytes.get()).sum(),
            sent_bytes: threads.map(|it| it.sent_bytes.get()).sum(),
        }
    };
    (0..shared.ports.len()).map(of_port).collect()
}

fn refusals(runtime: &Runtime) -> Vec<Refusals> {
    let row = |limit: Limit| Refusals {
        limit: limit.key().into(),
        frames: runtime.shared.router.refused(limit),
        cure: limit.cure(),
    };
    Limit::ALL.map(row).into()
}

fn ports(runtime: &Runtime) -> Vec<Port> {
    let rows = runtime.shared.ports.iter().enumerate().map(|(at, state)| {
        let sum = |counter: fn(&PortCounters) -> &Counter| {
            runtime.shared.port_counters.iter().map(|thread| counter(&thread[at]).get()).sum()
        };
        let is_trunk = runtime.config.ports.get(at).is_some_and(|port| port.trunk == at);
        Port {
            name: runtime.port_name(PortId(at as u8)),
            link_up: state.device().is_none_or(dpdk::Port::link_up)
                && !runtime.shared.shut.has(PortId(at as u8)),
            received: sum(|port| &port.received),
            sent: sum(|port| &port.sent),
            made: sum(|port| &port.made),
            to_kernel: sum(|port| &port.to_kernel),
            from_kernel: sum(|port| &port.from_kernel),
            missed: state.device().filter(|_| is_trunk).map_or(0, dpdk::Port::missed),
        }
    });
    rows.collect()
}

pub fn neighbors(runtime: &Runtime) -> Vec<Neighbor> {
    let neighbors = runtime.control.neighbors();
    let rows = neighbors.iter().filter(|(_, it)| !it.is_vacant()).map(|(id, it)| Neighbor {
        name: it.name.clone(),
        port: runtime.port_name(it.port),
        mac: it.link.as_ref().map(|link| link.mac),
        address: it.address,
        address6: it.address6,
        interval: it.link.as_ref().map(|link| link.interval),
        source: if it.is_static { "config" } else { "hello" }.into(),
        state: if it.is_up() { "up" } else { "down" }.into(),
        reason: it.down.as_ref().map(ToString::to_string),
        hrt_entries: runtime.shared.router.hrt_entries_of(id),
    });
    rows.collect()
}

/// Returns the account without its drops.
fn account(shared: &Shared, origin: Origin, total: u64) -> Account {
    let sum = |counter: fn(&Outcomes) -> &Counter| {
        shared.thread_counters.iter().map(|thread| counter(thread.of(origin)).get()).sum()
    };
    Account {
        total,
        sent: sum(|outcomes| &outcomes.sent),
        to_kernel: sum(|outcomes| &outcomes.to_kernel),
        to_daemon: sum(|outcomes| &outcomes.to_daemon),
        dropped: BTreeMap::new(),
        held: sum(|outcomes| &outcomes.held),
    }
}

fn workers(runtime: &Runtime) -> Vec<Worker> {
    let shared = &runtime.shared;
    let rows = runtime.config.engine.cores.iter().enumerate().map(|(id, &core)| Worker {
        core,
        busy: shared.clock.duration(shared.thread_counters[id].busy_cycles.get()).as_secs_f64(),
        received: shared.port_counters[id].iter().map(|port| port.received.get()).sum(),
        sent: shared.port_counters[id].iter().map(|port| port.sent.get()).sum(),
        handed_off: shared.thread_counters[id].handed_off.get(),
    });
    rows.collect()
}

pub fn tables(runtime: &Runtime) -> Vec<Table> {
    let shared = &runtime.shared;
    let mbufs = shared.pools.iter().map(|pool| u64::from(pool.in_use())).sum();
    let tables = shared.router.usage().into_iter().chain([
        ("routes", runtime.rib().routes().count() as u64, MAX_ROUTES as u64),
        ("mbufs", mbufs, shared.pools.len() as u64 * u64::from(shared.pool_size)),
    ]);
    tables.map(|(name, used, capacity)| Table { name: name.into(), used, capacity }).collect()
}
