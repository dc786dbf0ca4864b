//! What a router is made from. `docs/configuration.md` explains the values, and `api` checks them.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::RangeInclusive,
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use wire::{Mac, label};

use crate::{
    family::{Family, Subnet},
    ids::PortId,
    simd::Kernels,
};

/// The one that faces Linux aside.
pub const MAX_PORTS: usize = 63;
pub const MAX_NEIGHBORS: usize = 192;
pub const MAX_SHARDS: usize = 64;
pub const MAX_ROUTES: usize = 4_000_000;
/// Of pairs of next hops and distance.
pub const MAX_DISTINCT_ROUTES: usize = 32_000;
pub const MAX_NEXT_HOPS: usize = 32;
pub const MAX_DRT: u32 = 1 << 24;
pub const MAX_BLOCKS: usize = 1 << 16;
/// In seconds: a connection may be idle for this long, if there is room. It is the 2 h 4 min of RFC 5382.
pub const LONGEST_IDLE: u32 = 7440;
/// In seconds: a frame that waits for a MAC or a proof has its last try after this long.
#[doc(hidden)]
pub const HOLD_TIME: u32 = 3;
/// Of the scope too.
pub const INTERVAL_LENGTHS: RangeInclusive<u8> = 8..=30;
/// One MAC may have this many learnt IPv6 bindings however short room is, and more while it is not.
pub const MAX_ADDRESSES_PER_MAC: u32 = 64;
/// The source of errors from a router that has no address to give: that of RFC 7600, and one from the
/// block that RFC 6666 keeps for discarding.
pub(crate) const NO_ADDRESSES: [IpAddr; 2] = [
    IpAddr::V4(Ipv4Addr::new(192, 0, 0, 8)),
    IpAddr::V6(Ipv6Addr::new(0x100, 0, 0, 0, 0, 0, 0, 8)),
];
pub const MTUS: RangeInclusive<u16> = 576..=9000;

#[derive(Clone)]
#[non_exhaustive]
pub struct Settings {
    pub interval: Ipv4Net,
    pub scope: Ipv4Net,
    /// A /48, which holds IPv6 aliases, clients and hop-local addresses.
    pub scope6: Ipv6Net,
    /// The router's loopback, and the source of errors that go back over router links.
    pub address: Option<Ipv4Addr>,
    pub address6: Option<Ipv6Addr>,
    /// Plain IP within this block is relayed as it is.
    pub loopbacks: Option<Ipv4Net>,
    pub loopbacks6: Option<Ipv6Net>,
    /// The largest IPv4 datagram that a host may send.
    pub mtu: u16,
    /// In seconds.
    pub idle_time: u32,
    pub limits: Limits,
    pub ports: Vec<Port>,
    pub neighbors: Vec<Neighbor>,
    /// Bindings that never expire.
    pub hosts: Vec<(IpAddr, Mac)>,
    /// How many threads forward.
    pub shards: usize,
    pub kernels: Kernels,
    /// Every ε, origin ID and alias derives from it.
    pub secret: [u8; 16],
    /// Equal-cost next hops are chosen as the first release did, which is slower. An upgrade then moves no flow.
    #[doc(hidden)]
    pub keeps_first_release_paths: bool,
    /// With fewer than [`MAX_ROUTES`], the FIB reserves less address space.
    #[doc(hidden)]
    pub most_routes: usize,
}

impl Settings {
    pub fn new(interval: Ipv4Net, secret: [u8; 16]) -> Self {
        Self {
            interval,
            scope: Ipv4Net::new_assert(Ipv4Addr::new(100, 64, 0, 0), 10),
            scope6: Ipv6Net::new_assert(
                Ipv6Addr::new(0xfd70, 0x6561, 0x7200, 0, 0, 0, 0, 0),
                label::SCOPE6_LEN,
            ),
            address: None,
            address6: None,
            loopbacks: None,
            loopbacks6: None,
            mtu: 1492,
            idle_time: 600,
            limits: Limits::new(interval, Limits::DEFAULT_DRT),
            ports: Vec::new(),
            neighbors: Vec::new(),
            hosts: Vec::new(),
            shards: 1,
            kernels: Kernels::best(),
            secret,
            keeps_first_release_paths: false,
            most_routes: MAX_ROUTES,
        }
    }

    /// In seconds: until an answer to what is forwarded now is overdue, and its names have rested.
    pub fn longest_wait(&self) -> u32 {
        2 * self.idle_time + 2
    }

    pub fn linux_port(&self) -> Option<PortId> {
        self.ports.iter().position(|port| port.faces == Faces::Linux).map(|at| PortId(at as u8))
    }

    pub fn loopback_addresses(&self) -> impl Iterator<Item = IpAddr> + use<> {
        self.address.map(IpAddr::V4).into_iter().chain(self.address6.map(IpAddr::V6))
    }

    /// Link-local ones aside.
    pub fn own_addresses(&self) -> impl Iterator<Item = IpAddr> {
        self.ports
            .iter()
            .flat_map(|port| &port.addresses)
            .map(IpNet::addr)
            .chain(self.loopback_addresses())
    }

    /// The scope of the family that `address` is of. The next three likewise go by its family alone.
    pub fn scope_of(&self, address: IpAddr) -> IpNet {
        if address.is_ipv4() { self.scope.into() } else { self.scope6.into() }
    }

    pub fn loopbacks_of(&self, address: IpAddr) -> Option<IpNet> {
        if address.is_ipv4() {
            self.loopbacks.map(IpNet::V4)
        } else {
            self.loopbacks6.map(IpNet::V6)
        }
    }

    /// The block that this router's aliases are in.
    pub fn aliases_of(&self, address: IpAddr) -> IpNet {
        let start = self.scope6.addr().to_bits() | u128::from(self.interval.addr().to_bits());
        let ipv6 = Ipv6Net::new_assert(start.into(), 96 + self.interval.prefix_len());
        if address.is_ipv4() { self.interval.into() } else { ipv6.into() }
    }

    /// The largest datagram that a host may send. IPv6 gets no label, and so has its bytes too.
    pub fn mtu_of(&self, address: IpAddr) -> u16 {
        self.mtu + if address.is_ipv4() { 0 } else { label::LEN as u16 }
    }

    pub fn is_in_scope(&self, address: IpAddr) -> bool {
        self.scope_of(address).contains(&address)
    }

    pub fn is_loopback(&self, address: IpAddr) -> bool {
        self.loopbacks_of(address).is_some_and(|block| block.contains(&address))
    }
}

/// The addresses of a subnet that no host may have: its ends, or in IPv6 the routers' anycast address.
pub fn ends_of(subnet: IpNet) -> impl Iterator<Item = IpAddr> {
    let count = match subnet {
        _ if subnet.prefix_len() + 1 >= subnet.max_prefix_len() => 0,
        IpNet::V4(_) => 2,
        IpNet::V6(_) => 1,
    };
    [subnet.network(), subnet.broadcast()].into_iter().take(count)
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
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
    pub const DEFAULT_DRT: u32 = 1 << 20;

    /// The defaults that go with an interval and a size of DRT.
    pub fn new(interval: Ipv4Net, drt: u32) -> Self {
        let addresses = interval.hostmask().to_bits().saturating_add(1);
        Self {
            hosts: (addresses / 2).min(1 << 16),
            hrt_per_neighbor: addresses.div_ceil(8),
            drt,
            drt_per_neighbor: drt,
            drt_per_router: drt,
            drt_per_host: drt,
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
    pub addresses: Vec<IpNet>,
    pub mtu: u16,
    pub learn: bool,
    /// Frames a second.
    pub kernel_rate: u32,
}

impl Port {
    pub fn new(faces: Faces, mac: Mac, addresses: Vec<IpNet>) -> Self {
        Self { faces, mac, addresses, mtu: 1500, learn: true, kernel_rate: 1000 }
    }

    /// Whether a host on this port may have `address`.
    pub fn admits(&self, address: IpAddr) -> bool {
        let usable = |&own: &IpNet| {
            own.contains(&address)
                && address != own.addr()
                && ends_of(own).all(|end| end != address)
        };
        self.faces != Faces::Routers && self.addresses.iter().any(usable)
    }

    /// Where the addresses of stations on its link are.
    pub(crate) fn subnets(&self, family: Family, id: PortId) -> Vec<Subnet> {
        let own = family.subnets(self.addresses.iter().copied());
        match (self.faces, family) {
            (Faces::Linux, _) => vec![Subnet::EVERYTHING],
            // An upstream router, or a server that is a next hop, may be known by nothing else.
            (Faces::Gateway | Faces::Hosts, Family::V6) => {
                own.chain([Subnet::link_local(id)]).collect()
            }
            _ => own.collect(),
        }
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
