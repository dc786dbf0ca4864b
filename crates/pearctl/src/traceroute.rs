//! `pearctl traceroute` lists the routers on the way to an address.

use std::{
    io::{self, Write},
    net::IpAddr,
};

use anyhow::Result;
use api::steering::{Outcome, Steering, Waypoint};
use clap::Args;

use crate::{Options, cells, table::table};

/// List the routers on the way to an address, and where and why a datagram would be dropped
///
/// It follows the path that this router's own traffic takes, and each router may decline. A host's traceroute shows
/// only two hops, because between routers the TTL holds the distance to the destination, and a relay that answered
/// would tell where it is.
#[derive(Args)]
pub struct Traceroute {
    address: IpAddr,
    /// Follow the traffic of this host of ours, which may take another of several equal-cost paths
    #[arg(long, value_name = "HOST")]
    from: Option<IpAddr>,
}

impl Traceroute {
    pub fn run(self, options: &Options) -> Result<()> {
        options.show(Steering::Traceroute { address: self.address, from: self.from }, print)
    }
}

fn print(way: Vec<Waypoint>, out: &mut dyn Write) -> io::Result<()> {
    let rows = (1..).zip(&way).map(|(hop, it): (u32, _)| {
        let distance = it.distance.map_or("-".into(), |distance| distance.to_string());
        cells![hop, it.router.as_deref().unwrap_or("*"), distance, describe(it)]
    });
    table(out, ["HOP", "ROUTER", "DISTANCE", "OUTCOME"], rows)
}

fn describe(Waypoint { outcome, reason, .. }: &Waypoint) -> String {
    match (outcome, reason.as_deref().unwrap_or("?")) {
        (Outcome::Forwards, _) => "forwards".into(),
        (Outcome::Delivers, _) => "delivers".into(),
        (Outcome::Leaves, _) => "sends it out by a gateway".into(),
        (Outcome::Drops, "client-address") => {
            "drops: client-address, as clients cannot be addressed".into()
        }
        (Outcome::Drops, "tfr") => "drops: tfr, as it is no closer than the router before".into(),
        (Outcome::Drops, reason) => format!("drops: {reason}"),
        (Outcome::Declines, _) => "declines to answer".into(),
        (Outcome::NoKey, _) => "cannot be asked, as the link to it has no key".into(),
        (Outcome::Silent, _) => "does not answer; it may run a release without traceroute".into(),
    }
}
