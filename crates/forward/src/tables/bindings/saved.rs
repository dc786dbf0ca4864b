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
        records::{self, Remarks, Slab},
    },
};

impl Bindings {
    pub fn save(&self) -> impl Iterator<Item = Entry> {
        self.records.save()
    }

    /// A binding stays if it is configured, or could be learnt again. Returns whether it does.
    pub fn restore<'a>(
        &self,
        slabs: impl Iterator<Item = &'a mut Slab>,
        entry: &Entry,
        past: &Past,
        clock: Clock,
        (family, ports, configured): (Family, &[Port], &HashMap<u128, Station>),
    ) -> Result<bool, Unfit> {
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
            // A host whose subnet has gone does not become one behind a server.
            let has_kept_its_kind =
                port.is_on_link(family, address) == (entry.names[1] & super::OFF_LINK == 0);
            (port.faces == Faces::Gateway || port.faces == Faces::Hosts && has_kept_its_kind)
                && port.may_learn(family, address, station)
        };
        let (stamp, stays) = match configured.get(&address) {
            Some(&holder) if port.is_some() && holder == station => (PERMANENT, true),
            holder => (entry.stamp.min(clock.now), holder.is_none() && port.is_some_and(may_learn)),
        };
        let is_on_link = ports[station.port().index()].is_on_link(family, address);
        let remarks = Remarks { tag: 0, hint: super::hint(is_on_link) };
        let record = (super::words(address, station, origin), remarks);
        let stays = self.records.restore(slabs, record, stamp, !stays)?;
        if stamp != PERMANENT {
            self.shares.of_learnt(station, is_on_link).for_each(Account::force);
        }
        Ok(stays)
    }

    /// Gives each a new origin ID, while no shard's owner runs.
    pub fn redraw(&self) {
        for entry in self.records.iter().filter(|entry| !entry.is_retired()) {
            let Binding { address, station, .. } = entry.into();
            self.records.rename(entry, self.candidates(address, station));
        }
    }
}
