//! The tables that all of a router's threads share.

use std::{net::Ipv4Addr, sync::Arc};

use lpm::support::{Limbo, Published};
use wire::Mac;

use crate::{
    Forwarder, Kernels, NeighborId, PortId, Reason, Routes, Settings,
    drops::Tally,
    fib::Fib,
    forwarder::Shard,
    ids::{Interval, Station},
    kernel::Row,
    neighbors::Neighbors,
    ports::{Link, Port},
    secret::{Purpose, Secret},
    settings::{
        INTERVAL_LENGTHS, MAX_DRT, MAX_NEIGHBORS, MAX_PORTS, MAX_SHARDS, MTUS, NO_ADDRESS, Neighbor,
    },
    tables::{Clock, bindings::Bindings, drt::Drt, hrt::Hrt},
};

pub struct Router {
    pub(crate) interval: Interval,
    pub(crate) scope: Interval,
    pub(crate) address: Ipv4Addr,
    pub(crate) addresses_in_scope: Vec<u32>,
    pub(crate) loopbacks: Option<Interval>,
    pub(crate) mtu: u16,
    pub(crate) idle_time: u32,
    pub(crate) kernels: Kernels,
    pub(crate) ports: Vec<Port>,
    /// Each port's own.
    pub(crate) links: Vec<Row>,
    pub(crate) linux_port: Option<PortId>,
    pub(crate) neighbors: Published<Neighbors>,
    pub(crate) fib: Arc<Fib>,
    pub(crate) hrt: Hrt,
    pub(crate) drt: Drt,
    pub(crate) bindings: Bindings,
    /// One for each shard, and one for all other threads.
    pub(crate) tallies: Vec<Tally>,
    secret: Secret,
}

impl Router {
    /// # Panics
    /// If the settings break a limit in [`settings`](crate::settings), name a port that is not there, or
    /// have a host that no port admits or more hosts than half the interval.
    pub fn new(settings: &Settings) -> (Arc<Self>, Routes, Vec<Forwarder>) {
        assert!(
            INTERVAL_LENGTHS.contains(&settings.interval.prefix_len())
                && MTUS.contains(&settings.mtu)
        );
        assert!(settings.ports.len() <= MAX_PORTS + 1 && settings.neighbors.len() <= MAX_NEIGHBORS);
        assert!((1..=MAX_SHARDS).contains(&settings.shards) && settings.limits.drt <= MAX_DRT);
        assert!(settings.scope.prefix_len() >= *INTERVAL_LENGTHS.start());
        let secret = Secret::new(&settings.secret);
        let table = lpm::Ipv4Table::new();
        let fib = Arc::new(Fib::new(table.reader(), secret.mixer(Purpose::NextHop)));
        let router = Arc::new(Self {
            interval: settings.interval.into(),
            scope: settings.scope.into(),
            address: settings.address.unwrap_or(NO_ADDRESS),
            addresses_in_scope: settings
                .own_addresses()
                .filter(|own| settings.scope.contains(own))
                .map(u32::from)
                .collect(),
            loopbacks: settings.loopbacks.map(Interval::from),
            mtu: settings.mtu,
            idle_time: settings.idle_time,
            kernels: settings.kernels,
            ports: (0..)
                .zip(&settings.ports)
                .map(|(id, port)| Port::new(PortId(id), port))
                .collect(),
            links: (0..)
                .zip(&settings.ports)
                .map(|(id, port)| Link::from(PortId(id), port.mac).0)
                .collect(),
            linux_port: settings.linux_port(),
            neighbors: Published::new(Neighbors::new(&[], |_| Link::DOWN, secret)),
            secret,
            fib: Arc::clone(&fib),
            hrt: Hrt::new(settings, secret),
            drt: Drt::new(settings, secret),
            bindings: Bindings::new(settings, secret),
            tallies: (0..=settings.shards).map(|_| Tally::new()).collect(),
        });
        let mut shards: Vec<_> = (0..settings.shards).map(|id| Shard::new(&router, id)).collect();
        for &(address, mac) in &settings.hosts {
            let port = router
                .ports
                .iter()
                .find(|port| port.admits(address))
                .expect("a host lies in a subnet");
            let slab = &mut shards[router.bindings.owner(address.into())].bindings;
            let bound = router.bindings.configure(slab, address.into(), Station::new(port.id, mac));
            bound.expect("the interval has an origin ID for each host");
        }
        if let Some(port) = router.linux_port {
            for address in settings.own_addresses().map(u32::from) {
                // In an interval too small for all of them, the rest reach no farther than their links.
                let slab = &mut shards[router.bindings.owner(address)].bindings;
                router.bindings.configure(
                    slab,
                    address,
                    Station::new(port, router.ports[port.index()].mac),
                );
            }
        }
        router.set_neighbors(&settings.neighbors.iter().cloned().map(Some).collect::<Vec<_>>());
        let forwarders =
            shards.into_iter().map(|shard| Forwarder::new(Arc::clone(&router), shard)).collect();
        (router, Routes::new(settings, table, fib), forwarders)
    }

    /// Replaces the LIST while traffic runs. A [`NeighborId`] is a position in it, and `None` is down.
    pub fn set_neighbors(&self, neighbors: &[Option<Neighbor>]) {
        self.neighbors.replace(Neighbors::new(
            neighbors,
            |port| Link(self.links[port.index()]),
            self.secret,
        ));
    }

    /// Makes sure that no answer goes to a neighbour for a HIP that it sent so far, nor comes from it for
    /// one that we did. For a neighbour that is down, before it comes up as another or after a restart.
    pub fn forget_neighbor(&self, neighbor: NeighborId) {
        // Batches that began while it was up may still be making entries.
        let mut limbo = Limbo::default();
        limbo.retire(());
        while limbo.reclaim().next().is_none() {
            std::thread::yield_now();
        }
        self.hrt.forget(neighbor);
    }

    /// Ends the learnt binding of an address on `port`, unless it is that of `mac`, to which it now belongs.
    pub fn reassign(&self, port: PortId, address: Ipv4Addr, mac: Mac) {
        self.bindings.reassign(address.into(), Station::new(port, mac));
    }

    /// Counts a frame that a thread without a [`Forwarder`] dropped.
    pub fn count_drop(&self, reason: Reason) {
        self.tallies[self.tallies.len() - 1].add_shared(reason);
    }

    pub(crate) fn clock(&self, now: u32) -> Clock {
        Clock::new(now, self.idle_time)
    }
}
