//! How the bindings follow a change of the configured hosts or of a port's subnets, while traffic runs.

use std::collections::HashMap;

use super::{Binding, Bindings, OFF_LINK, by_address};
use crate::{
    clock::{Clock, PERMANENT},
    family::Family,
    ids::Station,
    ports::Port,
    settings::Faces,
    tables::{
        quota::Account,
        records::{Entry, GIVEN, Slab},
    },
};

impl Bindings {
    /// Makes sure of a binding that never expires. One that the station has learnt keeps its origin ID, and so its
    /// connections. Returns false if there is no room.
    pub fn make_permanent(
        &self,
        slab: &mut Slab,
        address: u128,
        station: Station,
        clock: Clock,
    ) -> bool {
        while let Some(entry) = self.records.find(GIVEN, by_address(address)) {
            match (Station(entry.words[0]) == station, entry.stamp() == PERMANENT) {
                (true, true) => return true,
                (true, false) if self.records.restamp(entry, PERMANENT, 0) => {
                    self.shares.total().force();
                    self.accounts(entry).for_each(Account::give_back);
                }
                (true, false) => {}
                (false, true) => self.make_learnt(entry, clock),
                (false, false) => _ = self.records.retire(entry),
            }
        }
        let is_added = self.insert(slab, address, station, (PERMANENT, 0)).is_some();
        if is_added {
            self.shares.total().force();
            self.arrivals.fetch_add(1, std::sync::atomic::Ordering::Release);
        }
        is_added
    }

    fn make_learnt(&self, entry: Entry, clock: Clock) {
        if self.records.restamp(entry, clock.now, entry.hint()) {
            self.shares.total().give_back();
            self.accounts(entry).for_each(Account::force);
        }
    }

    /// A binding stays if it is configured, or could be learnt again. Returns how many live ones have ended.
    pub fn revise(
        &self,
        family: Family,
        ports: &[Port],
        configured: &[(u128, Station)],
        clock: Clock,
    ) -> usize {
        let (configured, mut ended) = (HashMap::<_, _>::from_iter(configured.iter().copied()), 0);
        for entry in self.records.iter().filter(|entry| !entry.is_retired()) {
            let Binding { address, station, stamp, .. } = entry.into();
            if configured.get(&address) == Some(&station) {
                continue;
            }
            if stamp == PERMANENT {
                self.make_learnt(entry, clock);
            }
            let port = &ports[station.port().index()];
            let stays = !configured.contains_key(&address)
                && matches!(port.faces, Faces::Hosts | Faces::Gateway)
                && port.is_on_link(family, address) == (entry.hint() & OFF_LINK == 0)
                && port.may_learn(family, address, station);
            if !stays && self.retire_if(address, |holder| holder == station) {
                ended += usize::from(clock.is_live(stamp));
            }
        }
        ended
    }

    pub fn is_permanent(&self, address: u128, station: Station) -> bool {
        self.peek(address).is_some_and(|it| it.station == station && it.stamp == PERMANENT)
    }
}
