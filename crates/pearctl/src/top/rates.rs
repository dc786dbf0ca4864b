//! What happened between two readings of the counters.

use std::io::{self, Write};

use api::{counters::StatsReply, stats::Table};
use serde::Serialize;

use crate::{cells, table::table};

const BAR: usize = 20;

/// Rates are in frames or bytes a second, and times in seconds.
#[derive(Serialize)]
pub struct Rates {
    uptime: f64,
    interval: f64,
    workers: Vec<Worker>,
    ports: Vec<Port>,
    tables: Vec<Table>,
    /// The reason with the highest rate comes first.
    drops: Vec<Drops>,
}

#[derive(Serialize)]
struct Worker {
    core: usize,
    /// This is the share of the time that the worker was busy, from 0 to 1.
    busy: f64,
    received: f64,
    sent: f64,
    handed_off: f64,
}

#[derive(Serialize)]
struct Port {
    name: String,
    link_up: bool,
    received: f64,
    sent: f64,
    /// A router of the first release counts no bytes.
    #[serde(flatten)]
    bytes: Option<ByteRates>,
    to_kernel: f64,
    from_kernel: f64,
    missed: f64,
}

#[derive(Serialize)]
struct ByteRates {
    received_bytes: f64,
    sent_bytes: f64,
}

#[derive(Serialize)]
struct Drops {
    reason: String,
    rate: f64,
    total: u64,
}

impl Rates {
    /// Returns `None` if the router has restarted between the readings.
    pub fn between(before: &StatsReply, now: &StatsReply) -> Option<Self> {
        let bytes = |at: usize| before.bytes.get(at).zip(now.bytes.get(at));
        let (before, now) = (&before.stats, &now.stats);
        let interval = Some(now.uptime - before.uptime).filter(|&interval| interval > 0.0)?;
        let rate = |before: u64, now: u64| now.saturating_sub(before) as f64 / interval;
        let workers = before.workers.iter().zip(&now.workers).map(|(before, now)| Worker {
            core: now.core,
            busy: ((now.busy - before.busy) / interval).clamp(0.0, 1.0),
            received: rate(before.received, now.received),
            sent: rate(before.sent, now.sent),
            handed_off: rate(before.handed_off, now.handed_off),
        });
        let ports =
            before.ports.iter().zip(&now.ports).enumerate().map(|(at, (before, now))| Port {
                bytes: bytes(at).map(|(before, now)| ByteRates {
                    received_bytes: rate(before.received_bytes, now.received_bytes),
                    sent_bytes: rate(before.sent_bytes, now.sent_bytes),
                }),
                name: now.name.clone(),
                link_up: now.link_up,
                received: rate(before.received, now.received),
                sent: rate(before.sent, now.sent),
                to_kernel: rate(before.to_kernel, now.to_kernel),
                from_kernel: rate(before.from_kernel, now.from_kernel),
                missed: rate(before.missed, now.missed),
            });
        let drops =
            now.drops.iter().filter(|(_, total)| **total != 0).map(|(reason, &total)| Drops {
                reason: reason.clone(),
                rate: rate(before.drops.get(reason).copied().unwrap_or(0), total),
                total,
            });
        let mut drops: Vec<_> = drops.collect();
        drops.sort_by(|a, b| b.rate.total_cmp(&a.rate).then(b.total.cmp(&a.total)));
        Some(Self {
            uptime: now.uptime,
            interval,
            workers: workers.collect(),
            ports: ports.collect(),
            tables: now.tables.clone(),
            drops,
        })
    }

    pub fn layout(self, out: &mut dyn Write) -> io::Result<()> {
        let up = self.uptime as u64;
        writeln!(
            out,
            "up {}:{:02}:{:02}   received {}/s   sent {}/s   dropped {}/s\n",
            up / 3600,
            up / 60 % 60,
            up % 60,
            short(self.workers.iter().map(|it| it.received).sum()),
            short(self.workers.iter().map(|it| it.sent).sum()),
            short(self.drops.iter().map(|it| it.rate).sum()),
        )?;
        let rows = self.workers.iter().map(|it| {
            cells![it.core, gauge(it.busy), wide(it.received), wide(it.sent), wide(it.handed_off)]
        });
        table(out, ["CORE", "  BUSY", "    RX/s", "    TX/s", "HANDED/s"], rows)?;
        writeln!(out)?;
        let rows = self.ports.iter().map(|it| {
            let [rx, tx, missed] = [it.received, it.sent, it.missed].map(wide);
            let to = format!("{:>10}", short(it.to_kernel));
            let from = format!("{:>12}", short(it.from_kernel));
            let bytes = it.bytes.iter().flat_map(|it| [it.received_bytes, it.sent_bytes]);
            let tx = bytes.fold(tx, |cells, rate| format!("{cells}\t{}", wide(rate)));
            cells![it.name, if it.link_up { "up" } else { "down" }, rx, tx, missed, to, from]
        });
        let has_bytes = self.ports.iter().any(|it| it.bytes.is_some());
        let tx = if has_bytes { "    TX/s\t  RX-B/s\t  TX-B/s" } else { "    TX/s" };
        let headings = ["PORT", "LINK", "    RX/s", tx, "MISSED/s", "TO-LINUX/s", "FROM-LINUX/s"];
        table(out, headings, rows)?;
        writeln!(out)?;
        let rows = self.tables.iter().map(|it| {
            let full = gauge(it.used as f64 / it.capacity.max(1) as f64);
            cells![it.name, full, format!("{:8}", it.used), format!("{:8}", it.capacity)]
        });
        table(out, ["TABLE", "  FULL", "    USED", "CAPACITY"], rows)?;
        if self.drops.is_empty() {
            return Ok(());
        }
        writeln!(out)?;
        let rows = self
            .drops
            .iter()
            .map(|it| cells![it.reason, wide(it.rate), format!("{:12}", it.total)]);
        table(out, ["DROPPED AS", "FRAMES/s", "       TOTAL"], rows)
    }
}

fn short(rate: f64) -> String {
    match rate {
        999_995_000.0.. => format!("{:.2}G", rate / 1e9),
        999_950.0.. => format!("{:.2}M", rate / 1e6),
        9_999.5.. => format!("{:.1}k", rate / 1e3),
        _ if rate > 0.0 && rate < 9.95 => format!("{rate:.1}"),
        // The sum of no floats is -0, which would be printed with its sign.
        _ => format!("{:.0}", rate.abs()),
    }
}

fn wide(rate: f64) -> String {
    format!("{:>8}", short(rate))
}

fn gauge(share: f64) -> String {
    let bars = "|".repeat((share.min(1.0) * BAR as f64).round() as usize);
    format!("{:5.1}% [{bars:BAR$}]", 100.0 * share)
}
