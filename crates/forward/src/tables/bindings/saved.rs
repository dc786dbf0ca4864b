//! Bindings across a restart or a change of secret.

use std::collections::HashMap;

use super::{Binding, Bindings};
use crate::{
    clock::{Clock, PERMANENT},
    family::{Family, is_link_local, scoped, unscoped},
    ids::{OriginId, PortId, Station},
    journal::{Entry, Past, Unfit, action},
    ports::Port,
    settings::Faces,
    tables::{
        quota::Account,
        records::{self, Slab},
    },
};

impl Bindings {
    pub fn save(&self) -> impl Iterator<Item = Entry> {
        self.records.save()
    }

    /// A binding stays if it is configured, or could be learnt again.
    pub fn restore<'a>(
        &self,
        slabs: impl Iterator<Item = &'a mut Slab>,
        entry: &Entry,
        past: &Past,
        clock: Clock,
        (family, ports, configured): (Family, &[Port], &HashMap<u128, Station>),
    ) -> Result<(), Unfit> {
        let (former, origin) = (Station(entry.words[0]), OriginId((entry.words[1] >> 32) as u32));
        if origin.0 as usize >= self.origins || ports.is_empty() || entry.words[3] >> 32 != 0 {
            return Err(Unfit::Impossible);
        }
        let port = past.ports.get(former.port().index()).and_then(|&it| ports.get(it?.index()));
        let station = Station::new(port.map_or(PortId(0), |port| port.id), former.mac());
        let mut address = records::address(entry.words);
        if is_link_local(address) {
            address = scoped(unscoped(address), station.port());
        }
        let port = port.filter(|_| entry.action == action::PUT);
        let may_learn = |port: &Port| {
            matches!(port.faces, Faces::Hosts | Faces::Gateway)
                && port.may_learn(family, address, station)
        };
        let (stamp, stays) = match configured.get(&address) {
            Some(&holder) if port.is_some() && holder == station => (PERMANENT, true),
            holder => (entry.stamp.min(clock.now), holder.is_none() && port.is_some_and(may_learn)),
        };
        let record = (super::words(address, station, origin), Default::default());
        self.records.restore(slabs, record, stamp, !stays)?;
        if stamp != PERMANENT {
            self.accounts(address, station).for_each(Account::force);
        }
        Ok(())
    }

    /// Gives each a new origin ID, while no shard's owner runs.
    pub fn redraw(&self) {
        for entry in self.records.iter().filter(|entry| !entry.is_retired()) {
            let Binding { address, station, .. } = entry.into();
            self.records.rename(entry, self.candidates(address, station));
        }
    }
}
