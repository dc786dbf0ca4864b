//! Renders the counters as Prometheus metrics. The threads keep their own counters, so each scrape
//! builds a registry of constant values.

use std::{
    fmt,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use api::counters::{Bytes, Refusals, StatsReply};
use api::stats::{Account, Port, Stats, Worker};
use control::{ProofLoad, proof::ProofState};
use prometheus_client::{
    collector::Collector,
    encoding::{DescriptorEncoder, EncodeMetric, prometheus_text},
    metrics::{MetricType, counter::ConstCounter, gauge::ConstGauge},
    registry::Registry,
};

use crate::{logging, runtime::Runtime, stats};

pub fn render(runtime: &Arc<Runtime>) -> String {
    let mut registry = Registry::with_prefix("pear");
    registry.register_collector(Box::new(Metrics(Arc::clone(runtime))));
    let mut page = String::new();
    prometheus_text::encode(&mut page, &registry).expect("a string takes any text");
    page
}

struct Metrics(Arc<Runtime>);

impl fmt::Debug for Metrics {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str("Metrics")
    }
}

impl Collector for Metrics {
    fn encode(&self, encoder: DescriptorEncoder) -> fmt::Result {
        let page = &mut Page(encoder);
        let StatsReply { mut stats, bytes, refusals, .. } = stats::counts(&self.0);
        stats.tables = stats::tables(&self.0);
        daemon(page, &self.0, &stats)?;
        ports(page, &self.0, &stats.ports)?;
        port_bytes(page, &stats.ports, &bytes)?;
        refused(page, refusals)?;
        workers(page, &stats.workers)?;
        accounts(page, &stats)?;
        proofs(page, &self.0)?;
        tables(page, &self.0, &stats)
    }
}

struct Page<'a>(DescriptorEncoder<'a>);

/// The labels of one sample, and its value.
type Sample<V, const LABELS: usize> = ([(&'static str, String); LABELS], V);

impl Page<'_> {
    /// The encoder adds `_total` to the name.
    fn counters<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = Sample<u64, N>>,
    ) -> fmt::Result {
        let samples = samples.into_iter().map(|(labels, value)| (labels, ConstCounter::new(value)));
        self.family(name, help, MetricType::Counter, samples)
    }

    fn gauges<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        samples: impl IntoIterator<Item = Sample<u64, N>>,
    ) -> fmt::Result {
        let samples = samples.into_iter().map(|(labels, value)| (labels, ConstGauge::new(value)));
        self.family(name, help, MetricType::Gauge, samples)
    }

    fn family<const N: usize>(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        samples: impl IntoIterator<Item = Sample<impl EncodeMetric, N>>,
    ) -> fmt::Result {
        let mut family = self.0.encode_descriptor(name, help, None, kind)?;
        samples
            .into_iter()
            .try_for_each(|(labels, metric)| metric.encode(family.encode_family(&labels)?))
    }
}

fn daemon(page: &mut Page, runtime: &Runtime, stats: &Stats) -> fmt::Result {
    let build = [
        ("version", env!("CARGO_PKG_VERSION").into()),
        ("kernels", runtime.config.settings.kernels.name().into()),
    ];
    page.gauges("build_info", "The version, and the kernels in use.", [(build, 1)])?;
    let uptime = ([], ConstGauge::new(stats.uptime));
    page.family("uptime_seconds", "Time since the start.", MetricType::Gauge, [uptime])?;
    let has_reloaded = ([], (!runtime.reload_has_failed.load(Relaxed)).into());
    page.gauges(
        "config_last_reload_successful",
        "Whether the latest reload was applied.",
        [has_reloaded],
    )?;
    page.counters(
        "log_lost_lines",
        "Lines that the log's reader did not take.",
        [([], logging::lost_lines())],
    )
}

fn ports(page: &mut Page, runtime: &Runtime, ports: &[Port]) -> fmt::Result {
    let each = |value: fn(&Port) -> u64| {
        ports.iter().map(move |it| ([("port", it.name.clone())], value(it)))
    };
    page.gauges("port_up", "Whether the link is up.", each(|it| it.link_up.into()))?;
    page.counters("port_received_frames", "Frames from the device.", each(|it| it.received))?;
    page.counters("port_sent_frames", "Frames that the device took.", each(|it| it.sent))?;
    page.counters("port_made_frames", "Frames that the router made.", each(|it| it.made))?;
    page.counters("port_to_kernel_frames", "Frames given to Linux.", each(|it| it.to_kernel))?;
    page.counters("port_from_kernel_frames", "Frames that Linux made.", each(|it| it.from_kernel))?;
    page.counters(
        "port_missed_frames",
        "Frames lost before a worker saw them.",
        each(|it| it.missed),
    )?;
    let devices = runtime.config.ports.iter();
    let devices = devices.map(|it| ([("port", it.name.clone()), ("device", it.device.clone())], 1));
    page.gauges("port_info", "The device behind a port.", devices)
}

fn port_bytes(page: &mut Page, ports: &[Port], bytes: &[Bytes]) -> fmt::Result {
    let samples = |count: fn(&Bytes) -> u64| {
        ports
            .iter()
            .zip(bytes)
            .map(move |(port, bytes)| ([("port", port.name.clone())], count(bytes)))
    };
    page.counters(
        "port_received_bytes",
        "Bytes of the frames received.",
        samples(|it| it.received_bytes),
    )?;
    page.counters("port_sent_bytes", "Bytes of the frames sent.", samples(|it| it.sent_bytes))
}

fn refused(page: &mut Page, refusals: Vec<Refusals>) -> fmt::Result {
    let samples = refusals.into_iter().map(|it| ([("limit", it.limit)], it.frames));
    page.counters(
        "refused_frames",
        "Frames dropped for lack of room, by the key to raise.",
        samples,
    )
}

fn workers(page: &mut Page, workers: &[Worker]) -> fmt::Result {
    let label = |worker: &Worker| [("core", worker.core.to_string())];
    let busy = workers.iter().map(|it| (label(it), ConstCounter::new(it.busy)));
    page.family("worker_busy_seconds", "Time spent on work.", MetricType::Counter, busy)?;
    let each = |value: fn(&Worker) -> u64| workers.iter().map(move |it| (label(it), value(it)));
    page.counters("worker_received_frames", "Frames from devices.", each(|it| it.received))?;
    page.counters("worker_sent_frames", "Frames that devices took.", each(|it| it.sent))?;
    page.counters(
        "worker_handed_off_frames",
        "Frames given to another worker.",
        each(|it| it.handed_off),
    )
}

fn accounts(page: &mut Page, stats: &Stats) -> fmt::Result {
    let origins = [("received", &stats.received), ("own", &stats.own)];
    let each = |value: fn(&Account) -> u64| {
        origins.map(|(name, it)| ([("origin", name.into())], value(it)))
    };
    page.counters(
        "frames",
        "Frames from devices, or made by the router or Linux.",
        each(|it| it.total),
    )?;
    page.counters("sent_frames", "Frames that devices took.", each(|it| it.sent))?;
    page.counters("to_kernel_frames", "Frames given to Linux.", each(|it| it.to_kernel))?;
    page.counters(
        "to_daemon_frames",
        "Hellos and other messages for the daemon.",
        each(|it| it.to_daemon),
    )?;
    page.gauges(
        "held_frames",
        "Frames that wait for a host's MAC or for a proof.",
        each(|it| it.held),
    )?;

    // The drops of received frames are the difference of two counters, which can briefly decrease.
    // A Prometheus counter must not, so the query has to do the subtraction.
    let all = stats.drops.iter().map(|(reason, &count)| ([("reason", reason.clone())], count));
    page.counters("dropped_frames", "Dropped frames of either origin.", all)?;
    let own = |reason: &String| stats.own.dropped.get(reason).copied().unwrap_or(0);
    let own = stats.drops.keys().map(|reason| ([("reason", reason.clone())], own(reason)));
    page.counters("own_dropped_frames", "Those of them that the router or Linux made.", own)
}

fn proofs(page: &mut Page, runtime: &Runtime) -> fmt::Result {
    let outcome = runtime.control.call(|control, now| {
        let mut hips = ProofState::ALL.map(|state| (state, 0));
        control.paths(now).for_each(|path| hips[path.state as usize].1 += 1);
        (hips, control.proof_load())
    });
    // A router that is stopping has no more to say of them.
    let Ok((hips, ProofLoad { counts, pseudonyms, sessions })) = outcome else { return Ok(()) };
    let hips = hips.map(|(state, count)| ([("state", state.name().into())], count));
    page.gauges("proof_hips", "HIPs that end here, by the state of their proofs.", hips)?;
    page.gauges(
        "proof_pseudonyms",
        "Ingress routers that this egress knows.",
        [([], pseudonyms as u64)],
    )?;
    page.gauges(
        "proof_sessions",
        "Paths on which this ingress sends keep-alives.",
        [([], sessions as u64)],
    )?;
    page.counters(
        "proof_challenges",
        "Challenges that this egress has sent.",
        [([], counts.challenges_sent)],
    )?;
    page.counters(
        "proof_handshakes",
        "Proofs that it has accepted.",
        [([], counts.proofs_accepted)],
    )?;
    page.counters(
        "proof_keep_alives",
        "Keep-alives that it has accepted.",
        [([], counts.keep_alives_accepted)],
    )?;
    page.counters(
        "proof_unanswered",
        "How often it has given up on a HIP's proof.",
        [([], counts.unanswered)],
    )
}

fn tables(page: &mut Page, runtime: &Runtime, stats: &Stats) -> fmt::Result {
    let tables = stats.tables.iter().map(|table| ([("table", table.name.clone())], table));
    page.gauges(
        "table_entries",
        "Entries in use.",
        tables.clone().map(|(label, it)| (label, it.used)),
    )?;
    page.gauges(
        "table_capacity_entries",
        "Entries that fit.",
        tables.map(|(label, it)| (label, it.capacity)),
    )?;
    let neighbors = stats::neighbors(runtime).into_iter().map(|it| {
        let address = it.address.map(|address| address.to_string()).unwrap_or_default();
        (
            [("neighbor", it.name), ("port", it.port), ("address", address)],
            (it.state == "up").into(),
        )
    });
    page.gauges("neighbor_up", "Whether a neighbour is up.", neighbors)
}
