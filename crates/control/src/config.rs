//! What the control plane needs of a router's configuration. The crate `api` reads and checks it.

use std::{
    net::{Ipv4Addr, Ipv6Addr},
    time::Duration,
};

use forward::{PortId, Settings, settings::Neighbor};

/// It has no `Debug`, because it holds the keys and the secret.
#[derive(Clone)]
pub struct Config {
    /// Hellos and tracebacks call the router by this name.
    pub name: String,
    /// The ports' MACs must be filled in.
    pub settings: Settings,
    /// There is one for each port of the settings, but for the port that faces Linux.
    pub ports: Vec<Port>,
    pub neighbors: Vec<StaticNeighbor>,
    pub hello_interval: Duration,
    pub accept_blocks: Peers,
    pub trust_traceback: Peers,
    pub accept_traceroute: Peers,
    pub quotas: Quotas,
}

#[derive(Clone)]
pub struct Port {
    pub name: String,
    /// A port without a key sends no hellos, and carries no blocks or tracebacks.
    pub key: Option<Vec<u8>>,
}

#[derive(Clone, Debug)]
pub struct StaticNeighbor {
    pub name: String,
    pub address: Option<Ipv4Addr>,
    pub address6: Option<Ipv6Addr>,
    pub link: Neighbor,
}

#[derive(Clone, Copy, Debug)]
pub struct Quotas {
    pub blocks: usize,
    pub blocks_per_neighbor: usize,
}

/// A set of neighbours, given as pairs of a name and a port. `None` matches any.
#[derive(Clone, Debug)]
pub struct Peers(Vec<(Option<String>, Option<PortId>)>);

impl Peers {
    pub fn all() -> Self {
        Self(vec![(None, None)])
    }

    pub fn contains(&self, name: &str, port: PortId) -> bool {
        self.0.iter().any(|(its_name, its_port)| {
            its_name.as_ref().is_none_or(|it| it == name) && its_port.is_none_or(|it| it == port)
        })
    }
}

impl FromIterator<(Option<String>, Option<PortId>)> for Peers {
    fn from_iter<I: IntoIterator<Item = (Option<String>, Option<PortId>)>>(pairs: I) -> Self {
        Self(pairs.into_iter().collect())
    }
}

impl Config {
    /// Returns the name that an operator sees for a port.
    pub fn port_name(&self, port: PortId) -> &str {
        self.ports.get(port.index()).map_or("(linux)", |port| &port.name)
    }
}
