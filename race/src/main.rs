//! Races whole programs on one core, on the same driver, table and traffic. `docs/performance.md` has the method.

mod case;
mod programs;
mod report;
mod runner;
mod table;
mod traffic;
mod vpp;

use std::{
    env, fs,
    io::{self, Write},
    path::PathBuf,
    process::ExitCode,
    sync::Arc,
};

use anyhow::{Context, Result, bail, ensure};
use clap::Parser;
use cli::Output;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{
    case::{CASES, Case},
    report::{Outcome, Report},
    runner::{Runner, Setup},
    table::Table,
    vpp::Vpp,
};

const ROUNDS: usize = 21;
/// These count pages of 2 MiB.
const HUGEPAGES: u64 = 256;
const HUGEPAGES_WITH_VPP: u64 = 1536;

/// Races the whole peard beside dpdk-testpmd, which passes frames untouched, and beside VPP's plain IPv4 forwarding.
///
/// It needs no NIC. It fails if a program drops frames, never because of a rate.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Run only these cases
    #[arg(value_name = "CASE", value_parser = CASES.map(|case| case.name))]
    cases: Vec<String>,
    /// A list of prefixes, plain or gzip [default: a made-up table of Internet size and shape]
    #[arg(long, value_name = "FILE")]
    routes: Option<PathBuf>,
    /// Race this other peard too
    #[arg(long, value_name = "PEARD")]
    against: Option<PathBuf>,
    /// The folder of a vpp and vppctl that are linked to a shared DPDK [default: any on the PATH]
    #[arg(long, value_name = "FOLDER")]
    vpp: Option<PathBuf>,
    /// The folder of that VPP's DPDK libraries, with pkgconfig in it [default: the system's]
    #[arg(long, value_name = "FOLDER")]
    vpp_dpdk: Option<PathBuf>,
    /// Leave out a VPP that is on the PATH
    #[arg(long, conflicts_with_all = ["vpp", "vpp_dpdk"])]
    no_vpp: bool,
    /// Frames come from memory, not from the cache
    #[arg(long)]
    cold: bool,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Also draw the results
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
}

struct Race {
    setup: Setup,
    table: Table,
    peard: PathBuf,
    against: Option<PathBuf>,
    vpp: Option<Vpp>,
}

impl Race {
    fn new(arguments: &Arguments) -> Result<Self> {
        let table =
            arguments.routes.as_deref().map_or_else(|| Ok(Table::generate()), Table::read)?;
        let cores = core_affinity::get_core_ids().context("cannot tell which cores there are")?;
        let [first, .., last] = cores[..] else { bail!("a race needs two cores") };

        let programs = arguments.vpp.clone().or_else(Vpp::installed).filter(|_| !arguments.no_vpp);
        let vpp = programs.map(|programs| Vpp { programs, dpdk: arguments.vpp_dpdk.clone() });
        let hugepages = free_hugepages();
        ensure!(
            vpp.is_none() || hugepages >= HUGEPAGES_WITH_VPP,
            "VPP needs {HUGEPAGES_WITH_VPP} free hugepages of 2 MiB, and there are {hugepages}\n  \
             help: sudo sysctl vm.nr_hugepages={HUGEPAGES_WITH_VPP}, or leave it out with --no-vpp"
        );
        let setup = Setup {
            core: last.id,
            other_core: first.id,
            has_hugepages: hugepages >= HUGEPAGES,
            is_cold: arguments.cold,
            is_interrupted: Arc::default(),
        };
        for signal in [SIGHUP, SIGINT, SIGTERM] {
            signal_hook::flag::register(signal, Arc::clone(&setup.is_interrupted))?;
        }
        let peard = env::current_exe()?.with_file_name("peard");
        Ok(Self { setup, table, peard, against: arguments.against.clone(), vpp })
    }

    /// The programs take turns, so that the machine's noise affects them all alike.
    fn run(&self, case: Case) -> Result<Outcome> {
        let Self { setup, table, .. } = self;
        let mut runners = Vec::new();
        runners.push(warmed_up(programs::peard("peard", &self.peard, setup, case, table)?)?);
        runners.push(warmed_up(programs::testpmd(setup, case, table)?)?);
        if let Some(other) = &self.against {
            runners.push(warmed_up(programs::peard("other", other, setup, case, table)?)?);
        }
        // VPP 26.02 crashes while VLANs are set up on net_null.
        if let Some(vpp) = self.vpp.as_ref().filter(|_| !case.has_vlans) {
            let help = "VPP cannot be raced; it must be linked to a shared DPDK, or be left out with --no-vpp";
            runners.push(vpp.start(setup, case, table).and_then(warmed_up).context(help)?);
        }

        let round = |_| runners.iter().map(Runner::slice).collect();
        let rounds: Vec<Vec<f64>> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
        runners.iter().try_for_each(Runner::check_that_all_was_sent)?;
        let names: Vec<_> = runners.iter().map(|runner| runner.name).collect();
        Ok(Outcome::new(case.name, &names, &rounds))
    }
}

fn warmed_up(mut runner: Runner) -> Result<Runner> {
    runner.warm_up().map(|()| runner)
}

fn free_hugepages() -> u64 {
    let count = fs::read_to_string("/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages");
    count.ok().and_then(|count| count.trim().parse().ok()).unwrap_or(0)
}

fn run(arguments: &Arguments) -> Result<()> {
    let open = |path| Output::open(path, &[(arguments.routes.as_deref(), "the routes")]);
    let plot = arguments.plot.as_deref().map(open).transpose()?;
    let race = Race::new(arguments)?;
    let mut report = Report {
        routes: race.table.prefixes.len(),
        hugepages: race.setup.has_hugepages,
        cold: arguments.cold,
        rounds: ROUNDS,
        results: Vec::new(),
    };
    let say = |line: String| if arguments.json { Ok(()) } else { writeln!(io::stdout(), "{line}") };
    let memory = if report.hugepages { "hugepages" } else { "no hugepages" };
    let frames = if report.cold { "cold" } else { "warm" };
    say(format!(
        "{} routes, {memory}, {frames} frames, net_null; medians over {ROUNDS} rounds",
        report.routes
    ))?;
    for case in CASES {
        if arguments.cases.is_empty() || arguments.cases.iter().any(|name| name == case.name) {
            let outcome = race.run(case).with_context(|| format!("case {}", case.name))?;
            say(outcome.line())?;
            report.results.push(outcome);
        }
    }
    if arguments.json {
        writeln!(io::stdout(), "{}", serde_json::to_string_pretty(&report)?)?;
    }
    plot.map_or(Ok(()), |file| file.write(&report.plot()))
}

fn main() -> ExitCode {
    match run(&cli::parse::<Arguments>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("pear-race: {error:#}");
            ExitCode::FAILURE
        }
    }
}
