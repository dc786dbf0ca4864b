//! Formats the router's replies as tables, with tabs between the columns.

use std::{
    collections::BTreeMap,
    io::{self, Write},
};

use api::{
    control::{Host, Life, Neighbor, Route},
    counters::{PortRow, StatsReply},
    proofs::{DrtRow, HrtRow},
};

#[macro_export]
macro_rules! cells {
    ($($cell:expr),* $(,)?) => { [$($cell.to_string()),*] };
}

pub fn table<const N: usize>(
    out: &mut dyn Write,
    headings: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> io::Result<()> {
    writeln!(out, "{}", headings.join("\t"))?;
    rows.into_iter().try_for_each(|row| writeln!(out, "{}", row.join("\t")))
}

/// Joins items with commas, or gives a dash if there are none.
pub fn list<T: ToString>(items: impl IntoIterator<Item = T>) -> String {
    let items: Vec<_> = items.into_iter().map(|item| item.to_string()).collect();
    if items.is_empty() { "-".into() } else { items.join(",") }
}

fn idle(life: &Life) -> String {
    list((life.state != "permanent").then(|| format!("{}s", life.idle)))
}

pub fn routes(routes: Vec<Route>, out: &mut dyn Write) -> io::Result<()> {
    let row = |route: Route| {
        cells![
            route.prefix,
            if route.via.is_empty() { "(blackhole)".into() } else { list(route.via) },
            route.distance,
            route.source
        ]
    };
    table(out, ["PREFIX", "VIA", "DISTANCE", "SOURCE"], routes.into_iter().map(row))
}

pub fn neighbors(neighbors: Vec<Neighbor>, out: &mut dyn Write) -> io::Result<()> {
    let row = |it: Neighbor| {
        let state = it.reason.map_or(it.state.clone(), |reason| format!("{}: {reason}", it.state));
        cells![
            it.name,
            it.port,
            list(it.mac),
            list(it.address),
            list(it.interval),
            it.hrt_entries,
            it.source,
            state
        ]
    };
    let headings = ["NAME", "PORT", "MAC", "ADDRESS", "INTERVAL", "HRT-ENTRIES", "SOURCE", "STATE"];
    table(out, headings, neighbors.into_iter().map(row))
}

pub fn hosts(hosts: Vec<Host>, out: &mut dyn Write) -> io::Result<()> {
    let row =
        |host: Host| cells![host.address, host.mac, host.port, host.life.state, idle(&host.life)];
    table(out, ["ADDRESS", "MAC", "PORT", "STATE", "IDLE"], hosts.into_iter().map(row))
}

pub fn hrt(entries: Vec<HrtRow>, out: &mut dyn Write) -> io::Result<()> {
    let row = |HrtRow { entry: it, proof }| {
        cells![
            it.hip,
            it.neighbor.as_deref().unwrap_or("(own)"),
            it.map,
            list(&it.forwarded_to),
            it.life.state,
            idle(&it.life),
            list(proof.map(|proof| proof.state))
        ]
    };
    table(
        out,
        ["HIP", "NEIGHBOR", "MAP", "FORWARDED-TO", "STATE", "IDLE", "PROOF"],
        entries.into_iter().map(row),
    )
}

pub fn proofs(entries: Vec<HrtRow>, out: &mut dyn Write) -> io::Result<()> {
    let row = |HrtRow { entry, proof }| {
        let proof = proof?;
        let state =
            proof.reason.map_or(proof.state.clone(), |reason| format!("{}: {reason}", proof.state));
        let heard = proof.heard.map(|seconds| format!("{seconds:.1}s"));
        Some(cells![entry.hip, list(entry.neighbor), list(proof.pseudonym), list(heard), state])
    };
    table(
        out,
        ["HIP", "NEIGHBOR", "PSEUDONYM", "HEARD", "STATE"],
        entries.into_iter().filter_map(row),
    )
}

pub fn drt(entries: Vec<DrtRow>, out: &mut dyn Write) -> io::Result<()> {
    let row = |DrtRow { entry: it, pseudonym, stable_id }| {
        cells![
            it.alias,
            it.destination,
            it.hip,
            list(it.origin_id),
            it.life.state,
            idle(&it.life),
            list(pseudonym),
            list(stable_id)
        ]
    };
    table(
        out,
        ["ALIAS", "DESTINATION", "HIP", "ORIGIN-ID", "STATE", "IDLE", "PSEUDONYM", "STABLE-ID"],
        entries.into_iter().map(row),
    )
}

pub fn ports(ports: Vec<PortRow>, out: &mut dyn Write) -> io::Result<()> {
    let row = |PortRow { port: it, admin_down, bytes, .. }| {
        let link = match it.link_up {
            true => "up",
            false if admin_down => "admin-down",
            false => "down",
        };
        let device = api::device::name(&it.device);
        cells![
            it.name,
            it.faces,
            link,
            it.mac,
            list(&it.addresses),
            list(&it.tap),
            it.received,
            it.sent,
            it.missed,
            bytes.received_bytes,
            bytes.sent_bytes,
            device
        ]
    };
    let headings = [
        "NAME",
        "FACES",
        "LINK",
        "MAC",
        "ADDRESSES",
        "TAP",
        "RECEIVED",
        "SENT",
        "MISSED",
        "RECEIVED-BYTES",
        "SENT-BYTES",
        "DEVICE",
    ];
    table(out, headings, ports.into_iter().map(row))
}

pub fn drops(drops: BTreeMap<String, u64>, out: &mut dyn Write) -> io::Result<()> {
    let rows = drops
        .into_iter()
        .filter(|&(_, count)| count != 0)
        .map(|(reason, count)| cells![reason, count]);
    table(out, ["REASON", "COUNT"], rows)
}

pub fn stats(StatsReply { stats, .. }: StatsReply, out: &mut dyn Write) -> io::Result<()> {
    let ports = stats.ports.iter().map(|it| {
        cells![it.name, it.received, it.sent, it.made, it.to_kernel, it.from_kernel, it.missed]
    });
    table(out, ["PORT", "RECEIVED", "SENT", "MADE", "TO-KERNEL", "FROM-KERNEL", "MISSED"], ports)?;
    let workers = stats.workers.iter().map(|it| {
        let busy = format!("{:.1}%", 100.0 * it.busy / stats.uptime);
        cells![it.core, busy, it.received, it.sent, it.handed_off]
    });
    table(out, ["\nCORE", "BUSY", "RECEIVED", "SENT", "HANDED-OFF"], workers)?;
    let tables = stats.tables.iter().map(|it| cells![it.name, it.used, it.capacity]);
    table(out, ["\nTABLE", "USED", "CAPACITY"], tables)?;
    let api::stats::Stats { received, own, .. } = &stats;
    let fates = [
        cells!["total", received.total, own.total],
        cells!["sent", received.sent, own.sent],
        cells!["to the kernel", received.to_kernel, own.to_kernel],
        cells!["to the daemon", received.to_daemon, own.to_daemon],
        cells!["held", received.held, own.held],
    ];
    let drops = stats.drops.iter().filter(|(_, count)| **count != 0).map(|(reason, _)| {
        let [received, own] = [received, own].map(|it| it.dropped.get(reason).unwrap_or(&0));
        cells![format!("dropped: {reason}"), received, own]
    });
    table(out, ["\nFRAMES", "RECEIVED", "OWN"], fates.into_iter().chain(drops))
}
