#![forbid(unsafe_code)]

mod client;
mod table;

use std::{
    collections::BTreeMap,
    io::{self, BufWriter, Write},
    net::Ipv4Addr,
    path::PathBuf,
    process::ExitCode,
};

use anyhow::Result;
use api::control::{self, Request};
use clap::{Parser, Subcommand, ValueEnum};
use ipnet::Ipv4Net;
use serde::{Serialize, de::DeserializeOwned};
use wire::Distance;

/// Looks into a running peard, and changes its routes.
#[derive(Parser)]
#[command(version, infer_subcommands = true)]
struct Arguments {
    /// The router's control socket
    #[arg(long, global = true, env = "PEAR_SOCKET", default_value = control::DEFAULT_SOCKET, value_name = "PATH")]
    socket: PathBuf,
    /// Print JSON in place of a table
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Print one of the router's tables
    #[command(subcommand)]
    Show(Show),
    /// Change a route, until the router stops
    #[command(subcommand)]
    Route(Route),
}

#[derive(Subcommand)]
enum Show {
    /// All routes, or the one that an address takes
    Routes { address: Option<Ipv4Addr> },
    /// Neighbouring routers and their intervals
    #[command(alias = "neighbours")]
    Neighbors,
    /// Bindings of addresses to ports and MACs
    Hosts,
    /// The hop-specific routing table: the way back for each HIP
    Hrt,
    /// The destination routing table: the aliases that servers see
    Drt,
    /// Ports and their counters
    Ports,
    /// Dropped frames, by reason
    Drops,
}

#[derive(Subcommand)]
enum Route {
    /// Add or replace a route
    #[command(override_usage = "pearctl route add PREFIX via NEIGHBOR[,NEIGHBOR…] distance N")]
    Add {
        /// A prefix, an address or "default"
        #[arg(value_parser = prefix)]
        prefix: Ipv4Net,
        #[arg(value_name = "via", hide = true)]
        via: Via,
        /// Names or addresses of equal-cost neighbours, with commas between; or a gateway's address
        #[arg(value_name = "NEIGHBOR")]
        neighbors: String,
        #[arg(value_name = "distance", hide = true, requires = "distance")]
        word: Option<DistanceWord>,
        /// 256 × AS hops + router hops. A default route without one has the greatest
        #[arg(value_name = "N")]
        distance: Option<Distance>,
    },
    /// Delete a route
    #[command(alias = "delete")]
    Del {
        #[arg(value_parser = prefix)]
        prefix: Ipv4Net,
    },
}

#[derive(Clone, ValueEnum)]
enum Via {
    Via,
}

#[derive(Clone, ValueEnum)]
enum DistanceWord {
    Distance,
}

/// As iproute2 reads one.
fn prefix(text: &str) -> Result<Ipv4Net, &'static str> {
    let net = if text == "default" { Ok(Ipv4Net::default()) } else { text.parse() };
    net.or_else(|_| text.parse::<Ipv4Addr>().map(Ipv4Net::from))
        .or(Err("expected an IPv4 prefix such as 192.0.2.0/24"))
}

fn main() -> ExitCode {
    match Arguments::parse().run() {
        Ok(()) => ExitCode::SUCCESS,
        // Whoever reads has seen enough, as `head` does.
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

impl Arguments {
    fn run(&self) -> Result<()> {
        match &self.command {
            Command::Show(Show::Routes { address }) => {
                self.show(Request::ShowRoutes { address: *address }, table::routes)
            }
            Command::Show(Show::Neighbors) => self.show(Request::ShowNeighbors, table::neighbors),
            Command::Show(Show::Hosts) => self.show(Request::ShowHosts, table::hosts),
            Command::Show(Show::Hrt) => self.show(Request::ShowHrt, table::hrt),
            Command::Show(Show::Drt) => self.show(Request::ShowDrt, table::drt),
            Command::Show(Show::Ports) => self.show(Request::ShowPorts, table::ports),
            Command::Show(Show::Drops) => {
                self.show::<BTreeMap<_, _>>(Request::ShowDrops, table::drops)
            }
            Command::Route(Route::Add { prefix, neighbors, distance, .. }) => {
                let via = neighbors.split(',').map(String::from).collect();
                client::ask(
                    &self.socket,
                    &Request::RouteAdd { prefix: *prefix, via, distance: *distance },
                )
            }
            Command::Route(Route::Del { prefix }) => {
                client::ask(&self.socket, &Request::RouteDel { prefix: *prefix })
            }
        }
    }

    fn show<T: Serialize + DeserializeOwned>(
        &self,
        request: Request,
        table: fn(T, &mut dyn Write) -> io::Result<()>,
    ) -> Result<()> {
        let rows: T = client::ask(&self.socket, &request)?;
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer(&mut out, &rows).map_err(io::Error::from)?;
            writeln!(out)?;
            return Ok(out.flush()?);
        }
        let mut aligned = tabwriter::TabWriter::new(out);
        table(rows, &mut aligned)?;
        Ok(aligned.flush()?)
    }
}
