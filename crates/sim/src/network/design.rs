//! What all routers and links of a network have in common, and each router's configuration.

use std::{net::Ipv4Addr, time::Duration};

use control::config::{self, Peers, Quotas, StaticNeighbor};
use forward::{
    Kernels, PortId, Settings,
    settings::{Faces, Limits, MAX_BLOCKS, MAX_PORTS, Neighbor, Port},
};
use ipnet::IpNet;

use super::hosts::{Family, Host, Intervals, SCOPE6, nth, router_mac, router_name, server_subnet};
use crate::{
    graph::Graph,
    time::{SECOND, Time},
};

const HOST_PORTS: usize = 2;
/// Beside its routes to the others, a FIB needs room for those that it is replacing.
const SPARE_ROUTES: usize = 64;

const KEY: &[u8] = b"the key of every link";

/// Says how routers know their neighbours.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Peering {
    /// Neighbours are configured, and the links have no key. So there are notices, but no hellos or
    /// blocks.
    StaticWithoutKey,
    Static,
    Hellos,
}

/// The probabilities that a control frame is lost, delayed or repeated.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct ControlFaults {
    pub lost: f64,
    pub late: f64,
    pub repeated: f64,
}

#[derive(Clone, Debug)]
pub struct Design {
    pub families: Vec<Family>,
    pub intervals: Intervals,
    /// The idle time, in seconds.
    pub idle_time: u32,
    pub limits: Limits,
    /// The number of servers at each router.
    pub servers: usize,
    /// Only routers that save their state can restart.
    pub saves_state: bool,
    pub shards: usize,
    pub kernels: Kernels,
    /// With more neighbours than this, several share a port.
    pub router_ports: usize,
    /// These two are the probabilities that a datagram is lost on a link, and that it is delayed so
    /// that later ones can overtake it.
    pub loss: f64,
    pub reordering: f64,
    pub peering: Peering,
    pub hello_interval: Time,
    pub control_faults: ControlFaults,
}

impl Design {
    /// Gives the tables and limits that `peard` has by default, on perfect links.
    pub fn new(families: Vec<Family>, intervals: Intervals) -> Self {
        let defaults = Settings::new(intervals.of(0), [0; _]);
        Self {
            families,
            intervals,
            idle_time: defaults.idle_time,
            limits: defaults.limits,
            servers: 1,
            saves_state: false,
            shards: 1,
            kernels: defaults.kernels,
            router_ports: MAX_PORTS - HOST_PORTS,
            loss: 0.0,
            reordering: 0.0,
            peering: Peering::Static,
            // Routing notices failures here, so more hellos would only cost time.
            hello_interval: 60 * SECOND,
            control_faults: ControlFaults::default(),
        }
    }

    pub fn port(&self, edge: usize) -> PortId {
        PortId((HOST_PORTS + edge % self.router_ports) as u8)
    }

    /// Returns the neighbour at the end of each of a router's edges.
    pub fn links(&self, graph: &Graph, router: usize) -> Vec<Neighbor> {
        let edges = graph.edges(router).iter().enumerate();
        edges
            .map(|(nth, edge)| {
                Neighbor::new(self.port(nth), router_mac(edge.peer), self.intervals.of(edge.peer))
            })
            .collect()
    }

    /// Every router accepts blocks and answers tracebacks.
    pub fn config(&self, graph: &Graph, router: usize, secret: [u8; 16]) -> control::Config {
        let settings = self.settings(graph, router, secret);
        let has_key =
            |port: &Port| port.faces == Faces::Routers && self.peering != Peering::StaticWithoutKey;
        let ports = settings.ports.iter().enumerate().map(|(number, port)| config::Port {
            name: format!("p{number}"),
            key: has_key(port).then(|| KEY.into()),
        });
        let neighbors =
            settings.neighbors.iter().zip(graph.edges(router)).map(|(link, edge)| StaticNeighbor {
                name: router_name(edge.peer),
                address: None,
                address6: None,
                link: link.clone(),
            });
        control::Config {
            name: router_name(router),
            ports: ports.collect(),
            neighbors: neighbors.collect(),
            settings,
            hello_interval: Duration::from_micros(self.hello_interval),
            accept_blocks: Peers::all(),
            trust_traceback: Peers::all(),
            accept_traceroute: Peers::all(),
            quotas: Quotas { blocks: MAX_BLOCKS, blocks_per_neighbor: MAX_BLOCKS / 4 },
        }
    }

    fn settings(&self, graph: &Graph, router: usize, secret: [u8; 16]) -> Settings {
        let mut settings = Settings::new(self.intervals.of(router), secret);
        let [.., high, low] = router.to_be_bytes();
        settings.address = Some(Ipv4Addr::new(198, 19, high, low));
        settings.address6 = Some([0x2001, 0xdb8, 0xffff, 0, 0, 0, 1, router as u16].into());
        settings.scope6 = SCOPE6;
        settings.idle_time = self.idle_time;
        settings.limits = self.limits;
        settings.most_routes = self.families.len() * graph.routers.len() + SPARE_ROUTES;
        settings.shards = self.shards;
        settings.kernels = self.kernels;

        let mac = router_mac(router);
        let edges = graph.edges(router);
        let for_hosts = |subnet: &dyn Fn(Family) -> IpNet| {
            let own = |subnet: IpNet| IpNet::new_assert(nth(subnet, 1), subnet.prefix_len());
            Port::new(Faces::Hosts, mac, self.families.iter().map(|&it| own(subnet(it))).collect())
        };
        let mut servers = for_hosts(&|family| server_subnet(router, family));
        servers.learn = false;
        settings.ports = vec![for_hosts(&|it| self.intervals.client_subnet(router, it)), servers];
        let ports = HOST_PORTS + edges.len().min(self.router_ports);
        settings.ports.resize(ports, Port::new(Faces::Routers, mac, Vec::new()));
        if self.peering != Peering::Hellos {
            settings.neighbors = self.links(graph, router);
        }
        for &family in &self.families {
            let servers = (0..self.servers).map(|number| Host::server(router, number, family));
            settings.hosts.extend(servers.map(|server| (server.address, server.mac)));
        }
        settings
    }
}
