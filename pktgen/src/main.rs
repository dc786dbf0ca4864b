//! `pear-pktgen`: sends test traffic through a router, and checks and measures what comes out.

#![forbid(unsafe_code)]

mod args;
mod check;
mod datagram;
mod discovery;
mod icmp;
mod neighbor;
mod ports;
mod profile;
mod progress;
mod replay;
mod report;
mod search;
mod session;
mod signature;
mod stats;
mod traffic;
mod trial;
mod units;
mod worker;

use std::{
    io::{self, Write},
    path::Path,
    process::ExitCode,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::Result;
use cli::Output;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::args::Args;

/// The test ran, and the device under test failed it. Status 2 is for bad arguments.
const FAILED: u8 = 3;
const INTERRUPTED: u8 = 130;

enum ResultOutput {
    Stdout,
    File(Output),
}

impl ResultOutput {
    fn open(path: Option<&Path>, others: &[(Option<&Path>, &str)]) -> Result<Option<Self>> {
        let open = |path: &Path| match path == Path::new("-") {
            true => Ok(Self::Stdout),
            false => Output::open(path, others).map(Self::File),
        };
        path.map(open).transpose()
    }

    fn write(self, text: &str) -> Result<()> {
        match self {
            Self::Stdout => Ok(io::stdout().write_all(text.as_bytes())?),
            Self::File(file) => file.write(text),
        }
    }
}

fn main() -> ExitCode {
    run(&cli::parse::<Args>()).unwrap_or_else(|error| {
        progress::say(format_args!("pear-pktgen: {error:#}"));
        ExitCode::FAILURE
    })
}

fn run(args: &Args) -> Result<ExitCode> {
    let options = args.test.options();
    options.validate()?;
    let capture = (options.replay.as_deref(), "the capture");
    let json = ResultOutput::open(options.json.as_deref(), &[capture])?;
    let svg = ResultOutput::open(
        options.svg.as_deref(),
        &[capture, (options.json.as_deref(), "the JSON")],
    )?;
    let interrupted = Arc::new(AtomicBool::new(false));
    for signal in [SIGHUP, SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, interrupted.clone())?;
    }

    let report = match session::run(&args.test, &interrupted) {
        Err(error) if error.is::<ports::Interrupted>() => return Ok(INTERRUPTED.into()),
        outcome => outcome?,
    };

    let takes_stdout =
        [&json, &svg].into_iter().flatten().any(|it| matches!(it, ResultOutput::Stdout));
    let table = match takes_stdout {
        true => io::stderr().write_all(report.table().as_bytes()),
        false => io::stdout().write_all(report.table().as_bytes()),
    };
    if let Some(json) = json {
        json.write(&(serde_json::to_string_pretty(&report)? + "\n"))?;
    }
    if let Some(svg) = svg {
        svg.write(&report.plot())?;
    }
    table?;
    Ok(match (report.interrupted, report.passed) {
        (true, _) => INTERRUPTED.into(),
        (_, false) => FAILED.into(),
        (_, true) => ExitCode::SUCCESS,
    })
}
