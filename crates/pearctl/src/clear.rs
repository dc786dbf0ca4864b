//! `pearctl clear` makes the router forget what it has learnt or counted.

use std::net::IpAddr;

use anyhow::Result;
use api::steering::Steering;
use clap::Subcommand;

use crate::Options;

/// Forget a host or a neighbour, or set the counters to zero
#[derive(Subcommand)]
pub enum Clear {
    /// End a learnt binding, and that host's connections; the next station to use the address gets it
    Host { address: IpAddr },
    /// Forget the ways back through a neighbour; one that hellos have found is down until its next hello
    #[command(alias = "neighbour")]
    Neighbor { name: String },
    /// Count anew in show ports, drops and stats, and in top and doctor; the metrics run on
    Counters,
}

impl Clear {
    pub fn run(self, options: &Options) -> Result<()> {
        let request = match self {
            Self::Host { address } => Steering::ClearHost { address },
            Self::Neighbor { name } => Steering::ClearNeighbor { name },
            Self::Counters => Steering::ClearCounters,
        };
        options.show(request, |(), _| Ok(()))
    }
}
