//! One thread's share of the tables.

use std::sync::atomic::Ordering::Acquire;

use super::{all::Tables, drt::DrtEntry, hrt::Owned, records::Slab};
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
        self.next_sweep.is_none_or(|next| now >= next) && self.continue_sweep(tables, now)
    }

    fn continue_sweep(&mut self, tables: &Tables, now: u32) -> bool {
        let clock = tables.clock(now);
        let _guard = lockfree::pin();
        if tables.is_rekeying.load(Acquire) {
            return false;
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
            done &= plane.drt.sweep(drt, (clock, SWEEP_BUDGET), &tables.senders, is_answered)
                & plane.bindings.sweep(bindings, clock, SWEEP_BUDGET, horizon);
        }
        self.next_sweep = done.then(|| now.saturating_add(tables.idle_time.div_ceil(16)));
        !done
    }
}
