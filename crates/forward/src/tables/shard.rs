//! One thread's share of the tables.

use std::sync::atomic::Ordering::{Acquire, Relaxed};

use super::{all::Tables, drt::DrtEntry, hrt::Owned, policy::Policy, records::Slab};
use crate::{clock::Clock, sampler::Sampler, secret::Purpose};

/// How many entries one call of [`Shard::sweep`] looks at in each table.
const SWEEP_BUDGET: u32 = 64;

/// The right to add and remove one shard's entries.
pub struct Shard {
    pub id: usize,
    pub hrt: Owned,
    /// These two are by family.
    pub drt: [Slab; 2],
    pub bindings: [Slab; 2],
    pub sampler: Sampler,
    /// When the next pass over the tables begins. `None` during one.
    next_sweep: Option<u32>,
    /// The count of reloads that this shard has seen.
    reloads: u32,
    /// Some of its configured hosts have found no room yet.
    lacks_hosts: bool,
}

impl Shard {
    pub fn new(tables: &Tables, id: usize) -> Self {
        Self {
            id,
            hrt: tables.hrt.owned(id),
            drt: tables.planes.each_ref().map(|plane| plane.drt.slab(id)),
            bindings: tables.planes.each_ref().map(|plane| plane.bindings.slab(id)),
            sampler: Sampler::new(tables.secret.draw(Purpose::Samples, [id as u64])),
            next_sweep: Some(0),
            reloads: 0,
            lacks_hosts: false,
        }
    }

    /// An entry was refused, and idle ones may be taking its room.
    pub fn sweep_soon(&mut self, clock: Clock) {
        // The clock is a second ahead of the time that sweeps are given.
        self.next_sweep = self.next_sweep.map(|next| next.min(clock.now));
    }

    /// Frees a few of this shard's entries that have rested. True if there is more to do at once.
    #[inline]
    pub fn sweep(&mut self, tables: &Tables, now: u32) -> bool {
        let is_due = self.next_sweep.is_none_or(|next| now >= next);
        (is_due || self.reloads != tables.reloads.load(Relaxed)) && self.continue_sweep(tables, now)
    }

    /// Only a shard can add bindings, so each adds its own part of the hosts that a reload has brought.
    fn add_configured_hosts(&mut self, tables: &Tables, policy: &Policy, clock: Clock) {
        self.lacks_hosts = false;
        for (plane, slab) in tables.planes.iter().zip(&mut self.bindings) {
            for &(address, station) in &policy.of(plane.family).configured {
                self.lacks_hosts |= plane.bindings.owner(address) == self.id
                    && !plane.bindings.make_permanent(slab, address, station, clock);
            }
        }
    }

    fn continue_sweep(&mut self, tables: &Tables, now: u32) -> bool {
        let clock = tables.clock(now);
        let guard = lockfree::pin();
        let reloads = tables.reloads.load(Acquire);
        let policy = tables.policy.get(&guard);
        if tables.is_rekeying.load(Acquire) {
            return false;
        }
        let is_reloaded = std::mem::replace(&mut self.reloads, reloads) != reloads;
        if is_reloaded || self.lacks_hosts && self.next_sweep.is_some() {
            self.add_configured_hosts(tables, policy, clock);
        }
        if self.next_sweep.is_some() {
            tables.horizon.advance(clock);
            self.hrt.begin_sweep();
            self.drt.iter_mut().chain(&mut self.bindings).for_each(Slab::begin_sweep);
        }
        let is_answered =
            |entry: DrtEntry| tables.is_answered(entry.flow.sender, entry.stamp, clock);
        let horizon = tables.requires_proofs().then_some(&tables.horizon);
        let mut done = tables.hrt.sweep(&mut self.hrt, clock, SWEEP_BUDGET);
        for ((plane, drt), bindings) in
            tables.planes.iter().zip(&mut self.drt).zip(&mut self.bindings)
        {
            let drt = (drt, &policy.of(plane.family).drt);
            done &= plane.drt.sweep(drt, (clock, SWEEP_BUDGET), &tables.senders, is_answered)
                & plane.bindings.sweep(bindings, clock, SWEEP_BUDGET, horizon);
        }
        self.next_sweep = done.then(|| now.saturating_add(tables.idle_time.div_ceil(16)));
        !done
    }
}
