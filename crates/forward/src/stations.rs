//! A [`Station`] for every frame.

use crate::{
    ids::Station,
    simd::{Column, Lanes, Mask, columns},
};

/// The [halves](Station::halves) of each.
#[derive(Clone, Copy, Default)]
pub struct Stations {
    pub low: Column,
    pub high: Column,
}

columns!(Stations { low, high });

impl Stations {
    #[inline(always)]
    pub fn get(&self, lane: usize) -> Station {
        Station::from_halves([self.low[lane], self.high[lane]])
    }

    #[inline(always)]
    pub fn same_as<L: Lanes>(&self, lanes: Mask, other: &Self) -> Mask {
        self.high.same_as::<L>(self.low.same_as::<L>(lanes, &other.low), &other.high)
    }

    /// Returns the station of `lanes`, if they all have the same.
    #[inline(always)]
    pub fn only<L: Lanes>(&self, lanes: Mask) -> Option<Station> {
        let first = self.get(lanes.lowest()?);
        let [low, high] = first.halves();
        let same = self.high.matching::<L>(self.low.matching::<L>(lanes, !0, low), !0, high);
        (same == lanes).then_some(first)
    }
}
