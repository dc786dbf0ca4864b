//! What blocks and tracebacks need to know of the router that runs them.

use std::net::IpAddr;

use forward::{
    NeighborId, Router,
    provenance::{Flow, Names, Whom},
    settings::Faces,
    view::Life,
};

use crate::{
    adjacency::Neighbors,
    config::{Config, Peers},
    message::{Hop, Host},
    time::Now,
};

/// The neighbour that asks for a block or a traceback, or `None` for our own operator.
pub type Requester = Option<NeighborId>;

pub trait Context {
    /// Returns `None` unless `requester` is our current next hop for that traffic.
    fn flow_of_request(&self, requester: NeighborId, names: Names, server: IpAddr) -> Option<Flow>;
    fn whom(&self, flow: &Flow, whole_router: bool, requester: Requester) -> Whom;
    /// Returns our own host that sends the flow.
    fn host(&self, flow: &Flow) -> Option<Host>;
    /// Describes a neighbour for a report.
    fn hop(&self, neighbor: NeighborId) -> Hop;
    fn has_key(&self, neighbor: NeighborId) -> bool;
    fn accepts_blocks(&self, requester: NeighborId) -> bool;
    fn trusts_traceback(&self, requester: NeighborId) -> bool;
}

/// Answers from the router's real tables and configuration.
pub struct RouterContext<'a> {
    router: &'a Router,
    config: &'a Config,
    neighbors: &'a Neighbors,
    second: u32,
}

impl<'a> RouterContext<'a> {
    pub fn new(router: &'a Router, config: &'a Config, neighbors: &'a Neighbors, now: Now) -> Self {
        Self { router, config, neighbors, second: now.second }
    }

    fn is_among(&self, neighbor: NeighborId, peers: &Peers) -> bool {
        self.neighbors.get(neighbor).is_some_and(|it| peers.contains(&it.name, it.port))
    }
}

impl Context for RouterContext<'_> {
    fn flow_of_request(&self, requester: NeighborId, names: Names, server: IpAddr) -> Option<Flow> {
        self.router.flow_of_request(requester, names, server).ok()
    }

    fn whom(&self, flow: &Flow, whole_router: bool, requester: Requester) -> Whom {
        self.router.whom(flow, whole_router, requester)
    }

    fn host(&self, flow: &Flow) -> Option<Host> {
        let host = self.router.host_of(flow, self.second)?;
        // Nothing vouches for an address from outside, or from behind a server.
        let port = &self.config.settings.ports[host.port.index()];
        let is_outside = port.faces == Faces::Gateway
            || port.faces == Faces::Hosts && !port.admits(host.address);
        let less_certain = is_outside
            || self.router.hosts(self.second).any(|other| {
                other.port == host.port
                    && other.mac != host.mac
                    && !matches!(other.life, Life::Resting(_))
            });
        let port = self.config.port_name(host.port).into();
        Some(Host { port, mac: host.mac, address: host.address, less_certain })
    }

    fn hop(&self, neighbor: NeighborId) -> Hop {
        let neighbor = &self.neighbors[neighbor];
        // A route's next hop that has never been heard may be just another address of this neighbour.
        let on_port =
            self.neighbors.iter().filter(|(_, it)| it.port == neighbor.port && it.link.is_some());
        Hop { router: neighbor.name.clone(), less_certain: on_port.count() > 1 }
    }

    fn has_key(&self, neighbor: NeighborId) -> bool {
        self.config.ports[self.neighbors[neighbor].port.index()].key.is_some()
    }

    fn accepts_blocks(&self, requester: NeighborId) -> bool {
        self.is_among(requester, &self.config.accept_blocks)
    }

    fn trusts_traceback(&self, requester: NeighborId) -> bool {
        self.is_among(requester, &self.config.trust_traceback)
    }
}
