//! Changes the static neighbours while traffic runs.
//!
//! New ones come up before the routes change, and old ones go afterwards. One that stays keeps its
//! number, and with it the HRT's entries.

use forward::{NeighborId, settings::MAX_NEIGHBORS};

use super::{
    neighbors::{Adjacency, DownReason},
    table::Adjacencies,
};
use crate::config::StaticNeighbor;

/// Says whether a new neighbour can take the number of an old one.
type Match = fn(&Adjacency, &Adjacency) -> bool;

/// The better matches come first.
const MATCHES: [Match; 3] = [
    |old, new| old.station() == new.station(),
    |old, new| old.is_static && old.name == new.name,
    |old, new| {
        let mut addresses = new.address.into_iter().chain(new.address6.map(Into::into));
        old.port == new.port && addresses.any(|address| old.has_address(address))
    },
];

impl Adjacencies {
    /// Finds a number for each of `wanted`, and brings up those that are new.
    pub fn admit(&mut self, wanted: &[StaticNeighbor]) -> Result<Vec<NeighborId>, String> {
        let wanted: Vec<_> = wanted.iter().map(Adjacency::configured).collect();
        let mut ids = vec![None; wanted.len()];
        for is_match in MATCHES {
            self.assign(&wanted, &mut ids, is_match);
        }
        // A route of the kernel's may lead to a vacant place for a moment yet, so those are a last resort.
        if !self.has_room_for(&ids) {
            self.assign(&wanted, &mut ids, |old, _| old.is_vacant() && !old.is_free);
        }
        if !self.has_room_for(&ids) {
            return Err(format!(
                "there is room for only {MAX_NEIGHBORS} neighbours, old and new together"
            ));
        }
        let admit = |(id, new): (Option<NeighborId>, Adjacency)| {
            let id =
                id.unwrap_or_else(|| self.neighbors.push(Adjacency::never_heard(new.port, None)));
            if self.neighbors[id].link.is_none() {
                self.replace(id, new);
            }
            id
        };
        Ok(ids.into_iter().zip(wanted).map(admit).collect())
    }

    /// Makes the static neighbours exactly `wanted`, under the numbers that [`admit`](Self::admit) gave.
    /// Returns those that are gone for good.
    pub fn commit(&mut self, wanted: &[StaticNeighbor], ids: &[NeighborId]) -> Vec<NeighborId> {
        let removed = self.neighbors.iter().filter(|(id, it)| it.is_static && !ids.contains(id));
        let mut removed: Vec<_> = removed.map(|(id, _)| id).collect();
        for &id in &removed {
            self.forget(id, DownReason::Removed);
            // It keeps its address, because its hellos may bring it back.
            let old = self.edit(id);
            *old = Adjacency::never_heard(old.port, old.address.or(old.address6.map(Into::into)));
        }
        for (&id, new) in ids.iter().zip(wanted) {
            self.replace(id, Adjacency::configured(new));
        }
        self.routes_are_stale = true;
        removed.retain(|&id| self.neighbors[id].is_vacant());
        removed
    }

    /// Gives each of `wanted` that has no number yet the first free one that matches.
    fn assign(&self, wanted: &[Adjacency], ids: &mut [Option<NeighborId>], is_match: Match) {
        for (at, new) in wanted.iter().enumerate() {
            let mut free = self.neighbors.iter().filter(|(id, _)| !ids.contains(&Some(*id)));
            ids[at] =
                ids[at].or_else(|| free.find(|(_, old)| is_match(old, new)).map(|(id, _)| id));
        }
    }

    fn has_room_for(&self, ids: &[Option<NeighborId>]) -> bool {
        ids.iter().filter(|id| id.is_none()).count() <= self.neighbors.free_places()
    }

    fn replace(&mut self, id: NeighborId, new: Adjacency) {
        let link = |neighbor: &Adjacency| {
            neighbor.link.as_ref().map(|link| (link.port, link.mac, link.interval))
        };
        let old = &self.neighbors[id];
        if old.link.is_some() && link(old) != link(&new) {
            self.forget(id, DownReason::Changed);
            self.edit(id).generation = None;
        }
        let old = self.edit(id);
        *old = Adjacency { down: old.down.take(), generation: old.generation, ..new };
        self.set_state(id, None);
    }
}
