//! The table, findings and charts of each measurement, which the text and the page both show.

use plot::{BarChart, Colour, LineChart, Series, grouped};
use topology::Topology;

use super::label;
use crate::study::{
    Results, Sample,
    anonymity::AnonymitySet,
    forgery::{Forgery, Outcome, Reach},
    loops::{Counts, Loops, Total},
    state::{Load, PerRouter},
    upkeep::Upkeep,
};

const IP: Colour = Colour::Orange;
const PEAR: Colour = Colour::Blue;
const OTHER: Colour = Colour::Grey;

pub struct Section {
    pub title: &'static str,
    pub subject: &'static str,
    /// The first row holds the headings.
    pub table: Vec<Vec<String>>,
    pub findings: Vec<String>,
    pub charts: Vec<Chart>,
}

pub struct Chart {
    /// `--plots` names the chart's file after this.
    pub name: &'static str,
    pub svg: String,
}

impl Chart {
    fn bars(name: &'static str, title: &str, groups: Vec<String>, series: Vec<Series>) -> Self {
        let chart = BarChart { title: title.into(), groups, series, ..Default::default() };
        Self { name, svg: chart.svg() }
    }
}

pub fn all(topology: &Topology, results: &Results) -> [Section; 4] {
    let [mut loops, mut state] = [loops(&results.loops), state(&results.state, &results.proofs)];
    if let Some(Sample { failures, servers }) = results.sample {
        let size = &results.topology;
        let all = grouped((size.routers + size.links) as u64);
        loops.findings.push(format!(
            "The network is large, so these are a random sample: {failures} of its {all} failures."
        ));
        let all = grouped(size.servers as u64);
        state
            .findings
            .push(format!("The clients wrote to a random sample: {servers} of the {all} servers."));
    }
    [loops, state, anonymity(topology, &results.anonymity), forgery(&results.forgery)]
}

fn row<const N: usize>(cells: [&str; N]) -> Vec<String> {
    cells.map(String::from).into()
}

fn ratio(part: u64, whole: u64) -> f64 {
    part as f64 / whole.max(1) as f64
}

fn percent(part: u64, whole: u64) -> String {
    format!("{:.1}%", 100.0 * ratio(part, whole))
}

fn loops(loops: &Loops) -> Section {
    let mut table = vec![row([
        "routing",
        "scheme",
        "sent",
        "delivered",
        "answered",
        "looped",
        "wasted crossings",
        "misdelivered",
    ])];
    let mut findings = Vec::new();
    for Total { protocol, schemes, silent_clients } in &loops.routing {
        for (scheme, counts) in [("IP", schemes.ip), ("PEAR", schemes.pear.counts)] {
            table.push(vec![
                protocol.name().into(),
                scheme.into(),
                grouped(counts.sent),
                percent(counts.delivered, counts.sent),
                percent(counts.answered, counts.sent),
                grouped(counts.looped),
                grouped(counts.wasted_crossings),
                grouped(counts.misdelivered),
            ]);
        }
        let pear = schemes.pear;
        findings.push(format!(
            "With {} routing TFR dropped {}, of which IP would have delivered {}. Of {} clients that \
             kept a path, {} got a new alias. Silent clients had answers again {} ms after routes converged, or {} ms at most.",
            protocol.name(),
            grouped(pear.tfr_dropped),
            grouped(pear.tfr_dropped_deliverable),
            grouped(pear.flows),
            grouped(pear.aliases_changed),
            grouped(silent_clients.median_ms),
            grouped(silent_clients.most_ms),
        ));
    }
    let chart = |name, title, of: fn(Counts) -> u64| {
        let per_hundred = |counts: Counts| 100.0 * ratio(of(counts), counts.sent);
        let totals = || loops.routing.iter();
        let ip = totals().map(|total| per_hundred(total.schemes.ip));
        let pear = totals().map(|total| per_hundred(total.schemes.pear.counts));
        let protocols = totals().map(|total| total.protocol.name().into()).collect();
        let series = vec![Series::new("IP", IP, ip), Series::new("PEAR", PEAR, pear)];
        Chart::bars(name, title, protocols, series)
    };
    Section {
        title: "Loops",
        subject: "the traffic that each single failure touches, until routes have converged",
        table,
        findings,
        charts: vec![
            chart("looped", "Forwarded twice by a router, per 100 sent", |it| it.looped),
            chart("wasted", "Link crossings wasted, per 100 sent", |it| it.wasted_crossings),
            chart("delivered", "Delivered, per 100 sent", |it| it.delivered),
            chart("answered", "Answered, per 100 sent", |it| it.answered),
        ],
    }
}

fn state(loads: &[Load], proofs: &Upkeep) -> Section {
    let mut table = vec![row([
        "clients",
        "connections",
        "relay HRT",
        "relay NAT",
        "egress DRT",
        "egress NAT",
        "bindings",
    ])];
    let both = |it: PerRouter| {
        format!("{} / {}", grouped(it.mean.round() as u64), grouped(it.most as u64))
    };
    for load in loads {
        let sizes = [load.clients, load.connections].map(|count| grouped(count as u64));
        let entries =
            [load.hrt, load.nat_relay, load.drt, load.nat_egress, load.bindings].map(both);
        table.push(sizes.into_iter().chain(entries).collect());
    }
    let refused = loads
        .last()
        .filter(|load| load.refused > 0)
        .map(|load| format!("Full tables refused {} connections.", grouped(load.refused as u64)));
    let upkeep = format!(
        "For proofs, an egress then keeps {} paths and an ingress {}, and {} messages a second arrive at a router.",
        both(proofs.paths),
        both(proofs.sessions),
        both(proofs.messages_per_second),
    );
    type Entries = fn(&Load) -> PerRouter;
    let chart = |name, title: &str, table, nat: Entries, pear: Entries| {
        let fullest = |entries: Entries| loads.iter().map(move |load| entries(load).most as f64);
        let chart = LineChart {
            title: title.into(),
            x_label: "connections in the network".into(),
            x_values: loads.iter().map(|load| load.connections as f64).collect(),
            series: vec![
                Series::new("per-flow NAT", IP, fullest(nat)),
                Series::new(table, PEAR, fullest(pear)),
            ],
        };
        Chart { name, svg: chart.svg() }
    };
    Section {
        title: "State",
        subject: "entries at a router, mean / most, as clients and then their connections grow",
        table,
        findings: refused.into_iter().chain([upkeep]).collect(),
        charts: vec![
            chart(
                "relay",
                "Entries at the fullest relay",
                "PEAR's HRT",
                |it| it.nat_relay,
                |it| it.hrt,
            ),
            chart(
                "egress",
                "Entries at the fullest egress",
                "PEAR's DRT",
                |it| it.nat_egress,
                |it| it.drt,
            ),
        ],
    }
}

fn anonymity(topology: &Topology, sets: &[AnonymitySet]) -> Section {
    let mut table = vec![row(["could have come from", "least", "median", "most"])];
    let spread = |name: &str, of: fn(&AnonymitySet) -> usize| {
        let mut sizes: Vec<_> = sets.iter().map(|set| of(set) as u64).collect();
        sizes.sort_unstable();
        let picked = [*sizes.first()?, sizes[sizes.len() / 2], *sizes.last()?];
        Some([name.into()].into_iter().chain(picked.map(grouped)).collect())
    };
    table.extend(spread("routers", |set| set.routers));
    table.extend(spread("hosts", |set| set.hosts));
    table.extend(spread("routers, for the most telling server", |set| set.fewest_routers));

    let name = |router: usize| match (label(topology, router), &topology.routers[router].name) {
        (Some(label), name) => format!("{name} ({label})"),
        (None, name) => name.clone(),
    };
    let lone = |leaf, what| {
        let links = sets.iter().filter(|set| set.routers == 1 && set.leaf == leaf);
        let links: Vec<_> = links.map(|set| set.ends.map(name).join(" → ")).collect();
        let list = if links.is_empty() { "none".into() } else { links.join(", ") };
        format!("{what} that give the router away: {list}.")
    };

    let most = sets.iter().map(|set| set.routers).max().unwrap_or(1);
    let bins: Vec<_> = (0..=most.ilog2()).map(|power| 1 << power..2 << power).collect();
    let histogram = |of: fn(&AnonymitySet) -> usize| {
        bins.iter().map(move |bin| sets.iter().filter(|it| bin.contains(&of(it))).count() as f64)
    };
    let bin_name = |bin: &std::ops::Range<usize>| match bin.start {
        1 => "1 router".into(),
        start => format!("{start} to {}", bin.end - 1),
    };
    Section {
        title: "Anonymity",
        subject: "where a datagram could have come from, over each direction of each link",
        table,
        findings: vec![lone(true, "Leaf links"), lone(false, "Other links")],
        charts: vec![Chart::bars(
            "anonymity",
            "Links, by how many routers could have sent",
            bins.iter().map(bin_name).collect(),
            vec![
                Series::new("any server", PEAR, histogram(|it| it.routers)),
                Series::new("the most telling", OTHER, histogram(|it| it.fewest_routers)),
            ],
        )],
    }
}

fn forgery(outcomes: &[Outcome]) -> Section {
    let name = |outcome: &Outcome| match outcome.forgery {
        Forgery::HostAsFarHost => "host, as a far host",
        Forgery::HostAsNeighbor => "host, as its neighbour",
        Forgery::HostAsNobody => "host, at a free address",
        Forgery::RouterAsFarHost => "router, as a far host",
        Forgery::RouterAsNobody => "router, as a made-up host",
    };
    let schemes = [("IP", IP), ("IP with RPF", OTHER), ("PEAR", PEAR)];
    let reaches = |outcome: &Outcome| [outcome.ip, outcome.ip_rpf, outcome.pear];
    let links = |reach: Reach| ratio(reach.crossings as u64, reach.sent as u64);
    let cell = |reach: Reach| {
        let share = |part: usize| 100.0 * ratio(part as u64, reach.sent as u64);
        format!(
            "{:.1} / {:.0}% / {:.0}%",
            links(reach),
            share(reach.delivered),
            share(reach.reflected)
        )
    };
    let mut table = vec![row(["forger", schemes[0].0, schemes[1].0, schemes[2].0])];
    for outcome in outcomes {
        table.push([name(outcome).into()].into_iter().chain(reaches(outcome).map(cell)).collect());
    }
    let series = schemes.iter().enumerate().map(|(nth, &(scheme, colour))| {
        Series::new(scheme, colour, outcomes.iter().map(|outcome| links(reaches(outcome)[nth])))
    });
    Section {
        title: "Forgery",
        subject: "mean links crossed / delivered / answers that hit the impersonated host",
        table,
        findings: Vec::new(),
        charts: vec![Chart::bars(
            "forgery",
            "Links that a forged datagram crosses",
            outcomes.iter().map(|outcome| name(outcome).into()).collect(),
            series.collect(),
        )],
    }
}
