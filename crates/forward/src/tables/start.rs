//! Fills a router's tables before any thread runs: from saved state, and from the settings.

use std::collections::HashMap;

use super::{all::Tables, drt::DrtEntry, paths::Path, policy::Policy, shard::Shard};
use crate::{
    family::Family,
    ids::Station,
    journal::{Past, Unfit, action, table},
};

/// By family, the station of each address whose binding never expires.
type Configured = [HashMap<u128, Station>; 2];

/// The entries that the settings or the neighbours no longer allow, and so answer no more.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[doc(hidden)]
pub struct Withdrawn {
    pub hrt: usize,
    pub drt: usize,
    pub bindings: usize,
}

impl Tables {
    pub fn fill(&self, shards: &mut [Shard], past: &Past) -> Result<Withdrawn, Unfit> {
        let guard = &lockfree::pin();
        let policy = self.policy.get(guard);
        let configured =
            policy.families.each_ref().map(|it| it.configured.iter().copied().collect());
        let withdrawn = self.restore(shards, past, (policy, &configured))?;
        for plane in &self.planes {
            for &(address, station) in &policy.of(plane.family).configured {
                let slabs =
                    shards.iter_mut().map(|shard| &mut shard.bindings[plane.family as usize]);
                // In an interval too small for all our own addresses, the rest reach no farther than their links.
                if !plane.bindings.configure(slabs, address, station)
                    && Some(station.port()) != self.linux_port
                {
                    return Err(Unfit::NoRoom);
                }
            }
        }
        Ok(withdrawn)
    }

    fn restore(
        &self,
        shards: &mut [Shard],
        past: &Past,
        (policy, configured): (&Policy, &Configured),
    ) -> Result<Withdrawn, Unfit> {
        let (clock, mut withdrawn) = (self.clock(past.now), Withdrawn::default());
        self.senders.restore(past.entries.iter().filter(|entry| entry.table == table::SENDERS))?;
        for entry in &past.entries {
            if !matches!(entry.action, action::PUT | action::RETIRE) || entry.stamp == 0 {
                return Err(Unfit::Impossible);
            }
            let family = Family::new(entry.table % 2 == 0);
            let plane = &self.planes[family as usize];
            let was_present = usize::from(entry.action == action::PUT);
            match table::kind(entry.table) {
                table::HRT => {
                    let owned = shards.iter_mut().map(|shard| &mut shard.hrt);
                    if !self.hrt.restore(owned, entry, past, clock)? {
                        withdrawn.hrt += was_present;
                    }
                }
                table::SENDERS => {}
                table::HORIZON => self.horizon.restore(entry, clock),
                table::DRT | table::DRT_OF_VERSION_1 => {
                    let slabs = shards.iter_mut().map(|shard| &mut shard.drt[family as usize]);
                    match plane.drt.restore(
                        (slabs, &policy.of(family).drt),
                        entry,
                        past,
                        &self.senders,
                        clock,
                    )? {
                        Some(entry) => self.restore_path(entry),
                        None => withdrawn.drt += was_present,
                    }
                }
                table::BINDINGS => {
                    let slabs = shards.iter_mut().map(|shard| &mut shard.bindings[family as usize]);
                    let context = (family, &policy.ports[..], &configured[family as usize]);
                    if !plane.bindings.restore(slabs, entry, past, clock, context)? {
                        withdrawn.bindings += was_present;
                    }
                }
                _ => return Err(Unfit::Impossible),
            }
        }
        Ok(withdrawn)
    }

    /// A HIP that had no proof goes on without one. The others must be proven again.
    fn restore_path(&self, DrtEntry { flow, way_back, .. }: DrtEntry) {
        if self.senders.primary(flow.sender).is_none() && way_back != self.hrt.own_hip {
            self.hrt.paths.set(way_back, Path { sender: Some(flow.sender), ..Path::own(way_back) });
        }
    }
}
