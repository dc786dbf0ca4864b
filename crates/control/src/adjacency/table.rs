//! Brings neighbours up and takes them down, and tells the packet path.

use std::{mem, net::IpAddr};

use forward::{NeighborId, PortId, settings::MAX_NEIGHBORS};

use super::{
    neighbors::{Adjacency, DownReason, Neighbors},
    renewal::Renewal,
};
use crate::{
    action::{Action, Event, Update},
    config::Config,
    transport::Station,
};

pub struct Adjacencies {
    pub(super) neighbors: Neighbors,
    pub(super) renewal: Option<Renewal>,
    port_names: Vec<String>,
    actions: Vec<Action>,
    pub(super) merges: Vec<Action>,
    /// Readers and the saved state have yet to hear of a change.
    has_changed: bool,
    pub(super) routes_are_stale: bool,
}

impl Adjacencies {
    pub fn new(config: &Config, neighbors: Neighbors, renewal: Option<Renewal>) -> Self {
        let mut adjacencies = Self {
            neighbors,
            renewal,
            port_names: config.ports.iter().map(|port| port.name.clone()).collect(),
            actions: Vec::new(),
            merges: Vec::new(),
            has_changed: false,
            routes_are_stale: false,
        };
        adjacencies.follow_renewal();
        adjacencies
    }

    pub fn neighbors(&self) -> &Neighbors {
        &self.neighbors
    }

    pub fn take_actions(&mut self) -> Vec<Action> {
        if mem::take(&mut self.has_changed) {
            self.actions.extend([Action::NeighborsChanged, Action::Save]);
        }
        // Whoever mends routes reads the copy of the neighbours, so these come after the new one.
        self.actions.append(&mut self.merges);
        if mem::take(&mut self.routes_are_stale) {
            self.actions.push(Action::ResolveRoutesAgain);
        }
        mem::take(&mut self.actions)
    }

    /// Returns the neighbour at an address. One that has not been heard from is added, and starts out down.
    pub fn resolve(&mut self, port: PortId, address: IpAddr) -> Result<NeighborId, String> {
        if let Some(known) = self.neighbors.at_address(port, address) {
            return Ok(known);
        }
        if self.neighbors.free_places() == 0 {
            return Err(format!(
                "there is room for only {MAX_NEIGHBORS} neighbours, and {address} would be one more"
            ));
        }
        // Readers must know of it, but there is nothing to save.
        self.actions.push(Action::NeighborsChanged);
        Ok(self.neighbors.push(Adjacency::never_heard(port, Some(address))))
    }

    /// Frees the place of a neighbour that is down, and that nothing but the HRT refers to.
    pub fn free(&mut self, id: NeighborId) {
        if self.neighbors[id].link.is_some() {
            self.actions.push(Action::Update(Update::Forget(id)));
        }
        self.actions.push(Action::Update(Update::Vacate(id)));
        let old = self.edit(id);
        *old = Adjacency { is_free: true, ..Adjacency::never_heard(old.port, None) };
    }

    /// Ends all that the HRT has with a neighbour. One that hellos have found is down until its next hello.
    pub fn clear(&mut self, id: NeighborId) {
        let before = self.neighbors[id].down.clone().filter(|why| *why != DownReason::Unconfirmed);
        self.forget(id, DownReason::Cleared);
        if self.neighbors[id].is_static || before.is_some() {
            self.set_state(id, before);
        }
    }

    /// Ends all that the HRT has with a neighbour that has new names. It is then up or down as it was before.
    pub fn forget_after_restart(&mut self, id: NeighborId) {
        let before = self.neighbors[id].down.clone().filter(|why| *why != DownReason::Unconfirmed);
        self.forget(id, DownReason::Restarted);
        self.set_state(id, before);
    }

    /// Holds all neighbours down until they confirm that they have forgotten our names.
    pub fn begin_renewal(&mut self, until: u32) {
        self.renewal = Some(Renewal::new(until));
        self.has_changed = true;
        self.follow_renewal();
    }

    pub fn is_renewing(&self) -> bool {
        self.renewal.is_some()
    }

    pub fn end_renewal_if_over(&mut self, second: u32) {
        if self.renewal.take_if(|renewal| second > renewal.until).is_some() {
            self.follow_renewal();
        }
    }

    /// Returns the neighbours that are down only because they have not confirmed.
    pub fn unconfirmed(&self) -> impl Iterator<Item = Station> {
        let unconfirmed =
            self.neighbors.0.iter().filter(|it| it.down == Some(DownReason::Unconfirmed));
        unconfirmed.filter_map(Adjacency::station)
    }

    pub fn confirm(&mut self, station: Station) {
        if let Some(renewal) = &mut self.renewal
            && renewal.awaits(station)
            && self.neighbors.at_station(station).is_some()
        {
            renewal.confirmed.push(station);
            self.has_changed = true;
            self.follow_renewal();
        }
    }

    pub(super) fn edit(&mut self, id: NeighborId) -> &mut Adjacency {
        self.has_changed = true;
        &mut self.neighbors.0[id.index()]
    }

    /// Takes a neighbour down, and ends all that the HRT has with it.
    pub(super) fn forget(&mut self, id: NeighborId, why: DownReason) {
        self.set_state(id, Some(why));
        self.actions.push(Action::Update(Update::Forget(id)));
        self.has_changed = true;
    }

    /// With `None` the neighbour comes up, unless it has yet to confirm a renewal.
    pub(super) fn set_state(&mut self, id: NeighborId, down: Option<DownReason>) {
        if self.record_state(id, down) {
            self.publish();
        }
    }

    /// Holds down or lets up each neighbour that is down for no other reason.
    fn follow_renewal(&mut self) {
        for id in (0..self.neighbors.0.len() as u8).map(NeighborId) {
            if matches!(self.neighbors[id].down, None | Some(DownReason::Unconfirmed)) {
                self.record_state(id, None);
            }
        }
        self.publish();
    }

    /// A neighbour with no other reason to be down may still have to confirm a renewal.
    pub(super) fn with_renewal(
        &self,
        id: NeighborId,
        down: Option<DownReason>,
    ) -> Option<DownReason> {
        let is_unconfirmed = (self.renewal.as_ref().zip(self.neighbors[id].station()))
            .is_some_and(|(renewal, station)| renewal.awaits(station));
        down.or(is_unconfirmed.then_some(DownReason::Unconfirmed))
    }

    /// Returns whether the state has changed.
    fn record_state(&mut self, id: NeighborId, down: Option<DownReason>) -> bool {
        let down = self.with_renewal(id, down);
        let adjacency = &self.neighbors[id];
        if adjacency.down == down {
            return false;
        }
        let neighbor = adjacency.name.clone();
        let port = self.port_names[adjacency.port.index()].clone();
        self.actions.push(Action::Log(match &down {
            None => Event::NeighborUp { neighbor, port },
            Some(reason) => Event::NeighborDown { neighbor, port, reason: reason.to_string() },
        }));
        self.edit(id).down = down;
        true
    }

    fn publish(&mut self) {
        let links = self.neighbors.0.iter().map(|it| it.link.clone().filter(|_| it.is_up()));
        self.actions.push(Action::Update(Update::Neighbors(links.collect())));
    }
}
