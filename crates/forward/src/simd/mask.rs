//! Sets of frames within a batch.

use std::ops::{BitAnd, BitAndAssign, BitOr, BitOrAssign, Sub, SubAssign};

/// The most frames that are forwarded together.
pub const BATCH: usize = 64;

/// A bit for each lane. As an iterator it gives the lanes in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Mask(pub u64);

impl Mask {
    pub const NONE: Self = Self(0);
    pub const ALL: Self = Self(u64::MAX);

    /// The first `count` lanes.
    #[inline(always)]
    pub fn first(count: usize) -> Self {
        Self(u64::MAX.unbounded_shr((BATCH - count) as u32))
    }

    #[inline(always)]
    pub fn of(lane: usize) -> Self {
        Self::when(true, lane)
    }

    #[inline(always)]
    pub fn when(condition: bool, lane: usize) -> Self {
        Self(u64::from(condition) << (lane % BATCH))
    }

    #[inline(always)]
    pub fn has(self, lane: usize) -> bool {
        self.0 >> (lane % BATCH) & 1 != 0
    }

    #[inline(always)]
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    #[inline(always)]
    pub fn len(self) -> u64 {
        self.0.count_ones().into()
    }

    #[inline(always)]
    pub fn lowest(self) -> Option<usize> {
        self.into_iter().next()
    }

    /// One past the last lane.
    #[inline(always)]
    pub fn end(self) -> usize {
        BATCH - self.0.leading_zeros() as usize
    }
}

/// As a `for` loop, but without the search for each lane in the usual case of a full batch.
///
/// It is a macro, because a closure might be compiled apart from its kernel, and so without its instructions.
macro_rules! for_each_lane {
    ($lanes:expr, |$lane:ident| $work:block) => {{
        let lanes: $crate::simd::Mask = $lanes;
        if lanes == $crate::simd::Mask::ALL {
            for $lane in 0..$crate::simd::BATCH $work
        } else {
            for $lane in lanes $work
        }
    }};
}

pub(crate) use for_each_lane;

pub struct Iter(u64);

impl Iterator for Iter {
    type Item = usize;

    #[inline(always)]
    fn next(&mut self) -> Option<usize> {
        let lane = std::num::NonZero::new(self.0)?.trailing_zeros();
        self.0 &= self.0 - 1;
        Some(lane as usize % BATCH)
    }
}

impl IntoIterator for Mask {
    type Item = usize;
    type IntoIter = Iter;

    #[inline(always)]
    fn into_iter(self) -> Iter {
        Iter(self.0)
    }
}

impl BitAnd for Mask {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

impl BitOr for Mask {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}

impl BitOrAssign for Mask {
    #[inline(always)]
    fn bitor_assign(&mut self, other: Self) {
        self.0 |= other.0;
    }
}

impl Sub for Mask {
    type Output = Self;

    #[inline(always)]
    fn sub(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }
}

impl SubAssign for Mask {
    #[inline(always)]
    fn sub_assign(&mut self, other: Self) {
        *self = *self - other;
    }
}

impl BitAndAssign for Mask {
    #[inline(always)]
    fn bitand_assign(&mut self, other: Self) {
        *self = *self & other;
    }
}
