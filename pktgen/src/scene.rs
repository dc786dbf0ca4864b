//! Who the tester pretends to be. All default addresses are from 198.18.0.0/15 (RFC 2544).

use std::net::Ipv4Addr;

use anyhow::{Result, ensure};
use clap::{ValueEnum, value_parser};
use ipnet::Ipv4Net;
use serde::Serialize;
use wire::Distance;

const MAX_ADDRESSES: i64 = 1 << 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    /// Unmodified hosts, which speak plain IPv4
    Hosts,
    /// A PEAR router, whose datagrams carry a label
    Neighbor,
}

#[derive(Clone, Debug, clap::Args, Serialize)]
#[command(next_help_heading = "Roles and addresses")]
pub struct Scene {
    /// What the sending port is to the router
    #[arg(long, default_value = "hosts", value_name = "ROLE")]
    pub tx_as: Role,
    /// What the receiving port is to the router
    #[arg(long, default_value = "hosts", value_name = "ROLE")]
    pub rx_as: Role,
    /// The device under test is no PEAR router, so it need not hide sources
    #[arg(long)]
    pub plain: bool,
    /// Answer each datagram, and measure the round trip
    #[arg(long)]
    pub echo: bool,
    /// The first client; as a neighbour, the first HIP and origin ID
    #[arg(long, default_value = "198.18.0.2", value_name = "ADDRESS")]
    pub source: Ipv4Addr,
    /// How many consecutive sources there are
    #[arg(long, default_value_t = 64, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_ADDRESSES))]
    pub sources: u32,
    /// The first server
    #[arg(long, default_value = "198.19.0.2", value_name = "ADDRESS")]
    pub destination: Ipv4Addr,
    /// How many consecutive destinations there are
    #[arg(long, default_value_t = 1, value_name = "N", value_parser = value_parser!(u32).range(1..=MAX_ADDRESSES))]
    pub destinations: u32,
    /// A source that the router must refuse: outside the clients' subnet and its interval
    #[arg(long, default_value = "198.19.255.254", value_name = "ADDRESS")]
    pub forged: Ipv4Addr,
    /// The distance that the sending neighbour claims
    #[arg(long, default_value = "64")]
    pub distance: Distance,
    /// The receiving neighbour's interval
    #[arg(long, default_value = "198.18.128.0/18", value_name = "PREFIX")]
    pub rx_interval: Ipv4Net,
}

/// A client and the server that it writes to.
#[derive(Clone, Copy)]
pub struct Flow {
    pub source: Ipv4Addr,
    pub destination: Ipv4Addr,
}

impl Scene {
    pub fn validate(&self) -> Result<()> {
        for (name, first, count) in [
            ("source", self.source, self.sources),
            ("destination", self.destination, self.destinations),
        ] {
            let last = first.to_bits().checked_add(count - 1).map(Ipv4Addr::from_bits);
            ensure!(
                first.octets()[0] != 0 && last.is_some_and(|last| last.octets()[0] < 224),
                "--{name} {first} with --{name}s {count} is not all unicast addresses"
            );
        }
        ensure!(!self.is_source(self.forged), "--forged {} is one of the sources", self.forged);
        Ok(())
    }

    /// Every source and every destination is in at least one.
    pub fn flows(&self) -> u32 {
        self.sources.max(self.destinations)
    }

    /// Frames take the flows in turn.
    #[inline]
    pub fn flow(&self, number: u64) -> Flow {
        let flow = (number % u64::from(self.flows())) as u32;
        let nth = |first: Ipv4Addr, count| Ipv4Addr::from_bits(first.to_bits() + flow % count);
        Flow {
            source: nth(self.source, self.sources),
            destination: nth(self.destination, self.destinations),
        }
    }

    pub fn is_source(&self, address: Ipv4Addr) -> bool {
        address.to_bits().wrapping_sub(self.source.to_bits()) < self.sources
    }

    pub fn is_destination(&self, address: Ipv4Addr) -> bool {
        address.to_bits().wrapping_sub(self.destination.to_bits()) < self.destinations
    }
}

#[cfg(test)]
impl Scene {
    pub fn from_words(words: &str) -> Self {
        #[derive(clap::Parser)]
        struct Only {
            #[command(flatten)]
            scene: Scene,
        }
        <Only as clap::Parser>::parse_from(["test"].into_iter().chain(words.split_whitespace()))
            .scene
    }
}
