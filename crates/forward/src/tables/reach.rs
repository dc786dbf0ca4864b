//! The HRT's quota, which is smaller for entries that lead farther.
//!
//! The next router counts all that we send it as ours, and is one hop closer. So whatever one neighbour
//! makes us send leaves room in our quota there, and likewise at every router beyond.

use std::{
    ops::RangeInclusive,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use super::quota::{Account, Accounts};
use crate::{
    ids::NeighborId,
    reason::Reason,
    shortage::{Limit, Shortage},
};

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
    entries: Accounts,
    per_neighbor: AtomicU32,
}

impl Shares {
    pub fn new(per_neighbor: u32) -> Self {
        Self { entries: Accounts::new(256 * LEVELS), per_neighbor: per_neighbor.into() }
    }

    pub fn set_limit(&self, per_neighbor: u32) {
        self.per_neighbor.store(per_neighbor, Relaxed);
    }

    pub fn bytes(&self) -> usize {
        self.entries.bytes()
    }

    pub fn entries_of(&self, neighbor: NeighborId) -> u32 {
        self.entries.used(neighbor.index() * LEVELS)
    }

    pub fn accounts(
        &self,
        neighbor: NeighborId,
        levels: RangeInclusive<usize>,
    ) -> impl Iterator<Item = Account<'_>> + Clone {
        let per_neighbor = self.per_neighbor.load(Relaxed);
        let shortage = Shortage::new(Reason::HrtQuota, Limit::HrtPerNeighbor);
        levels.map(move |level| {
            self.entries.of(neighbor.index() * LEVELS + level, limit(per_neighbor, level), shortage)
        })
    }
}

/// Three quarters, a half, and so on; each is less than the last by at least 1/512.
fn limit(per_neighbor: u32, level: usize) -> u32 {
    match level as u64 {
        0 => per_neighbor,
        level => {
            (u64::from(per_neighbor) * (256 + level * (130 - level))).div_ceil(512 * level) as u32
        }
    }
}

#[test]
fn a_share_shrinks_with_each_level_and_a_level_never_falls_with_distance() {
    let limits = Vec::from_iter((0..LEVELS).map(|level| limit(8192, level)));
    assert_eq!([limits[0], limits[1], limits[2], limits[63]], [8192, 6160, 4096, 1138]);
    assert!(limits.windows(2).all(|pair| pair[0] >= pair[1] + 16));
    assert!((0..=u16::MAX).map(|metric| Reach(metric).level()).is_sorted());
}
