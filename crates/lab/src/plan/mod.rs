//! Addresses and static routes for a topology. The same topology always gives the same plan.
//!
//! Every host has a link, a port and a subnet of its own. The domain's global addresses are from
//! 198.18.0.0/15, which RFC 2544 sets aside for test networks.

mod outside;
mod routes;

use std::{fmt, net::Ipv4Addr};

use anyhow::{Result, ensure};
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};
use wire::Mac;

pub use self::routes::Route;
use crate::topology::{self, Topology};

/// As many as `peard` takes.
pub const MAX_PORTS: usize = 64;
pub(crate) const MAX_NEXT_HOPS: usize = 32;
/// Holds the routers' own addresses.
pub(crate) const LOOPBACKS: Ipv4Net = Ipv4Net::new_assert(Ipv4Addr::new(198, 19, 0, 0), 21);
const GLOBAL: Ipv4Net = Ipv4Net::new_assert(SERVER_SUBNETS, 15);

const SCOPE: Ipv4Addr = Ipv4Addr::new(100, 64, 0, 0);
/// How many /16s the scope holds.
const INTERVALS: usize = 64;
const SERVER_SUBNETS: Ipv4Addr = Ipv4Addr::new(198, 18, 0, 0);
const LINK_SUBNETS: Ipv4Addr = Ipv4Addr::new(198, 19, 128, 0);

/// Where the routers' neighbours and routes come from.
#[derive(Clone, Copy, Debug, PartialEq, clap::ValueEnum)]
pub enum Routing {
    /// The lab writes both into each router's file
    Static,
    /// Hellos find the neighbours, and BIRD the routes
    Bird,
    /// Hellos find the neighbours, and you add the routes
    Manual,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Plan {
    /// The routers, in the topology's order and so under its indices, then the hosts, then the outside.
    pub nodes: Vec<Node>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Node {
    pub name: String,
    pub address: Ipv4Addr,
    /// A host has exactly one.
    pub interfaces: Vec<Interface>,
    pub role: Role,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Router(Router),
    Client,
    Server,
    /// The Linux router beyond the gateways.
    Nat,
    /// A host beyond that.
    Outside,
}

/// What lies at the other end of a router's link.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Facing {
    Router,
    OtherAs,
    Client,
    Server,
    Gateway,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Router {
    pub interval: Ipv4Net,
    pub workers: usize,
    pub asn: u32,
    pub stub: bool,
    /// They grow with the square of the network, and a saved plan has no use for them.
    #[serde(skip)]
    pub routes: Vec<Route>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub struct Interface {
    /// `to-` and the peer's name.
    pub name: String,
    /// The node at the other end, as an index into [`Plan::nodes`].
    pub peer: usize,
    pub mac: Mac,
    pub address: Ipv4Net,
    pub peer_mac: Mac,
    pub peer_address: Ipv4Addr,
    /// What a node other than a PEAR router sends to the peer.
    pub routes: Vec<Ipv4Net>,
}

impl Plan {
    /// Fails if a router would need more ports, or a path more hops, than PEAR has.
    pub fn new(topology: &Topology) -> Result<Self> {
        let mut plan = Self { nodes: Vec::new() };
        let neighbors = topology.neighbors();
        for (index, router) in topology.routers.iter().enumerate() {
            let is_gateway = topology.outside.iter().any(|it| it.gateways.contains(&index));
            let hosts = router.clients.len() + router.servers.len();
            let ports = neighbors[index].len() + hosts + usize::from(is_gateway);
            ensure!(
                ports <= MAX_PORTS,
                "router {} has {ports} links and hosts, but a router has at most {MAX_PORTS} ports",
                router.name
            );
            let topology::Router { workers, asn, stub, .. } = *router;
            let (interval, routes) = (interval(index), Vec::new());
            let role = Role::Router(Router { interval, workers, asn, stub, routes });
            plan.add(&router.name, role, offset(LOOPBACKS.addr(), 1 + index));
        }
        for (index, link) in topology.links.iter().enumerate() {
            let subnet = offset(LINK_SUBNETS, index * 4);
            plan.join(link.ends, [offset(subnet, 1), offset(subnet, 2)], 30, &[]);
        }
        plan.add_hosts(topology);
        if let Some(outside) = &topology.outside {
            outside::add(&mut plan, outside)?;
        }
        routes::fill(&mut plan, topology)?;
        Ok(plan)
    }

    pub fn node(&self, name: &str) -> Option<&Node> {
        self.nodes.iter().find(|node| node.name == name)
    }

    pub fn routers(&self) -> impl Iterator<Item = (&Node, &Router)> {
        self.nodes.iter().filter_map(|node| Some((node, node.router()?)))
    }

    pub(crate) fn facing(&self, router: &Node, to: &Interface) -> Facing {
        match &self.nodes[to.peer].role {
            Role::Router(peer) if router.router().is_some_and(|own| own.asn == peer.asn) => {
                Facing::Router
            }
            Role::Router(_) => Facing::OtherAs,
            Role::Client => Facing::Client,
            Role::Server => Facing::Server,
            Role::Nat | Role::Outside => Facing::Gateway,
        }
    }

    fn add_hosts(&mut self, topology: &Topology) {
        let (mut servers, default) = (0, &[Ipv4Net::default()]);
        for (index, router) in topology.routers.iter().enumerate() {
            for (nth, name) in router.clients.iter().enumerate() {
                let subnet = offset(interval(index).addr(), nth << 8);
                // Clients differ in address even where their routers share an interval.
                let address = offset(subnet, 2 + index / INTERVALS);
                let client = self.add(name, Role::Client, address);
                self.join([index, client], [offset(subnet, 1), address], 24, default);
            }
            for name in &router.servers {
                let subnet = offset(SERVER_SUBNETS, servers * 16);
                let server = self.add(name, Role::Server, offset(subnet, 2));
                self.join([index, server], [offset(subnet, 1), offset(subnet, 2)], 28, default);
                servers += 1;
            }
        }
    }

    fn add(&mut self, name: &str, role: Role, address: Ipv4Addr) -> usize {
        self.nodes.push(Node { name: name.into(), address, interfaces: Vec::new(), role });
        self.nodes.len() - 1
    }

    /// The second end gets `routes` by the first.
    fn join(
        &mut self,
        ends: [usize; 2],
        addresses: [Ipv4Addr; 2],
        prefix_len: u8,
        routes: &[Ipv4Net],
    ) {
        for (near, far, routes) in [(0, 1, &[][..]), (1, 0, routes)] {
            let interface = Interface {
                name: format!("to-{}", self.nodes[ends[far]].name),
                peer: ends[far],
                mac: mac(ends[near], ends[far]),
                address: Ipv4Net::new_assert(addresses[near], prefix_len),
                peer_mac: mac(ends[far], ends[near]),
                peer_address: addresses[far],
                routes: routes.into(),
            };
            self.nodes[ends[near]].interfaces.push(interface);
        }
    }
}

impl Node {
    pub fn router(&self) -> Option<&Router> {
        match &self.role {
            Role::Router(router) => Some(router),
            _ => None,
        }
    }

    pub fn interface_to(&self, peer: &str) -> Option<&Interface> {
        self.interfaces.iter().find(|interface| interface.name.strip_prefix("to-") == Some(peer))
    }
}

impl fmt::Display for Role {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.pad(match self {
            Self::Router(_) => "router",
            Self::Client => "client",
            Self::Server => "server",
            Self::Nat => "nat",
            Self::Outside => "outside",
        })
    }
}

/// Routers may share an interval because no two of them share a server's subnet.
fn interval(router: usize) -> Ipv4Net {
    Ipv4Net::new_assert(offset(SCOPE, (router % INTERVALS) << 16), 16)
}

fn offset(base: Ipv4Addr, by: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(base.to_bits() + by as u32)
}

fn mac(node: usize, peer: usize) -> Mac {
    let ([a, b], [c, d]) = ((node as u16).to_be_bytes(), (peer as u16).to_be_bytes());
    Mac([0x02, 0xea, a, b, c, d])
}
