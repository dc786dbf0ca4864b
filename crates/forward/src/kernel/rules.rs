//! The paper's rules that need no table.

use super::{
    Batch, Lanes, Mask,
    lanes::{Vector, parts},
};
use crate::ids::{Interval, Upstream};

/// Eq. 1, `y = start(k) + ((x - start(i) + ε) mod size)`, for an `offset` of `x - start(i)` and a `key`
/// of `start(k) + ε`. Intervals are aligned, so `mask` does the modulo.
#[inline(always)]
pub fn swap<L: Lanes>(offset: Vector<L>, key: Vector<L>, mask: u32) -> Vector<L> {
    key & !mask | (offset + key) & mask
}

/// The inverse of [`swap`].
#[inline(always)]
fn unswap<L: Lanes>(address: Vector<L>, key: Vector<L>, mask: u32) -> Vector<L> {
    (address - key) & mask
}

impl Batch {
    /// The lanes whose HIP and origin ID lie in the right interval: ours going forward, and the sender's
    /// in reverse. Brings both into our own, and turns `upstream` from a neighbour into an [`Upstream`].
    #[inline(always)]
    pub fn check_intervals<L: Lanes>(
        &mut self,
        lanes: Mask,
        reverse: Mask,
        ours: Interval,
    ) -> Mask {
        let mut inside = Mask::NONE;
        for part in parts::<L>(lanes) {
            let key = part.select(reverse, part.load(&self.swap), ours.start);
            let (hip, origin) = (part.load(&self.hip), part.load(&self.origin));
            inside |= part.lanes(((hip ^ key | origin ^ key) & !ours.mask).equal(0));
            let hip = unswap(hip, key, ours.mask);
            let upstream = part.load(&self.upstream) << Upstream::MAP_BITS | hip;
            part.store(&mut self.upstream, upstream);
            part.store(&mut self.hip, hip);
            part.store(&mut self.origin, unswap(origin, key, ours.mask));
        }
        inside & lanes
    }

    /// The metric of the distance that a forward datagram came with.
    pub fn carried(&self, lane: usize) -> u16 {
        (self.label[lane] << 8 | self.control[lane] >> 24) as u16
    }

    /// The TTL-based FIB rule: a datagram may only move strictly closer. Gives the lanes whose sender
    /// is farther from the destination than we are, in AS hops and then router hops.
    #[inline(always)]
    pub fn apply_tfr<L: Lanes>(&self, lanes: Mask) -> Mask {
        let mut closer = Mask::NONE;
        for part in parts::<L>(lanes) {
            let carried = (part.load(&self.label) & 0xff) << 8 | part.load(&self.control) >> 24;
            closer |= part.lanes(carried.greater(part.load(&self.action) >> 16));
        }
        closer & lanes
    }
}
