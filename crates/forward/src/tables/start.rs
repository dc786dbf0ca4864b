//! Fills a router's tables before any thread runs: from saved state, and from the settings.

use std::collections::HashMap;

use wire::ip;

use super::{all::Tables, drt::DrtEntry, paths::Path, shard::Shard};
use crate::{
    family::Family,
    ids::Station,
    journal::{Past, Unfit, action, table},
    settings::Settings,
};

/// By family, the station of each address whose binding never expires.
type Configured = [HashMap<u128, Station>; 2];

impl Tables {
    pub fn fill(
        &self,
        shards: &mut [Shard],
        settings: &Settings,
        past: &Past,
    ) -> Result<(), Unfit> {
        let hosts = settings.hosts.iter().map(|&(address, mac)| {
            let port = self.ports.iter().find(|port| port.admits(address));
            (address, Station::new(port.expect("a host lies in a subnet").id, mac))
        });
        let own = self.linux_port.iter().flat_map(|&port| {
            let station = Station::new(port, self.ports[port.index()].mac);
            settings.own_addresses().map(move |address| (address, station))
        });
        let (hosts, mut configured) = (Vec::from_iter(hosts.chain(own)), Configured::default());
        for &(address, station) in &hosts {
            configured[Family::of(address) as usize].insert(ip::bits(address), station);
        }
        self.restore(shards, past, &configured)?;
        for (address, station) in hosts {
            let (plane, address) = (self.plane(address), ip::bits(address));
            let slab = &mut shards[plane.bindings.owner(address)].bindings[plane.family as usize];
            // In an interval too small for all our own addresses, the rest reach no farther than their links.
            if !plane.bindings.configure(slab, address, station)
                && Some(station.port()) != self.linux_port
            {
                return Err(Unfit::NoRoom);
            }
        }
        Ok(())
    }

    fn restore(
        &self,
        shards: &mut [Shard],
        past: &Past,
        configured: &Configured,
    ) -> Result<(), Unfit> {
        let clock = self.clock(past.now);
        self.senders.restore(past.entries.iter().filter(|entry| entry.table == table::SENDERS))?;
        for entry in &past.entries {
            if !matches!(entry.action, action::PUT | action::RETIRE) || entry.stamp == 0 {
                return Err(Unfit::Impossible);
            }
            let family = Family::new(entry.table % 2 == 0);
            let plane = &self.planes[family as usize];
            match table::kind(entry.table) {
                table::HRT => self.hrt.restore(
                    shards.iter_mut().map(|shard| &mut shard.hrt),
                    entry,
                    past,
                    clock,
                )?,
                table::SENDERS => {}
                table::HORIZON => self.horizon.restore(entry, clock),
                table::DRT | table::DRT_OF_VERSION_1 => {
                    let slabs = shards.iter_mut().map(|shard| &mut shard.drt[family as usize]);
                    if let Some(entry) =
                        plane.drt.restore(slabs, entry, past, &self.senders, clock)?
                    {
                        self.restore_path(entry);
                    }
                }
                table::BINDINGS => {
                    let slabs = shards.iter_mut().map(|shard| &mut shard.bindings[family as usize]);
                    let context = (family, &self.ports[..], &configured[family as usize]);
                    plane.bindings.restore(slabs, entry, past, clock, context)?
                }
                _ => return Err(Unfit::Impossible),
            }
        }
        Ok(())
    }

    /// A HIP that had no proof goes on without one. The others must be proven again.
    fn restore_path(&self, DrtEntry { flow, way_back, .. }: DrtEntry) {
        if self.senders.primary(flow.sender).is_none() && way_back != self.hrt.own_hip {
            self.hrt.paths.set(way_back, Path { sender: Some(flow.sender), ..Path::own(way_back) });
        }
    }
}
