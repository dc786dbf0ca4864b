//! The neighbours: those configured, those heard, and those that routes lead to.
//!
//! One that is found by hellos is known by its port and address, and keeps its [`NeighborId`] while it is
//! down. So routes never have to be resolved again.

use std::{net::Ipv4Addr, sync::Arc};

use api::Config;
use forward::{
    NeighborId, PortId, Router,
    settings::{MAX_NEIGHBORS, Neighbor},
};

pub struct Adjacency {
    pub name: String,
    pub port: PortId,
    pub address: Option<Ipv4Addr>,
    pub is_static: bool,
    /// As last heard.
    pub link: Option<Neighbor>,
    /// Why it is down.
    pub trouble: Option<String>,
    /// Whose HIPs the HRT holds under this neighbour.
    generation: Option<u64>,
}

/// What a hello says, once it is known to be genuine and fresh.
#[derive(Debug)]
pub struct Announcement {
    pub name: String,
    pub address: Ipv4Addr,
    pub link: Neighbor,
    pub generation: u64,
    /// Why it cannot be a neighbour.
    pub mismatch: Option<String>,
}

pub struct Adjacencies {
    list: Vec<Adjacency>,
    router: Arc<Router>,
    port_names: Vec<String>,
}

impl Adjacencies {
    pub fn new(config: &Config, router: Arc<Router>) -> Self {
        let list = config.neighbors.iter().zip(&config.settings.neighbors).map(|(named, link)| {
            Adjacency {
                name: named.name.clone(),
                port: link.port,
                address: named.address,
                is_static: true,
                link: Some(link.clone()),
                trouble: None,
                generation: None,
            }
        });
        Self {
            list: list.collect(),
            router,
            port_names: config.ports.iter().map(|port| port.name.clone()).collect(),
        }
    }

    pub fn list(&self) -> &[Adjacency] {
        &self.list
    }

    /// The neighbour that a user means by a name or an address.
    pub fn find(&self, word: &str) -> Result<NeighborId, String> {
        let is_meant = |neighbor: &Adjacency| {
            neighbor.name == word || neighbor.address.is_some_and(|own| word.parse() == Ok(own))
        };
        let meant: Vec<_> =
            (0..).zip(&self.list).filter(|(_, neighbor)| is_meant(neighbor)).collect();
        let names: Vec<_> = self.list.iter().map(|neighbor| neighbor.name.as_str()).collect();
        match meant[..] {
            [(id, _)] => Ok(NeighborId(id)),
            [] => Err(format!("there is no neighbour {word:?}; there are [{}]", names.join(", "))),
            _ => Err(format!("several neighbours are called {word:?}; give the address of one")),
        }
    }

    /// The neighbour at an address. One that has not been heard from starts out down.
    pub fn at(&mut self, port: PortId, address: Ipv4Addr) -> Result<NeighborId, String> {
        let known = self
            .list
            .iter()
            .position(|neighbor| (neighbor.port, neighbor.address) == (port, Some(address)));
        let id = known.unwrap_or(self.list.len());
        if id == MAX_NEIGHBORS {
            return Err(format!(
                "there is room for only {MAX_NEIGHBORS} neighbours, and {address} would be one more"
            ));
        }
        if known.is_none() {
            let (name, trouble) = (address.to_string(), Some("no hello has come from it".into()));
            self.list.push(Adjacency {
                name,
                port,
                address: Some(address),
                is_static: false,
                link: None,
                trouble,
                generation: None,
            });
        }
        Ok(NeighborId(id as u8))
    }

    pub fn hear(&mut self, heard: Announcement) -> Result<(), String> {
        let Announcement { name, address, link, generation, mismatch } = heard;
        let has_mac = |neighbor: &Adjacency| {
            neighbor.link.as_ref().is_some_and(|own| (own.port, own.mac) == (link.port, link.mac))
        };
        if self.list.iter().any(|neighbor| neighbor.is_static && has_mac(neighbor)) {
            return Ok(());
        }
        if let Some(former) =
            self.list.iter().position(|other| has_mac(other) && other.address != Some(address))
        {
            self.set_trouble(former, Some(format!("it has moved to {address}")));
            let former = &mut self.list[former];
            (former.name, former.link) =
                (former.address.map(|own| own.to_string()).unwrap_or_default(), None);
        }
        let id = self.at(link.port, address)?;
        let neighbor = &self.list[id.index()];
        if neighbor.trouble.is_none() && !has_mac(neighbor) {
            return Err(format!(
                "{} says that it is {address}, which is neighbor {:?}",
                link.mac, neighbor.name
            ));
        }
        // Between restarts, nothing that a router announces changes.
        if neighbor.generation == Some(generation) && neighbor.trouble == mismatch {
            return Ok(());
        }
        if self.list[id.index()].generation.replace(generation).is_some_and(|old| old != generation)
        {
            self.set_trouble(id.index(), Some("it has restarted".into()));
            self.router.forget_neighbor(id);
        }
        let neighbor = &mut self.list[id.index()];
        (neighbor.name, neighbor.link) = (name, Some(link));
        self.set_trouble(id.index(), mismatch);
        Ok(())
    }

    pub fn fall_silent(&mut self, port: PortId, mac: wire::Mac) {
        let is_it = |neighbor: &Adjacency| {
            !neighbor.is_static
                && neighbor.port == port
                && neighbor.link.as_ref().is_some_and(|link| link.mac == mac)
        };
        if let Some(at) = self.list.iter().position(is_it) {
            self.set_trouble(at, Some("three hellos were missed".into()));
        }
    }

    fn set_trouble(&mut self, at: usize, trouble: Option<String>) {
        let neighbor = &mut self.list[at];
        if neighbor.trouble == trouble {
            return;
        }
        let (name, port) = (&neighbor.name, &self.port_names[neighbor.port.index()]);
        match &trouble {
            None => log::info!("neighbor {name:?} on port {port:?} is up"),
            Some(trouble) => log::warn!("neighbor {name:?} on port {port:?} is down: {trouble}"),
        }
        neighbor.trouble = trouble;
        let up = self
            .list
            .iter()
            .map(|neighbor| neighbor.link.clone().filter(|_| neighbor.trouble.is_none()));
        self.router.set_neighbors(&up.collect::<Vec<_>>());
    }
}
