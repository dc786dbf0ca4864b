//! `pear-lab`: networks of real PEAR routers and unmodified hosts, in Linux network namespaces.

#![forbid(unsafe_code)]

mod report;
mod tour;

use std::{
    ffi::OsString,
    io::{self, ErrorKind, Write},
    os::unix::process::CommandExt,
    path::{Path, PathBuf},
    process::ExitCode,
    time::Instant,
};

use anyhow::{Context, Result};
use clap::{Parser, Subcommand, ValueEnum};
use nix::sys::signal::Signal;
use pear_lab::{Frr, Interrupt, Lab, Setup};
use topology::{
    Topology, Underlay,
    plan::{Plan, Routing},
};

/// Networks of real PEAR routers and unmodified hosts, in Linux network namespaces.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    /// Which lab; several can run side by side [default: default]
    #[arg(long, global = true, env = "PEAR_LAB", value_name = "NAME")]
    lab: Option<String>,
    #[command(subcommand)]
    action: Action,
}

#[derive(Subcommand)]
enum Action {
    /// Start a network, and return once traffic passes
    Up {
        /// A file (TOML, GML, GraphML, node-link JSON, SNDlib), or a built-in: paper, ring, stub, gateway, two-as, sites
        topology: PathBuf,
        /// Where neighbours and routes come from [default: bird if the topology has a stub, several
        /// ASes, an outside or an underlay, or with --frr; else static]
        #[arg(long)]
        routing: Option<RoutingChoice>,
        /// Run FRR in place of BIRD on these routers
        #[arg(long, value_name = "ROUTER,…", value_delimiter = ',')]
        frr: Vec<String>,
    },
    /// Run a command in a node; in a router, pearctl, birdc and vtysh talk to that router
    Exec {
        node: String,
        #[arg(required = true, trailing_var_arg = true)]
        command: Vec<OsString>,
    },
    /// Cut or restore the link between two nodes
    Link { a: String, b: String, state: LinkState },
    /// Restart a router's peard, after you have edited its file or it has crashed
    Restart {
        router: String,
        /// End it with SIGKILL, as a crash would, and not with SIGTERM
        #[arg(long)]
        kill: bool,
    },
    /// List the nodes and their addresses
    Status {
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Stop everything in the lab and remove it, after a crash too
    Down,
    /// Show how a topology reads, without starting it; needs no root
    Check {
        /// A file (TOML, GML, GraphML, node-link JSON, SNDlib), or a built-in: paper, ring, stub, gateway, two-as, sites
        topology: PathBuf,
        /// Print JSON
        #[arg(long)]
        json: bool,
    },
    /// Take a tour of PEAR on the paper's network, in a lab named `demo`
    Demo,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum RoutingChoice {
    /// The lab writes both into each router's file
    Static,
    /// Hellos find the neighbours, and BIRD the routes
    Bird,
    /// Hellos find the neighbours, and FRR the routes; stubs, gateways and borders keep BIRD
    Frr,
    /// Hellos find the neighbours, and you add the routes
    Manual,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum LinkState {
    Down,
    Up,
}

fn main() -> ExitCode {
    match run(cli::parse::<Arguments>()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            let reader_left =
                error.downcast_ref().map(io::Error::kind) == Some(ErrorKind::BrokenPipe);
            if !reader_left {
                let _ = writeln!(io::stderr(), "pear-lab: {error:#}");
            }
            ExitCode::FAILURE
        }
    }
}

fn run(arguments: Arguments) -> Result<()> {
    let name = arguments.lab.as_deref().filter(|name| !name.is_empty());
    let lab = || Lab::new(name.unwrap_or(Lab::DEFAULT_NAME));
    let out = &mut io::stdout();
    match arguments.action {
        Action::Up { topology, routing, frr } => up(out, &lab()?, &topology, routing, frr),
        Action::Exec { node, command } => {
            let (program, arguments) = command.split_first().context("no command to run")?;
            // The command takes over this process, and so its signals and exit status.
            Err(lab()?.command(&node, program)?.args(arguments).exec()).context("cannot run ip")
        }
        Action::Link { a, b, state } => lab()?.set_link(&a, &b, state == LinkState::Up),
        Action::Restart { router, kill } => {
            let signal = if kill { Signal::SIGKILL } else { Signal::SIGTERM };
            lab()?.restart(&router, signal, &Interrupt::catch()?)
        }
        Action::Status { json: true } => report::status_json(out, &lab()?.plan()?),
        Action::Status { json: false } => report::status(out, &lab()?),
        Action::Down => {
            let said = if lab()?.down()? { "The lab is down." } else { "The lab was not up." };
            Ok(writeln!(out, "{said}")?)
        }
        Action::Check { topology, json: true } => {
            Ok(writeln!(out, "{}", serde_json::to_string(&load(&topology)?.0)?)?)
        }
        Action::Check { topology, json: false } => {
            let (topology, underlay) = load(&topology)?;
            report::topology(out, &topology, underlay)
        }
        Action::Demo => tour::run(out, &Lab::new(name.unwrap_or("demo"))?),
    }
}

/// Loads a topology, checks that the lab can run it, and prints its notes.
fn load(source: &Path) -> Result<(Topology, Option<Underlay>)> {
    let (topology, underlay) = Topology::load_with_underlay(source)?;
    Plan::new(&topology).with_context(|| source.display().to_string())?;
    for note in &topology.notes {
        writeln!(io::stderr(), "note: {}: {note}", source.display())?;
    }
    Ok((topology, underlay))
}

fn up(
    out: &mut impl Write,
    lab: &Lab,
    source: &Path,
    choice: Option<RoutingChoice>,
    frr: Vec<String>,
) -> Result<()> {
    let (topology, underlay) = load(source)?;
    let start = Instant::now();
    writeln!(out, "Starting {}.", report::size(&topology))?;
    let routing = match choice {
        Some(RoutingChoice::Static) => Routing::Static,
        None if topology.is_flat() && underlay.is_none() && frr.is_empty() => Routing::Static,
        Some(RoutingChoice::Manual) => Routing::Manual,
        _ => Routing::Bird,
    };
    let frr = if choice == Some(RoutingChoice::Frr) && frr.is_empty() {
        Frr::WhereItSuits
    } else {
        Frr::On(frr)
    };
    let setup = Setup { routing, frr, underlay };
    lab.up_with(&topology, &setup, &Interrupt::catch()?)?.keep();
    let plan = lab.plan()?;
    let with_bird = Vec::from_iter(
        plan.routers().filter(|(node, _)| !setup.has_frr(&plan, node)).map(|it| &*it.0.name),
    );
    if matches!(setup.frr, Frr::WhereItSuits) && !with_bird.is_empty() {
        writeln!(out, "As stubs, gateways or borders, these run BIRD: {}.", with_bird.join(", "))?;
    }
    let seconds = start.elapsed().as_secs_f64();
    let status = lab.spell("status");
    Ok(writeln!(out, "Up in {seconds:.1} s. `{status}` lists the nodes.")?)
}
