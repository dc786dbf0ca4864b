//! `pear-sim`: the command line.

#![forbid(unsafe_code)]

mod progress;

use std::{
    fs,
    io::{self, ErrorKind, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, Parser, Subcommand, value_parser};
use cli::Output;
use pear_sim::{Family, Faults, Protocol, report::Report, soak, study};
use topology::Topology;

use crate::progress::Progress;

/// Measures PEAR beside plain IP on a topology: loops, state, anonymity and forgery.
///
/// It runs the routers' own forwarding code and control plane on a virtual clock, and needs neither root nor DPDK.
#[derive(Parser)]
#[command(version, args_conflicts_with_subcommands = true, subcommand_negates_reqs = true)]
#[command(arg_required_else_help = true)]
struct Arguments {
    #[command(subcommand)]
    action: Option<Action>,
    #[command(flatten)]
    study: Study,
}

#[derive(Args)]
struct Study {
    /// A file (TOML, GML, GraphML, node-link JSON, SNDlib), or a built-in: paper, ring, stub, gateway, two-as, sites
    #[arg(required = true)]
    topology: Option<PathBuf>,
    /// The same seed gives the same result
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
    /// Print JSON, with every failure and link
    #[arg(long)]
    json: bool,
    /// Write one page with plots, and a map that steps through a failure
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Write the plots into this folder, as SVG
    #[arg(long, value_name = "FOLDER")]
    plots: Option<PathBuf>,
    /// Run only one kind of routing [default: both]
    #[arg(long, value_name = "KIND", ignore_case = true)]
    routing: Option<Protocol>,
    /// Send IPv6 rather than IPv4
    #[arg(long)]
    ipv6: bool,
    /// How many hosts each client of the topology stands for
    #[arg(long, value_name = "N", default_value_t = 200)]
    #[arg(value_parser = value_parser!(u16).range(1..=study::MAX_CLIENTS as i64))]
    hosts: u16,
    /// How many flows to follow through each failure
    #[arg(long, value_name = "N", default_value_t = 25)]
    #[arg(value_parser = value_parser!(u16).range(1..=10_000))]
    flows: u16,
}

#[derive(Subcommand)]
enum Action {
    /// Hunt for faults in the forwarding code and the control plane, on random networks
    Soak {
        /// That of the first run; each further run takes the next
        #[arg(long, value_name = "N", default_value_t = 1)]
        seed: u64,
        /// Go on until hosts have sent this many [default: one run]
        #[arg(long, value_name = "N", value_parser = value_parser!(u64).range(..=1_000_000_000_000))]
        datagrams: Option<u64>,
    },
}

fn main() -> ExitCode {
    let outcome = match cli::parse::<Arguments>() {
        Arguments { action: Some(Action::Soak { seed, datagrams }), .. } => {
            run_soak(seed, datagrams.unwrap_or(0))
        }
        Arguments { study, .. } => measure(study),
    };
    let Err(error) = outcome else { return ExitCode::SUCCESS };
    if error.downcast_ref().map(io::Error::kind) != Some(ErrorKind::BrokenPipe) {
        let _ = writeln!(io::stderr(), "pear-sim: {error:#}");
    }
    ExitCode::FAILURE
}

fn measure(arguments: Study) -> Result<()> {
    let source = arguments.topology.as_deref().context("no topology was given")?;
    let topology = Topology::load(source)?;
    let outside = topology.outside.as_ref().map(|_| "left out the outside and its hosts");
    let has_several_servers = topology.routers.iter().any(|router| router.servers.len() > 1);
    let merged_servers = has_several_servers.then_some("the servers of one router count as one");
    for note in topology.notes.iter().map(String::as_str).chain(outside).chain(merged_servers) {
        writeln!(io::stderr(), "note: {}: {note}", source.display())?;
    }
    // The outputs are checked first, so that a wrong path does not cost the whole run.
    if let Some(folder) = &arguments.plots {
        fs::create_dir_all(folder).with_context(|| format!("cannot make {}", folder.display()))?;
    }
    let open = |path| Output::open(path, &[(Some(source), "the topology")]);
    let page = arguments.report.as_deref().map(open).transpose()?;

    let options = study::Options {
        seed: arguments.seed,
        family: if arguments.ipv6 { Family::Ipv6 } else { Family::Ipv4 },
        routing: arguments.routing.map_or(Protocol::ALL.into(), |one| vec![one]),
        hosts: arguments.hosts.into(),
        flows: arguments.flows.into(),
    };
    let mut progress = Progress::new();
    let results = study::run(&topology, &options, &mut |stage, done, total| {
        progress.show(stage, done, total)
    })
    .with_context(|| source.display().to_string())?;
    drop(progress);

    let name = source.file_name().unwrap_or_default().to_string_lossy();
    let report = Report::new(&name, &topology, &results);
    if let Some(page) = page {
        page.write(&report.page()?)?;
    }
    if let Some(folder) = &arguments.plots {
        for (name, svg) in report.plots() {
            Output::open(&folder.join(format!("{name}.svg")), &[])?.write(&svg)?;
        }
    }
    match arguments.json {
        true => writeln!(io::stdout(), "{}", serde_json::to_string(&results)?)?,
        false => report.write_text(&mut io::stdout())?,
    }
    ensure!(results.faults.is_empty(), "routers broke a promise\n{}", list(&results.faults));
    Ok(())
}

fn run_soak(first: u64, datagrams: u64) -> Result<()> {
    let mut tally = soak::Tally::default();
    let mut control = soak::ControlTally::default();
    let mut progress = Progress::new();
    while tally.runs == 0 || tally.datagrams < datagrams {
        let seed = first.wrapping_add(tally.runs);
        let faults = soak::run_with_control_tally(seed, &mut tally, &mut control);
        if !faults.is_empty() {
            bail!(
                "seed {seed} failed\n{}\n  repeat it with: pear-sim soak --seed {seed}",
                list(&faults)
            );
        }
        progress.show("soak", tally.datagrams, datagrams);
    }
    drop(progress);
    Ok(writeln!(io::stdout(), "{tally}{control}No promise was broken.")?)
}

fn list(faults: &Faults) -> String {
    faults.iter().map(|(fault, case)| format!("  {fault}: {case}")).collect::<Vec<_>>().join("\n")
}
