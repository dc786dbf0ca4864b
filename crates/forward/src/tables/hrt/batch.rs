//! Lookups in the HRT for a whole batch. They change nothing, and leave whatever needs a change to their caller.

use lockfree::atomic::Ordering::Relaxed;

use super::{Hrt, NEAR_BITS};
use crate::{
    clock::Clock,
    fib::Action,
    ids::{Hip, Upstream},
    simd::{Column, Lanes, Mask, Vector, parts},
};

/// The entries that the answers of a batch name.
#[derive(Default)]
pub struct WaysBack {
    /// The lanes whose entry is live.
    pub live: Mask,
    /// The lanes whose entry has forwarded to the neighbour that answers.
    pub expected: Mask,
    pub upstreams: Column<Upstream>,
}

impl Hrt {
    /// Returns the lanes whose entry is up to date, and each entry's HIP. Such an entry has been used in this second. If
    /// there are `next_hops`, it has also forwarded to the lane's neighbour before, and as far.
    #[inline(always)]
    pub fn find_current<L: Lanes>(
        &self,
        lanes: Mask,
        upstreams: &Column<Upstream>,
        next_hops: Option<&Column<Action>>,
        clock: Clock,
    ) -> (Mask, Column<Hip>) {
        let mut hips = Column::<Hip>::default();
        for part in parts::<L>(lanes) {
            part.store(&mut hips, part.load(upstreams) & Upstream::MAP_MASK);
        }
        let (at_home, mut current) = self.probe::<L>(lanes, &hips, upstreams, next_hops, clock);
        // Nearly every displaced entry is the first of its chain.
        if at_home != lanes {
            for lane in lanes - at_home {
                let (index, key) = self.index_of(upstreams[lane]);
                hips[lane] = Hip(index.first(key).saturating_sub(1));
            }
            current |= self.probe::<L>(lanes - at_home, &hips, upstreams, next_hops, clock).1;
        }
        (current, hips)
    }

    /// Returns the lanes whose slot holds their entry, and those of them that are up to date.
    #[inline(always)]
    fn probe<L: Lanes>(
        &self,
        lanes: Mask,
        hips: &Column<Hip>,
        upstreams: &Column<Upstream>,
        next_hops: Option<&Column<Action>>,
        clock: Clock,
    ) -> (Mask, Mask) {
        let (mut found, mut current) = (Mask::NONE, Mask::NONE);
        for part in parts::<L>(lanes) {
            let [stamp, upstream, low, high] = part.rows(&self.slots, part.load(hips), 0);
            found |= part.lanes(upstream.equal(part.load(upstreams)));
            let mut is_current = stamp.equal(clock.now);
            if let Some(next_hops) = next_hops {
                let is_farther = next_hops.distance(part).greater(high >> 16);
                is_current &= has_bit([low, high], next_hops.target(part)) & !is_farther;
            }
            current |= part.lanes(is_current);
        }
        (lanes & found, lanes & found & current)
    }

    /// Finds the entries that answers name. Each key is the neighbour that answers, and the HIP.
    #[inline(always)]
    pub fn ways_back<L: Lanes>(
        &self,
        lanes: Mask,
        keys: &Column<Upstream>,
        clock: Clock,
    ) -> WaysBack {
        let mut found = WaysBack::default();
        for part in parts::<L>(lanes) {
            let key = part.load(keys);
            let [stamp, upstream, low, high] = part.rows(&self.slots, key & Upstream::MAP_MASK, 0);
            found.live |= part.lanes(stamp.greater(clock.oldest_live() - 1)) & lanes;
            found.expected |= part.lanes(has_bit([low, high], key >> Upstream::MAP_BITS));
            part.store(&mut found.upstreams, upstream);
        }
        for lane in found.live - found.expected {
            let is_expected = self.has_forwarded_to(keys[lane].map(), keys[lane].neighbor());
            found.expected |= Mask::when(is_expected, lane);
        }
        found
    }

    /// Returns the lanes whose entry is live, and each entry's upstream.
    #[inline(always)]
    pub fn upstreams<L: Lanes>(
        &self,
        lanes: Mask,
        hips: &Column<Hip>,
        clock: Clock,
    ) -> (Mask, Column<Upstream>) {
        let (mut live, mut upstreams) = (Mask::NONE, Column::default());
        for part in parts::<L>(lanes) {
            let [stamp, upstream, ..] = part.rows(&self.slots, part.load(hips), 0);
            live |= part.lanes(stamp.greater(clock.oldest_live() - 1));
            part.store(&mut upstreams, upstream);
        }
        (lanes & live, upstreams)
    }

    /// Returns the lanes to whose next hop our own HIP is known to have forwarded.
    #[inline(always)]
    pub fn own_hip_has_forwarded<L: Lanes>(&self, lanes: Mask, next_hops: &Column<Action>) -> Mask {
        let bits = self.slot(self.own_hip).forwarded_to.load(Relaxed);
        let halves = [(bits as u32).into(), ((bits >> 32) as u32).into()];
        let mut known = Mask::NONE;
        for part in parts::<L>(lanes) {
            known |= part.lanes(has_bit(halves, next_hops.target(part)));
        }
        lanes & known
    }
}

/// For a neighbour whose bit is not in the slot, this says no.
#[inline(always)]
fn has_bit<L: Lanes>([low, high]: [Vector<L>; 2], neighbor: Vector<L>) -> u32 {
    let high = high & (NEAR_BITS >> 32) as u32;
    ((low >> neighbor | high >> (neighbor - 32)) & 1).equal(1)
}
