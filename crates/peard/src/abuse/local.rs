//! Answers the protocol's questions from the router's tables and configuration.

use std::{fmt, net::IpAddr};

use api::{
    abuse::{Hop, Host},
    config::Peers,
};
use forward::{
    NeighborId, PortId,
    provenance::{Flow, Names, Whom},
    settings::Faces,
    view::Life,
};

use super::protocol::{Asker, Local};
use crate::control::Control;

impl Control {
    fn port_of(&self, neighbor: NeighborId) -> PortId {
        self.adjacencies().list()[neighbor.index()].port
    }

    fn is_among(&self, neighbor: NeighborId, peers: &Peers) -> bool {
        peers.contains(&self.neighbor_name(neighbor), self.port_of(neighbor))
    }
}

impl Local for Control {
    fn flow_of_request(&self, asker: NeighborId, names: Names, server: IpAddr) -> Option<Flow> {
        self.shared.router.flow_of_request(asker, names, server).ok()
    }

    fn whom(&self, flow: &Flow, whole_router: bool, asker: Asker) -> Whom {
        self.shared.router.whom(flow, whole_router, asker)
    }

    fn host(&self, flow: &Flow) -> Option<Host> {
        let (router, now) = (&self.shared.router, self.shared.clock.seconds());
        let host = router.host_of(flow, now)?;
        // Nothing vouches for an address from outside.
        let less_certain = self.config.settings.ports[host.port.index()].faces == Faces::Gateway
            || router.hosts(now).any(|other| {
                other.port == host.port
                    && other.mac != host.mac
                    && !matches!(other.life, Life::Resting(_))
            });
        let port = self.port_name(host.port);
        Some(Host { port, mac: host.mac, address: host.address, less_certain })
    }

    fn hop(&self, neighbor: NeighborId) -> Hop {
        let port = self.port_of(neighbor);
        // A route's next hop that has never been heard may be just another address of this neighbour.
        let on_port = (self.adjacencies().list().iter())
            .filter(|other| other.port == port && other.link.is_some())
            .count();
        Hop { router: self.neighbor_name(neighbor), less_certain: on_port > 1 }
    }

    fn has_key(&self, neighbor: NeighborId) -> bool {
        self.latest().ports[self.port_of(neighbor).index()].key.is_some()
    }

    fn accepts_blocks(&self, asker: NeighborId) -> bool {
        self.is_among(asker, &self.latest().abuse.accept_blocks)
    }

    fn trusts(&self, asker: NeighborId) -> bool {
        self.is_among(asker, &self.latest().abuse.trust_traceback)
    }

    fn audit(&self, line: fmt::Arguments) {
        log::info!(target: "audit", "{line}");
    }
}
