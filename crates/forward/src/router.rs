//! The tables that all of a router's threads share.

use std::sync::Arc;

use crate::{
    Forwarder, Kernels, PortId, Routes, Settings,
    drops::Tally,
    fib::Fib,
    forwarder::Shard,
    ids::{Interval, Station},
    neighbors::Neighbors,
    ports::Port,
    secret::{Purpose, Secret},
    settings::{INTERVAL_LENGTHS, MAX_DRT, MAX_NEIGHBORS, MAX_PORTS, MAX_SHARDS, MTUS},
    tables::{Clock, bindings::Bindings, drt::Drt, hrt::Hrt},
};

pub struct Router {
    pub(crate) interval: Interval,
    pub(crate) scope: Interval,
    pub(crate) address: std::net::Ipv4Addr,
    pub(crate) mtu: u16,
    pub(crate) idle_time: u32,
    pub(crate) kernels: Kernels,
    pub(crate) ports: Vec<Port>,
    pub(crate) neighbors: Neighbors,
    pub(crate) fib: Arc<Fib>,
    pub(crate) hrt: Hrt,
    pub(crate) drt: Drt,
    pub(crate) bindings: Bindings,
    /// One for each shard.
    pub(crate) tallies: Vec<Tally>,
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
        assert!(settings.ports.len() <= MAX_PORTS && settings.neighbors.len() <= MAX_NEIGHBORS);
        assert!((1..=MAX_SHARDS).contains(&settings.shards) && settings.limits.drt <= MAX_DRT);
        let secret = Secret::new(&settings.secret);
        let table = lpm::Ipv4Table::new();
        let fib = Arc::new(Fib::new(table.reader(), secret.mixer(Purpose::NextHop)));
        let router = Arc::new(Self {
            interval: settings.interval.into(),
            scope: settings.scope.into(),
            address: settings.address,
            mtu: settings.mtu,
            idle_time: settings.idle_time,
            kernels: settings.kernels,
            ports: (0..)
                .zip(&settings.ports)
                .map(|(id, port)| Port::new(PortId(id), port))
                .collect(),
            neighbors: Neighbors::new(settings, secret),
            fib: Arc::clone(&fib),
            hrt: Hrt::new(settings, secret),
            drt: Drt::new(settings, secret),
            bindings: Bindings::new(settings, secret),
            tallies: (0..settings.shards).map(|_| Tally::new()).collect(),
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
        let forwarders =
            shards.into_iter().map(|shard| Forwarder::new(Arc::clone(&router), shard)).collect();
        (router, Routes::new(settings, table, fib), forwarders)
    }

    pub(crate) fn clock(&self, now: u32) -> Clock {
        Clock::new(now, self.idle_time)
    }
}
