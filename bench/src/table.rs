//! The routing tables, and the destinations that are drawn from them.

use std::{
    collections::{BTreeSet, HashMap},
    net::IpAddr,
    path::Path,
};

use api::{Problem, route_list};
use forward::settings::MAX_ROUTES;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use rand::prelude::*;

use crate::prefix::Prefix;

pub const NEXT_HOPS: u8 = 16;

pub struct Table<P: Prefix> {
    /// The prefixes are sorted, and each has its next hop.
    pub routes: Vec<(P, u8)>,
    pub destinations: Vec<P::Bits>,
    pub is_synthetic: bool,
    hops: HashMap<P, u8>,
}

pub struct Tables {
    pub ipv4: Table<Ipv4Net>,
    pub ipv6: Table<Ipv6Net>,
    /// These are the IPv6 destinations again, in network byte order.
    pub octets: Vec<[u8; 16]>,
}

impl Tables {
    /// A family that has no prefixes gets a table of Internet size and shape.
    pub fn new(ipv4: Vec<Ipv4Net>, ipv6: Vec<Ipv6Net>) -> Self {
        let ipv4 = Table::new(ipv4);
        let ipv6 = Table::new(ipv6);
        Self {
            octets: ipv6.destinations.iter().map(|bits| bits.to_be_bytes()).collect(),
            ipv4,
            ipv6,
        }
    }

    /// Finds the longest match by trying every length, so that the answer depends on no trie under
    /// test.
    pub fn next_hop(&self, address: IpAddr) -> Option<u8> {
        match address {
            IpAddr::V4(address) => self.ipv4.next_hop(address.into()),
            IpAddr::V6(address) => self.ipv6.next_hop(address.into()),
        }
    }

    /// Returns a destination whose next hop is `hop`.
    pub fn reached_by(&self, hop: u8, is_ipv6: bool) -> Option<IpAddr> {
        let goes = |&address: &IpAddr| self.next_hop(address) == Some(hop);
        match is_ipv6 {
            false => self.ipv4.destinations.iter().map(|&to| IpAddr::V4(to.into())).find(goes),
            true => self.octets.iter().map(|&to| to.into()).find(goes),
        }
    }

    /// Prefixes that the router would refuse are left out.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let mut ipv4 = Vec::new();
        let mut ipv6 = Vec::new();
        for prefix in BTreeSet::from_iter(route_list::prefixes(path)?) {
            match prefix {
                IpNet::V4(prefix) if !prefix.is_reserved() => ipv4.push(prefix),
                IpNet::V6(prefix) if !prefix.is_reserved() => ipv6.push(prefix),
                _ => {}
            }
        }
        match ipv4.len() + ipv6.len() {
            1..MAX_ROUTES => Ok(Self::new(ipv4, ipv6)),
            count => Err(Problem::new(
                path,
                None,
                format!("has {count} usable prefixes; give 1 to {}", MAX_ROUTES - 1),
            )),
        }
    }
}

impl<P: Prefix> Table<P> {
    fn new(given: Vec<P>) -> Self {
        let rng = &mut StdRng::seed_from_u64(2);
        let is_synthetic = given.is_empty();
        let mut prefixes =
            if is_synthetic { Vec::from_iter(testdata::generate_table()) } else { given };
        prefixes.sort_unstable();
        prefixes.dedup();
        let routes: Vec<_> =
            prefixes.iter().map(|&prefix| (prefix, rng.random_range(0..NEXT_HOPS))).collect();
        let drawn = std::iter::repeat_with(|| {
            prefixes[rng.random_range(0..prefixes.len())].random_subnet(P::BITS, rng)
        });
        let destinations =
            drawn.filter(|host| !host.is_reserved()).map(P::start).take(P::DESTINATIONS).collect();
        Self { hops: routes.iter().copied().collect(), routes, destinations, is_synthetic }
    }

    fn next_hop(&self, address: P::Bits) -> Option<u8> {
        (0..=P::BITS).rev().find_map(|len| self.hops.get(&P::around(address.into(), len))).copied()
    }
}
