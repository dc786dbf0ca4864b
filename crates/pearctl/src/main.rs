//! `pearctl`: the operator's command for a running `peard`.

#![forbid(unsafe_code)]

mod abuse;
mod capture;
mod clear;
mod client;
mod doctor;
mod options;
mod port;
mod rekey;
mod reload;
mod route;
mod show;
mod table;
mod top;
mod trace;
mod traceroute;
mod watch;

use std::{io, process::ExitCode};

use anyhow::Result;
use clap::{Parser, Subcommand};

use crate::options::Options;

/// Shows, watches and steers a running peard.
#[derive(Parser)]
#[command(version, infer_subcommands = true)]
struct Arguments {
    #[command(flatten)]
    options: Options,
    #[command(subcommand)]
    command: Command,
}

/// Each command is a clap type, whose doc comment is its help, with a `run(self, &Options)`.
macro_rules! commands {
    ($($(#[$attribute:meta])* $name:ident($arguments:ty),)*) => {
        #[derive(Subcommand)]
        enum Command {
            $($(#[$attribute])* $name($arguments),)*
        }

        impl Command {
            fn run(self, options: &Options) -> Result<()> {
                match self {
                    $(Self::$name(arguments) => arguments.run(options),)*
                }
            }
        }
    };
}

commands! {
    #[command(subcommand)] Show(show::Show),
    #[command(subcommand)] Route(route::Route),
    Port(port::Port),
    #[command(subcommand)] Clear(clear::Clear),
    Block(abuse::Block),
    Unblock(abuse::Unblock),
    Traceback(abuse::Traceback),
    Traceroute(traceroute::Traceroute),
    Reload(reload::Reload),
    Rekey(rekey::Rekey),
    Top(top::Top),
    Doctor(doctor::Doctor),
    Trace(trace::Trace),
    // That letter was enough while no other command began with it.
    #[command(alias = "c")] Capture(capture::Capture),
}

fn main() -> ExitCode {
    let Arguments { options, command } = cli::parse::<Arguments>();
    match command.run(&options) {
        Ok(()) => ExitCode::SUCCESS,
        // The reader has closed the pipe, as `head` does, and that is no failure.
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|e| e.kind() == io::ErrorKind::BrokenPipe) =>
        {
            ExitCode::SUCCESS
        }
        Err(error) => {
            eprintln!("pearctl: {error:#}");
            ExitCode::FAILURE
        }
    }
}
