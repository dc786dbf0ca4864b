//! What the control plane needs to move an address from one station to another.

use std::net::IpAddr;

use wire::{Mac, ip};

pub use crate::reports::Conflict;
use crate::{family::scoped, ids::Station, router::Router, tables::bindings::Bindings};

impl Conflict {
    fn binding(self, router: &Router) -> (&Bindings, u128, Station) {
        let bindings = &router.tables.plane(self.address).bindings;
        (bindings, scoped(ip::bits(self.address), self.port), Station::new(self.port, self.holder))
    }

    /// Returns the frame that asks `station` whether it has the address.
    pub fn probe(self, router: &Router, station: Mac) -> Vec<u8> {
        let (guard, mut probe) = (&lockfree::pin(), Vec::new());
        let port = &router.tables.policy.get(guard).ports[self.port.index()];
        port.ask_for_mac(self.address, Some(station), |frame| probe.extend(frame));
        probe
    }

    pub fn mark_probed(self, router: &Router) {
        let (bindings, address, holder) = self.binding(router);
        bindings.mark_probed(address, holder);
    }

    /// Says whether the holder has been heard since it was last [marked](Self::mark_probed). Returns `None` if it no
    /// longer has the address, or has it by configuration.
    pub fn has_holder_answered(self, router: &Router) -> Option<bool> {
        let (bindings, address, holder) = self.binding(router);
        bindings.is_probed(address, holder).map(|is_probed| !is_probed)
    }

    pub fn is_configured(self, router: &Router) -> bool {
        let (bindings, address, _) = self.binding(router);
        bindings.peek(address).is_some_and(|it| it.stamp == crate::clock::PERMANENT)
    }

    /// Ends the holder's binding, so that the next station to use the address gets it.
    pub fn evict(self, router: &Router) {
        let (bindings, address, holder) = self.binding(router);
        let _guard = lockfree::pin();
        bindings.retire_if(address, |station| station == holder);
    }
}

impl Router {
    #[doc(hidden)]
    pub fn take_conflict(&self) -> Option<Conflict> {
        self.tables.counters.iter().find_map(|counters| counters.conflicts.pop())
    }

    /// Ends the learnt bindings of an address, of which a link-local one may have one on each port. Returns how many.
    #[doc(hidden)]
    pub fn clear_host(&self, address: IpAddr) -> usize {
        let guard = &lockfree::pin();
        let bindings = &self.tables.plane(address).bindings;
        let ports = self.tables.policy.get(guard).ports.iter();
        ports
            .filter(|port| bindings.retire_if(scoped(ip::bits(address), port.id), |_| true))
            .count()
    }
}
