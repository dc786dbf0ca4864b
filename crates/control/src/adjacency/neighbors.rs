//! What is known of each neighbour, and the ways to look one up.

use std::{
    net::{IpAddr, Ipv6Addr},
    ops::Index,
};

use forward::{
    NeighborId, PortId,
    settings::{MAX_NEIGHBORS, Neighbor},
};

use crate::{config::StaticNeighbor, transport::Station};

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum DownReason {
    #[error("no hello has come from it")]
    NeverHeard,
    #[error("three hellos were missed")]
    Silent,
    /// Says what its hellos disagree with us on.
    #[error("{0}")]
    Mismatch(String),
    #[error("it has not confirmed that it has forgotten our former HIPs")]
    Unconfirmed,
    #[error("it has restarted")]
    Restarted,
    #[error("it has moved to {0}")]
    Moved(IpAddr),
    #[error("its port, MAC or interval has changed")]
    Changed,
    #[error("it was cleared with pearctl")]
    Cleared,
    #[error("it has left the configuration")]
    Removed,
}

#[derive(Clone, Debug)]
pub struct Adjacency {
    pub name: String,
    pub port: PortId,
    /// Its IPv4 address, or on a link without one its link-local address.
    pub address: Option<IpAddr>,
    pub address6: Option<Ipv6Addr>,
    pub is_static: bool,
    /// Its MAC and interval, as configured or last heard.
    pub link: Option<Neighbor>,
    /// It is `None` while the neighbour is up.
    pub down: Option<DownReason>,
    /// The generation whose HIPs the HRT holds under this neighbour.
    pub(super) generation: Option<u64>,
    /// Nothing refers to this place any more, so the next new neighbour takes it.
    pub(super) is_free: bool,
}

impl Adjacency {
    /// Makes one for an address that has not been heard from. Without an address it is a vacant place.
    pub(super) fn never_heard(port: PortId, address: Option<IpAddr>) -> Self {
        Self {
            name: address.map(|address| address.to_string()).unwrap_or_default(),
            port,
            address,
            address6: None,
            is_static: false,
            link: None,
            down: Some(DownReason::NeverHeard),
            generation: None,
            is_free: false,
        }
    }

    pub(super) fn configured(neighbor: &StaticNeighbor) -> Self {
        Self {
            name: neighbor.name.clone(),
            port: neighbor.link.port,
            address: neighbor.address.map(Into::into),
            address6: neighbor.address6,
            is_static: true,
            link: Some(neighbor.link.clone()),
            down: None,
            generation: None,
            is_free: false,
        }
    }

    pub fn is_up(&self) -> bool {
        self.down.is_none()
    }

    /// A place is vacant when its address has turned out to be another neighbour's.
    pub fn is_vacant(&self) -> bool {
        self.address.is_none() && self.link.is_none()
    }

    pub(crate) fn station(&self) -> Option<Station> {
        self.link.as_ref().map(|link| Station { port: link.port, mac: link.mac })
    }

    pub(super) fn has_address(&self, address: IpAddr) -> bool {
        let link_local = self.link.as_ref().map(|link| link.mac.link_local());
        [self.address, self.address6.map(IpAddr::V6), link_local.map(IpAddr::V6)]
            .contains(&Some(address))
    }
}

/// All neighbours, in the order of their numbers. A place that has been freed is used again.
#[derive(Clone, Debug, Default)]
pub struct Neighbors(pub(super) Vec<Adjacency>);

impl Neighbors {
    pub fn get(&self, id: NeighborId) -> Option<&Adjacency> {
        self.0.get(id.index())
    }

    pub fn iter(&self) -> impl Iterator<Item = (NeighborId, &Adjacency)> {
        (0..).map(NeighborId).zip(&self.0)
    }

    /// Finds the neighbour that a user means by a name or an address.
    pub fn find(&self, word: &str) -> Result<NeighborId, String> {
        let mut meant = self.iter().filter(|(_, neighbor)| {
            neighbor.name == word || word.parse().is_ok_and(|address| neighbor.has_address(address))
        });
        match (meant.next(), meant.next()) {
            (Some((id, _)), None) => Ok(id),
            (Some(_), Some(_)) => {
                Err(format!("several neighbours are called {word:?}; give the address of one"))
            }
            (None, _) => {
                let names: Vec<_> = self.0.iter().map(|neighbor| neighbor.name.as_str()).collect();
                Err(format!("there is no neighbour {word:?}; there are [{}]", names.join(", ")))
            }
        }
    }

    pub fn at_address(&self, port: PortId, address: IpAddr) -> Option<NeighborId> {
        self.position(|neighbor| neighbor.port == port && neighbor.has_address(address))
    }

    pub(crate) fn at_station(&self, station: Station) -> Option<NeighborId> {
        self.position(|neighbor| neighbor.station() == Some(station))
    }

    pub(crate) fn up_at_station(&self, station: Station) -> Option<NeighborId> {
        self.position(|neighbor| neighbor.is_up() && neighbor.station() == Some(station))
    }

    pub(super) fn position(&self, is_it: impl Fn(&Adjacency) -> bool) -> Option<NeighborId> {
        self.iter().find(|(_, neighbor)| is_it(neighbor)).map(|(id, _)| id)
    }

    pub fn free_places(&self) -> usize {
        MAX_NEIGHBORS - self.0.iter().filter(|neighbor| !neighbor.is_free).count()
    }

    /// There must be a free place.
    pub(super) fn push(&mut self, neighbor: Adjacency) -> NeighborId {
        if let Some(free) = self.position(|neighbor| neighbor.is_free) {
            self.0[free.index()] = neighbor;
            return free;
        }
        self.0.push(neighbor);
        NeighborId((self.0.len() - 1) as u8)
    }
}

impl Index<NeighborId> for Neighbors {
    type Output = Adjacency;

    fn index(&self, id: NeighborId) -> &Adjacency {
        &self.0[id.index()]
    }
}
