//! `pear-pktgen`: sends test traffic through a router, and checks and measures what comes out.

#![forbid(unsafe_code)]

mod args;
mod capture;
mod check;
mod datagram;
mod discovery;
mod ledger;
mod plot;
mod ports;
mod progress;
mod replay;
mod report;
mod scene;
mod search;
mod session;
mod stamp;
mod traffic;
mod trial;
mod units;
mod worker;

use std::{
    io::{self, Write},
    process::ExitCode,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::Result;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{args::Args, report::Output};

/// The test ran, and the device under test failed it. Status 2 is for bad arguments.
const FAILED: u8 = 3;
const INTERRUPTED: u8 = 130;

fn main() -> ExitCode {
    run(&manual::parse::<Args>()).unwrap_or_else(|error| {
        progress::say(format_args!("pear-pktgen: {error:#}"));
        ExitCode::FAILURE
    })
}

fn run(args: &Args) -> Result<ExitCode> {
    let options = args.test.options();
    options.validate()?;
    // A path that cannot be written must not cost an hour's results.
    let json = options.json.as_deref().map(Output::open).transpose()?;
    let svg = options.svg.as_deref().map(Output::open).transpose()?;
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }

    let report = session::run(&args.test, &interrupted)?;

    let takes_stdout = [&json, &svg].into_iter().flatten().any(Output::is_stdout);
    let table = match takes_stdout {
        true => io::stderr().write_all(report.table().as_bytes()),
        false => io::stdout().write_all(report.table().as_bytes()),
    };
    if let Some(json) = json {
        json.write(&(serde_json::to_string_pretty(&report)? + "\n"))?;
    }
    if let Some(svg) = svg {
        svg.write(&plot::svg(&report)?)?;
    }
    table?;
    Ok(match (report.interrupted, report.passed) {
        (true, _) => INTERRUPTED.into(),
        (_, false) => FAILED.into(),
        (_, true) => ExitCode::SUCCESS,
    })
}
