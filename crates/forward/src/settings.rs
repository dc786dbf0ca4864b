//! What a router is made from. `docs/configuration.md` explains the values, and `api` checks them.

use std::{net::Ipv4Addr, ops::RangeInclusive};

use ipnet::Ipv4Net;
use wire::Mac;

use crate::{Kernels, PortId};

/// The one that faces Linux aside.
pub const MAX_PORTS: usize = 63;
pub const MAX_NEIGHBORS: usize = 192;
pub const MAX_SHARDS: usize = 64;
pub const MAX_ROUTES: usize = 4_000_000;
/// Of pairs of next hops and distance.
pub const MAX_DISTINCT_ROUTES: usize = 32_000;
pub const MAX_NEXT_HOPS: usize = 32;
pub const MAX_DRT: u32 = 1 << 24;
/// Of the scope too.
pub const INTERVAL_LENGTHS: RangeInclusive<u8> = 8..=30;
/// RFC 7600 reserves it for errors from a router that has no address to give.
pub(crate) const NO_ADDRESS: Ipv4Addr = Ipv4Addr::new(192, 0, 0, 8);
pub const MTUS: RangeInclusive<u16> = 576..=9000;

#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    pub interval: Ipv4Net,
    pub scope: Ipv4Net,
    /// The router's loopback, and the source of errors that go back over router links.
    pub address: Option<Ipv4Addr>,
    /// Plain IP within this block is relayed as it is.
    pub loopbacks: Option<Ipv4Net>,
    /// The largest datagram that a host may send.
    pub mtu: u16,
    /// In seconds.
    pub idle_time: u32,
    pub limits: Limits,
    pub ports: Vec<Port>,
    pub neighbors: Vec<Neighbor>,
    /// Bindings that never expire.
    pub hosts: Vec<(Ipv4Addr, Mac)>,
    /// How many threads forward.
    pub shards: usize,
    pub kernels: Kernels,
    /// Every ε, origin ID and alias derives from it.
    pub secret: [u8; 16],
}

impl Settings {
    pub fn new(interval: Ipv4Net, secret: [u8; 16]) -> Self {
        Self {
            interval,
            scope: Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10),
            address: None,
            loopbacks: None,
            mtu: 1492,
            idle_time: 600,
            limits: Limits::new(interval, Limits::DEFAULT_DRT),
            ports: Vec::new(),
            neighbors: Vec::new(),
            hosts: Vec::new(),
            shards: 1,
            kernels: Kernels::best(),
            secret,
        }
    }

    pub fn linux_port(&self) -> Option<PortId> {
        self.ports.iter().position(|port| port.faces == Faces::Linux).map(|at| PortId(at as u8))
    }

    pub fn own_addresses(&self) -> impl Iterator<Item = Ipv4Addr> {
        self.ports.iter().flat_map(|port| &port.addresses).map(|own| own.addr()).chain(self.address)
    }
}

#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Limits {
    pub hosts: u32,
    pub hrt_per_neighbor: u32,
    pub drt: u32,
    pub drt_per_neighbor: u32,
    pub drt_per_router: u32,
    pub drt_per_host: u32,
}

impl Limits {
    pub const DEFAULT_DRT: u32 = 1 << 18;

    /// The defaults that go with an interval and a size of DRT.
    pub fn new(interval: Ipv4Net, drt: u32) -> Self {
        let addresses = interval.hostmask().to_bits().saturating_add(1);
        Self {
            hosts: (addresses / 2).min(1 << 16),
            hrt_per_neighbor: addresses.div_ceil(8),
            drt,
            drt_per_neighbor: drt.div_ceil(2),
            drt_per_router: drt.div_ceil(8),
            drt_per_host: drt.div_ceil(64),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Faces {
    Hosts,
    Routers,
    /// An ordinary IP network.
    Gateway,
    /// The router's own stack, which is a host with all the router's addresses and the port's own MAC.
    /// There is at most one such port.
    Linux,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Port {
    pub faces: Faces,
    pub mac: Mac,
    /// The router's own addresses, each with the length of its subnet.
    pub addresses: Vec<Ipv4Net>,
    pub mtu: u16,
    pub learn: bool,
    /// Frames a second.
    pub kernel_rate: u32,
}

impl Port {
    pub fn new(faces: Faces, mac: Mac, addresses: Vec<Ipv4Net>) -> Self {
        Self { faces, mac, addresses, mtu: 1500, learn: true, kernel_rate: 1000 }
    }

    /// Whether a host on this port may have `address`.
    pub fn admits(&self, address: Ipv4Addr) -> bool {
        let usable = |own: &Ipv4Net| {
            let reserved =
                own.prefix_len() < 31 && [own.network(), own.broadcast()].contains(&address);
            own.contains(&address) && address != own.addr() && !reserved
        };
        self.faces != Faces::Routers && self.addresses.iter().any(usable)
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Neighbor {
    pub port: PortId,
    pub mac: Mac,
    pub interval: Ipv4Net,
    /// The swap's ε. `None` derives it from the secret.
    pub epsilon: Option<u32>,
}

impl Neighbor {
    pub fn new(port: PortId, mac: Mac, interval: Ipv4Net) -> Self {
        Self { port, mac, interval, epsilon: None }
    }
}
