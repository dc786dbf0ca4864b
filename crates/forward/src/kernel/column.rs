//! One field of every frame, and the tests and copies that work on all of it.

use std::ops::{Deref, DerefMut};

use super::{BATCH, Lanes, Mask, parts};

#[derive(Clone, Copy)]
#[repr(align(64))]
pub struct Column([u32; BATCH]);

impl Default for Column {
    fn default() -> Self {
        Self([0; BATCH])
    }
}

impl Deref for Column {
    type Target = [u32; BATCH];

    #[inline(always)]
    fn deref(&self) -> &[u32; BATCH] {
        &self.0
    }
}

impl DerefMut for Column {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [u32; BATCH] {
        &mut self.0
    }
}

/// Those of `$lanes` for which the comparison holds.
macro_rules! lanes_where {
    ($lanes:ident, $part:ident => $comparison:expr) => {{
        let mut found = Mask::NONE;
        if !$lanes.is_empty() {
            // A fixed count unrolls, and then each part's bits shift by a constant.
            for $part in parts::<L>(if L::COUNT == 1 { $lanes } else { Mask::ALL }) {
                found |= $part.lanes($comparison);
            }
        }
        found & $lanes
    }};
}

impl Column {
    /// The lanes whose value, in the bits of `mask`, is `wanted`.
    #[inline(always)]
    pub fn matching<L: Lanes>(&self, lanes: Mask, mask: u32, wanted: u32) -> Mask {
        lanes_where!(lanes, part => (part.load(self) & mask).equal(wanted))
    }

    /// The lanes whose value is at least `least`.
    #[inline(always)]
    pub fn at_least<L: Lanes>(&self, lanes: Mask, least: u32) -> Mask {
        lanes_where!(lanes, part => part.load(self).min(least).equal(least))
    }

    /// The lanes whose value, in the bits of `mask`, is above `limit`.
    #[inline(always)]
    pub fn above<L: Lanes>(&self, lanes: Mask, mask: u32, limit: u32) -> Mask {
        lanes_where!(lanes, part => (part.load(self) & mask).greater(limit))
    }

    /// The lanes that have any of `bits`.
    #[inline(always)]
    pub fn with<L: Lanes>(&self, lanes: Mask, bits: u32) -> Mask {
        lanes - self.matching::<L>(lanes, bits, 0)
    }

    #[inline(always)]
    pub fn same_as<L: Lanes>(&self, lanes: Mask, other: &Self) -> Mask {
        lanes_where!(lanes, part => part.load(self).equal(part.load(other)))
    }

    /// Copies `lanes`, in the bits of `mask`, and leaves the other lanes.
    #[inline(always)]
    pub fn copy<L: Lanes>(&mut self, lanes: Mask, from: &Self, mask: u32) {
        for part in parts::<L>(lanes) {
            part.update(self, lanes, part.load(from) & mask);
        }
    }

    #[inline(always)]
    pub fn set<L: Lanes>(&mut self, lanes: Mask, value: u32) {
        for part in parts::<L>(lanes) {
            part.update(self, lanes, value.into());
        }
    }
}
