//! Drives the daemon's worker loop on `net_null`, beside forwarders made of stock DPDK parts.
//! `docs/performance.md` has the method.

mod abuse;
#[allow(unsafe_code)]
mod baseline;
#[allow(unsafe_code)]
mod cpu;
mod forwarding;
mod generator;
mod lookups;
mod measure;
mod prefix;
mod reference;
mod report;
mod routing;
mod scenario;
#[allow(unsafe_code)]
mod stock;
mod table;
mod testbed;

use std::{fs, io::Write, path::PathBuf, process::ExitCode};

use anyhow::{Context, Result};
use clap::Parser;
use cli::Output;
use core_affinity::CoreId;
use dpdk::{Eal, EalOptions, Hugepages};
use forward::Kernels;

use crate::{
    baseline::Baseline,
    measure::Timing,
    report::{Outcome, Report},
    table::Tables,
    testbed::Testbeds,
};

#[rustfmt::skip]
const CASES: [&str; 42] = [
    "stamp-only", "plain-ipv4", "stock-swap",
    "relay", "relay-reverse", "ingress", "egress", "ingress-reverse", "egress-reverse", "mixed",
    "tcp", "both-ways", "dual-stack",
    "flood", "flood-neighbor", "relay-blocks", "ingress-blocks", "egress-blocks", "blocked", "blocked-neighbor",
    "lookup", "load", "churn", "latency", "two-workers", "new-entries",
    "plain-ipv6", "relay6", "relay6-reverse", "ingress6", "egress6", "ingress6-reverse", "egress6-reverse",
    "lookup6",
    "relay-avx512", "relay-avx2", "relay-portable", "relay-imix", "relay-1500",
    "relay-x10", "ingress-x10", "egress-x10",
];

/// PEAR's forwarding rate on one core, beside plain DPDK forwarders. It needs no NIC.
///
/// It fails if a frame is dropped that should pass or a sampled one is wrong, never because of a rate.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// A list of IPv4 and IPv6 prefixes, plain or gzip [default: made-up tables of Internet size and shape]
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// Run only this case; may be repeated
    #[arg(long, value_parser = CASES)]
    case: Vec<String>,
    /// Fewer and shorter slices
    #[arg(long)]
    quick: bool,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Also draw the ratios
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// Do without hugepages even where there are enough
    #[arg(long)]
    no_hugepages: bool,
}

struct Bench {
    eal: Eal,
    timing: Timing,
    /// The main thread runs on the first of these cores.
    cores: Vec<CoreId>,
    tables: Tables,
    baseline: Baseline,
    testbeds: Testbeds,
}

impl Bench {
    fn new(arguments: &Arguments) -> Result<Self> {
        let tables = arguments
            .routes
            .as_deref()
            .map_or_else(|| Ok(Tables::new(vec![], vec![])), Tables::read)?;
        let eal = Eal::init(&EalOptions {
            hugepages: if arguments.no_hugepages { Hugepages::Never } else { Hugepages::Auto },
            // The extra 256 MiB are for the mbuf pools.
            memory_mib: Baseline::memory_mib(&tables) + 256,
            extra_args: vec!["--force-max-simd-bitwidth=512".into()],
            ..Default::default()
        })?;
        if !eal.uses_hugepages() {
            // Otherwise our tables would get transparent hugepages and DPDK's would not, which is
            // unfair.
            nix::sys::prctl::set_thp_disable(true)?;
        }
        let mut cores =
            core_affinity::get_core_ids().context("cannot tell which cores there are")?;
        cores.reverse();
        drop(measure::pin_to_core(eal, cores[0])?);
        let timing = if arguments.quick { Timing::QUICK } else { Timing::FULL };
        Ok(Self {
            eal,
            timing,
            cores,
            baseline: Baseline::new(eal, &tables)?,
            tables,
            testbeds: Testbeds::default(),
        })
    }

    /// Returns `None` if this machine cannot run the case.
    fn run(&mut self, case: &'static str) -> Result<Option<Outcome>> {
        match case {
            "stamp-only" | "plain-ipv4" | "stock-swap" => self.baseline(case).map(Some),
            "flood" | "flood-neighbor" => self.flood(case).map(Some),
            "blocked" | "blocked-neighbor" => self.blocked(case).map(Some),
            _ if case.ends_with("-blocks") => self.among_blocks(case).map(Some),
            "lookup" => self.lookup(case).map(Some),
            "lookup6" => self.lookup6(case).map(Some),
            "load" => self.load(case).map(Some),
            "churn" | "latency" => self.churn(case),
            "two-workers" => self.two_workers(case),
            "new-entries" => self.new_entries(case).map(Some),
            "plain-ipv6" => self.plain_ipv6(case).map(Some),
            _ if case.contains('6') => self.forwarding_ipv6(case).map(Some),
            _ => self.forwarding(case),
        }
    }
}

fn processor() -> Option<String> {
    let info = fs::read_to_string("/proc/cpuinfo").ok()?;
    Some(info.lines().find(|line| line.starts_with("model name"))?.split_once(": ")?.1.into())
}

fn run(arguments: &Arguments) -> Result<()> {
    let open = |path| Output::open(path, &[(arguments.routes.as_deref(), "the routes")]);
    let plot = arguments.plot.as_deref().map(open).transpose()?;
    let mut bench = Bench::new(arguments)?;
    let mut report = Report {
        processor: processor().unwrap_or("an unknown processor".into()),
        hugepages: bench.eal.uses_hugepages(),
        simd: Kernels::best().name(),
        routes: bench.tables.ipv4.routes.len(),
        routes6: bench.tables.ipv6.routes.len(),
        made_up: [
            ("IPv4", bench.tables.ipv4.is_synthetic),
            ("IPv6", bench.tables.ipv6.is_synthetic),
        ]
        .into_iter()
        .filter_map(|(family, is_synthetic)| is_synthetic.then_some(family))
        .collect(),
        rounds: bench.timing.rounds,
        results: Vec::new(),
    };
    let say =
        |line: String| if arguments.json { Ok(()) } else { writeln!(std::io::stdout(), "{line}") };
    say(report.heading())?;
    for case in CASES.into_iter().filter(|case| {
        arguments.case.is_empty() || arguments.case.iter().any(|given| given == case)
    }) {
        let outcome = bench.run(case).with_context(|| format!("case {case}"))?;
        say(outcome.as_ref().map_or_else(
            || format!("{case:<18} needs a core or instructions that are not here"),
            Outcome::line,
        ))?;
        report.results.extend(outcome);
    }
    if arguments.json {
        writeln!(std::io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    }
    plot.map_or(Ok(()), |file| file.write(&report.plot()))
}

fn main() -> ExitCode {
    run(&cli::parse::<Arguments>()).map_or_else(
        |error| {
            eprintln!("pear-bench: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}
