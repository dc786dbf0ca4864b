//! `pearctl route` adds and deletes routes.

use std::net::IpAddr;

use anyhow::Result;
use api::control::Request;
use clap::{Subcommand, ValueEnum};
use ipnet::IpNet;
use wire::Distance;

use crate::Options;

/// Change a route, until the router stops
#[derive(Subcommand)]
pub enum Route {
    /// Add or replace a route
    #[command(override_usage = "pearctl route add PREFIX via NEIGHBOR[,NEIGHBOR…] distance N")]
    Add {
        /// A prefix, an address, or "default" for 0.0.0.0/0
        #[arg(value_parser = prefix)]
        prefix: IpNet,
        #[arg(value_name = "via", hide = true)]
        via: Via,
        /// Names or addresses of equal-cost neighbours or servers, with commas between; or a gateway's address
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
        prefix: IpNet,
    },
}

#[derive(Clone, ValueEnum)]
pub enum Via {
    Via,
}

#[derive(Clone, ValueEnum)]
pub enum DistanceWord {
    Distance,
}

/// Parses a prefix as iproute2 does, which also takes `default` or a single address.
fn prefix(text: &str) -> Result<IpNet, &'static str> {
    let net = if text == "default" { Ok(IpNet::V4(Default::default())) } else { text.parse() };
    net.or_else(|_| text.parse::<IpAddr>().map(IpNet::from))
        .or(Err("expected a prefix such as 192.0.2.0/24 or 2001:db8::/32"))
}

impl Route {
    pub fn run(self, options: &Options) -> Result<()> {
        options.ask(&match self {
            Self::Add { prefix, neighbors, distance, .. } => {
                let via = neighbors.split(',').map(String::from).collect();
                Request::RouteAdd { prefix, via, distance }
            }
            Self::Del { prefix } => Request::RouteDel { prefix },
        })
    }
}
