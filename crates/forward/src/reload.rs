//! Applies new hosts, addresses and quotas while traffic runs.

use std::sync::atomic::Ordering::Release;

use crate::{
    router::Router,
    settings::Settings,
    tables::{Policy, Withdrawn},
};

impl Router {
    /// The settings may differ from those of the start only in the hosts, the ports' addresses, and the limits that are
    /// for each neighbour, router or host. The forwarders add the new hosts, at their next sweep.
    #[doc(hidden)]
    pub fn reload(&self, settings: &Settings, now: u32) -> Withdrawn {
        let (tables, mut withdrawn) = (&*self.tables, Withdrawn::default());
        tables.hrt.shares.set_limit(settings.limits.hrt_per_neighbor);
        tables.policy.replace(Policy::new(settings, &tables.secret, tables.loss));
        // Batches that began before may still be making entries by the old rules.
        lockfree::wait_for_readers();
        let guard = &lockfree::pin();
        let policy = tables.policy.get(guard);
        for (plane, of_family) in tables.planes.iter().zip(&policy.families) {
            withdrawn.drt += plane.drt.revise(&of_family.drt);
            withdrawn.bindings += plane.bindings.revise(
                plane.family,
                &policy.ports,
                &of_family.configured,
                tables.clock(now),
            );
        }
        tables.reloads.fetch_add(1, Release);
        withdrawn
    }

    /// Returns how many of the configured hosts and of our own addresses have no binding yet.
    #[doc(hidden)]
    pub fn missing_hosts(&self) -> usize {
        let guard = &lockfree::pin();
        let families = self.tables.planes.iter().zip(&self.tables.policy.get(guard).families);
        let missing = families.flat_map(|(plane, of_family)| {
            of_family.configured.iter().filter(|it| !plane.bindings.is_permanent(it.0, it.1))
        });
        missing.count()
    }
}
