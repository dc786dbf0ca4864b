//! The counters in Prometheus's text format.

use std::{
    fmt::{Display, Write},
    sync::atomic::Ordering::Relaxed,
};

use api::stats::{Account, Port, Stats, Worker};

use crate::control::Control;

#[derive(Default)]
struct Page {
    text: String,
    name: &'static str,
}

impl Page {
    /// A name that ends in `_total` is a counter's.
    fn family(&mut self, name: &'static str, help: &str) -> &mut Self {
        let kind = if name.ends_with("_total") { "counter" } else { "gauge" };
        let _ = writeln!(self.text, "# HELP pear_{name} {help}\n# TYPE pear_{name} {kind}");
        self.name = name;
        self
    }

    fn sample(&mut self, labels: &[(&str, &str)], value: impl Display) {
        let label = |(key, value): &(&str, &str)| {
            let value = value.replace('\\', "\\\\").replace('"', "\\\"").replace('\n', "\\n");
            format!("{key}=\"{value}\"")
        };
        let labels: Vec<_> = labels.iter().map(label).collect();
        let labels =
            if labels.is_empty() { String::new() } else { format!("{{{}}}", labels.join(",")) };
        let _ = writeln!(self.text, "pear_{}{labels} {value}", self.name);
    }

    /// A sample for each of `rows`, which one label tells apart.
    fn each<T, V: Display>(&mut self, key: &str, rows: &[(String, T)], value: impl Fn(&T) -> V) {
        rows.iter().for_each(|(name, row)| self.sample(&[(key, name)], value(row)));
    }
}

pub fn of(control: &Control) -> String {
    let (mut page, stats) = (Page::default(), control.stats());
    page.family("build_info", "The version, and the kernels in use.").sample(
        &[
            ("version", env!("CARGO_PKG_VERSION")),
            ("kernels", control.config.settings.kernels.name()),
        ],
        1,
    );
    page.family("uptime_seconds", "Time since the start.").sample(&[], stats.uptime);
    page.family("config_last_reload_successful", "Whether the latest reload was applied.")
        .sample(&[], u8::from(!control.reload_has_failed.load(Relaxed)));
    ports(&mut page, &stats.ports);
    page.family("port_info", "The device behind a port.");
    for port in &control.config.ports {
        page.sample(&[("port", &port.name), ("device", &port.device)], 1);
    }
    workers(&mut page, &stats.workers);
    accounts(&mut page, &stats);

    let tables: Vec<_> = stats.tables.iter().map(|table| (table.name.clone(), table)).collect();
    page.family("table_entries", "Entries in use.").each("table", &tables, |it| it.used);
    page.family("table_capacity_entries", "Entries that fit.")
        .each("table", &tables, |it| it.capacity);
    page.family("neighbor_up", "Whether a neighbour is up.");
    for it in control.show_neighbors() {
        let address = it.address.map(|address| address.to_string()).unwrap_or_default();
        let labels = [("neighbor", &*it.name), ("port", &it.port), ("address", &address)];
        page.sample(&labels, u8::from(it.state == "up"));
    }
    page.text
}

fn ports(page: &mut Page, ports: &[Port]) {
    let ports: Vec<_> = ports.iter().map(|port| (port.name.clone(), port)).collect();
    let mut add =
        |name, help, value: fn(&&Port) -> u64| page.family(name, help).each("port", &ports, value);
    add("port_up", "Whether the link is up.", |it| it.link_up.into());
    add("port_received_frames_total", "Frames from the device.", |it| it.received);
    add("port_sent_frames_total", "Frames that the device took.", |it| it.sent);
    add("port_made_frames_total", "Frames that the router made.", |it| it.made);
    add("port_to_kernel_frames_total", "Frames given to Linux.", |it| it.to_kernel);
    add("port_from_kernel_frames_total", "Frames that Linux made.", |it| it.from_kernel);
    add("port_missed_frames_total", "Frames lost before a worker saw them.", |it| it.missed);
}

fn workers(page: &mut Page, workers: &[Worker]) {
    let workers: Vec<_> = workers.iter().map(|worker| (worker.core.to_string(), worker)).collect();
    page.family("worker_busy_seconds_total", "Time spent on work.")
        .each("core", &workers, |it| it.busy);
    let mut add = |name, help, value: fn(&&Worker) -> u64| {
        page.family(name, help).each("core", &workers, value)
    };
    add("worker_received_frames_total", "Frames from devices.", |it| it.received);
    add("worker_sent_frames_total", "Frames that devices took.", |it| it.sent);
    add("worker_handed_off_frames_total", "Frames given to another worker.", |it| it.handed_off);
}

fn accounts(page: &mut Page, stats: &Stats) {
    let origins = [("received".into(), &stats.received), ("own".into(), &stats.own)];
    let mut add = |name, help, value: fn(&&Account) -> u64| {
        page.family(name, help).each("origin", &origins, value)
    };
    add("frames_total", "Frames from devices, or made by the router or Linux.", |it| it.total);
    add("sent_frames_total", "Frames that devices took.", |it| it.sent);
    add("to_kernel_frames_total", "Frames given to Linux.", |it| it.to_kernel);
    add("to_daemon_frames_total", "Hellos and other messages for the daemon.", |it| it.to_daemon);
    add("held_frames", "Frames that wait for a host's MAC.", |it| it.held);
    // Those of received frames are a difference, which might for a moment run backwards.
    let drops: Vec<_> = stats.drops.clone().into_iter().collect();
    page.family("dropped_frames_total", "Dropped frames of either origin.").each(
        "reason",
        &drops,
        |count| *count,
    );
    let own = stats.drops.keys().map(|reason| (reason.clone(), stats.own.dropped.get(reason)));
    page.family("own_dropped_frames_total", "Those of them that the router or Linux made.").each(
        "reason",
        &own.collect::<Vec<_>>(),
        |count| count.copied().unwrap_or(0),
    );
}
