#![forbid(unsafe_code)]

use std::{io::Write, path::PathBuf, process::ExitCode};

use clap::Parser;

/// A poll-mode router whose datagrams never loop, name no sender, and cannot be forged.
#[derive(Parser)]
#[command(
    version,
    after_help = "The log goes to standard error. PEAR_LOG sets its level: error, warn, info or debug."
)]
struct Arguments {
    /// Validate the configuration and its route file, without touching a device
    #[arg(long)]
    check: bool,
    #[arg(value_name = "CONFIG.toml")]
    config: PathBuf,
}

fn main() -> ExitCode {
    let arguments = manual::parse::<Arguments>();
    env_logger::Builder::from_env(env_logger::Env::new().filter_or("PEAR_LOG", "info"))
        .format(|out, record| {
            writeln!(out, "{}: {}", record.level().as_str().to_lowercase(), record.args())
        })
        .init();
    // A router that has lost a thread would drop part of its traffic in silence.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort();
    }));

    let outcome =
        api::Config::load(&arguments.config).map_err(anyhow::Error::from).and_then(|config| {
            if !arguments.check {
                return peard::run(config);
            }
            let (ports, neighbors, routes) =
                (config.ports.len(), config.neighbors.len(), config.routes.len());
            Ok(writeln!(
                std::io::stdout(),
                "ok: ports {ports}, neighbors {neighbors}, routes {routes}"
            )?)
        });
    if let Err(error) = &outcome {
        eprintln!("{error:#}");
    }
    ExitCode::from(u8::from(outcome.is_err()))
}
