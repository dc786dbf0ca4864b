//! The next hops that are no neighbours: gateways, and servers with prefixes behind them.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
};

use lockfree::{Guard, Pages, Published};
use wire::ip;

use crate::{
    family::{Family, scoped, unscoped},
    ids::PortId,
    secret::Mixer,
    settings::MAX_NEXT_HOPS,
};

#[derive(Clone, Copy)]
pub struct HostHop {
    pub port: PortId,
    /// It is [`scoped`].
    pub address: u128,
    /// It need not be that of the route.
    pub family: Family,
}

impl HostHop {
    pub fn ip(self) -> IpAddr {
        self.family.address(unscoped(self.address))
    }
}

/// The halves of an address, and one more than its port, with [`IS_V6`]. A list ends where that word is zero.
type Cell = [AtomicU64; 3];

const IS_V6: u64 = 1 << 16;

pub struct HostHops {
    /// By the route's number.
    lists: Pages<[Cell; MAX_NEXT_HOPS]>,
    /// It is set once any route has gone via servers. Until then the packet path need not look for such routes.
    has_servers: AtomicBool,
    /// The link-local addresses of servers that are next hops, in order. No others need bindings.
    link_local_servers: Published<Vec<u128>>,
    mixer: Mixer,
}

impl HostHops {
    pub fn new(numbers: usize, mixer: Mixer) -> Self {
        Self {
            lists: Pages::sparse(numbers),
            has_servers: false.into(),
            link_local_servers: Published::new(Vec::new()),
            mixer,
        }
    }

    pub(super) fn define(
        &self,
        number: u32,
        hops: impl Iterator<Item = (PortId, IpAddr)>,
        are_servers: bool,
    ) {
        let hops = hops.map(|(port, address)| {
            let family = if address.is_ipv6() { IS_V6 } else { 0 };
            let address = scoped(ip::bits(address), port);
            [(address >> 64) as u64, address as u64, family + 1 + u64::from(port.0)]
        });
        for (cell, words) in self.lists[number as usize].iter().zip(hops.chain([[0; 3]])) {
            cell.iter().zip(words).for_each(|(place, word)| place.store(word, Relaxed));
        }
        self.has_servers.fetch_or(are_servers, Relaxed);
    }

    pub(super) fn set_link_local_servers(&self, addresses: Vec<u128>) {
        self.link_local_servers.replace(addresses);
    }

    pub fn is_link_local_server(&self, address: u128, guard: &Guard) -> bool {
        self.link_local_servers.get(guard).binary_search(&address).is_ok()
    }

    #[inline(always)]
    pub fn has_servers(&self) -> bool {
        self.has_servers.load(Relaxed)
    }

    /// An attached subnet has none.
    #[inline(always)]
    pub fn of(&self, number: u32) -> impl Iterator<Item = HostHop> + Clone {
        self.lists[number as usize % self.lists.len()].iter().map_while(|[high, low, rest]| {
            let rest = rest.load(Relaxed).checked_sub(1)?;
            let (port, family) = (PortId(rest as u8), Family::new(rest & IS_V6 != 0));
            let address = u128::from(high.load(Relaxed)) << 64 | u128::from(low.load(Relaxed));
            Some(HostHop { port, address, family })
        })
    }

    /// Chooses by rendezvous hashing, so a next hop that comes or goes moves only its own clients.
    pub fn choose(&self, number: u32, client: u128, server: u128) -> Option<HostHop> {
        let flow = self.mixer.hash([client, server].map(|it| self.mixer.shorten(it)));
        self.of(number).max_by_key(|hop| self.mixer.hash([flow, self.mixer.shorten(hop.address)]))
    }
}
