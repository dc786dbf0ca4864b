//! The HRT's quota, which is smaller for entries that lead farther.
//!
//! The next router counts all that we send it as ours, and is one hop closer. So whatever one neighbour
//! makes us send leaves room in our quota there, and likewise at every router beyond.

use std::ops::RangeInclusive;

use super::quota::{Account, Quota};
use crate::{ids::NeighborId, reason::Reason};

const LEVELS: usize = 64;

/// The metric of the greatest distance that an entry has forwarded at; 0 if it has only ended here.
#[derive(Clone, Copy, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Reach(pub u16);

impl Reach {
    /// It rises with each of the first 32 router hops, and then with each of 7 in each of 4 more ASes.
    pub fn level(self) -> usize {
        let [as_hops, hops] = self.0.to_be_bytes().map(usize::from);
        match as_hops {
            0 => hops.saturating_sub(1).min(31),
            _ => (24 + 8 * as_hops + hops.min(7)).min(LEVELS - 1),
        }
    }
}

/// For each neighbour and level, the entries of at least that level.
pub struct Shares {
    quota: Quota,
    limits: [u32; LEVELS],
}

impl Shares {
    pub fn new(limit: u32) -> Self {
        // Three quarters, a half, and so on; each is less than the last by at least 1/512.
        let share = |level: u64| match level {
            0 => limit,
            _ => (u64::from(limit) * (256 + level * (130 - level))).div_ceil(512 * level) as u32,
        };
        Self {
            quota: Quota::new(256 * LEVELS, limit, Reason::HrtQuota),
            limits: std::array::from_fn(|level| share(level as u64)),
        }
    }

    pub fn bytes(&self) -> usize {
        self.quota.bytes()
    }

    pub fn entries_of(&self, neighbor: NeighborId) -> u32 {
        self.quota.of(neighbor.index() * LEVELS).used()
    }

    pub fn accounts(
        &self,
        neighbor: NeighborId,
        levels: RangeInclusive<usize>,
    ) -> impl Iterator<Item = Account<'_>> + Clone {
        levels.map(move |level| {
            self.quota.of(neighbor.index() * LEVELS + level).with_limit(self.limits[level])
        })
    }
}

#[test]
fn a_share_shrinks_with_each_level_and_a_level_never_falls_with_distance() {
    let limits = Shares::new(8192).limits;
    assert_eq!([limits[0], limits[1], limits[2], limits[63]], [8192, 6160, 4096, 1138]);
    assert!(limits.windows(2).all(|pair| pair[0] >= pair[1] + 16));
    assert!((0..=u16::MAX).map(|metric| Reach(metric).level()).is_sorted());
}
