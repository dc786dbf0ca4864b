//! State shared by the threads that serve the operator: the RIB, the top talkers, and the handle to
//! the control plane.

use std::sync::{
    Arc, Mutex, MutexGuard, PoisonError,
    atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed},
};

use api::{Config, counters::StatsReply};
use arc_swap::{ArcSwap, ArcSwapOption};
use control::SPARE_PLACES;
use forward::{NeighborId, PortId, Settings};

use crate::{
    control_plane::ControlHandle, rib::Rib, shared::Shared, talkers::Talkers, warnings::Warnings,
};

/// The workers, the TAP thread and the control thread never wait for a lock in here.
pub struct Runtime {
    /// This is the configuration from the start, so it is right only for the keys that a reload
    /// cannot change.
    pub config: Arc<Config>,
    /// These settings have the addresses that are in force.
    pub settings: ArcSwap<Settings>,
    /// It is set until the main thread has given the TAPs the addresses in `settings`.
    pub are_taps_stale: AtomicBool,
    /// It is set until the main thread has given Linux the routes from the file and from `pearctl`.
    pub are_own_routes_stale: AtomicBool,
    /// The configured name, or else the host's.
    pub name: String,
    pub shared: Arc<Shared>,
    pub control: ControlHandle,
    pub reload_has_failed: AtomicBool,
    /// How many routes are from `pearctl`. The state is saved without a wait for the RIB.
    pub added_routes: AtomicUsize,
    /// The counts at the last `pearctl clear counters`.
    pub cleared: ArcSwapOption<StatsReply>,
    pub rib: Mutex<Rib>,
    pub talkers: Mutex<Talkers>,
    pub warnings: Warnings,
}

impl Runtime {
    pub fn rib(&self) -> MutexGuard<'_, Rib> {
        self.rib.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It is called when the routes from the file or from `pearctl` may have changed.
    pub fn note_added_routes(&self, rib: &Rib) {
        self.are_own_routes_stale.store(true, Relaxed);
        if self.added_routes.swap(rib.added_routes(), Relaxed) != rib.added_routes() {
            self.control.ask_for_saving();
        }
    }

    /// Frees the places of neighbours that have gone, if few are left. Returns whether any is free.
    ///
    /// The caller is the thread that mirrors the kernel's routes, if there is one, since that has numbers in hand while it
    /// does not hold the RIB.
    pub fn free_neighbor_places(&self) -> bool {
        if self.control.neighbors().free_places() < SPARE_PLACES {
            let rib = self.rib();
            let next_hops = rib.next_hops();
            let _ = self.control.call(move |control, now| control.free_places(now, &next_hops));
        }
        self.control.neighbors().free_places() != 0
    }

    pub fn talkers(&self) -> MutexGuard<'_, Talkers> {
        self.talkers.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The tables can know a new neighbour a moment before the snapshot does. It then goes by its number.
    pub fn neighbor_name(&self, id: NeighborId) -> String {
        self.control.neighbors().get(id).map_or_else(|| format!("#{}", id.0), |it| it.name.clone())
    }

    pub fn find_port(&self, name: &str) -> Result<PortId, String> {
        let names = Vec::from_iter(self.config.ports.iter().map(|port| &*port.name));
        let at = names.iter().position(|&it| it == name);
        at.map(|at| PortId(at as u8))
            .ok_or_else(|| format!("there is no port {name:?}; the ports are {names:?}"))
    }

    pub fn shut_ports(&self) -> Vec<String> {
        let ports = (0..).map(PortId).zip(&self.config.ports);
        ports
            .filter(|&(id, _)| self.shared.shut.has(id))
            .map(|(_, port)| port.name.clone())
            .collect()
    }

    pub fn port_name(&self, port: PortId) -> String {
        self.config.ports.get(port.index()).map_or("(linux)", |port| &port.name).into()
    }
}
