//! A [`Station`] for every frame.

use crate::{
    ids::Station,
    simd::{Column, Lanes, Mask, columns, parts},
};

/// The [halves](Station::halves) of each.
#[derive(Clone, Copy, Default)]
pub struct Stations {
    pub low: Column,
    pub high: Column,
}

columns!(Stations { low, high });

impl Stations {
    /// No station has this high half.
    pub const NONE: u32 = u32::MAX;

    #[inline(always)]
    pub fn get(&self, lane: usize) -> Station {
        Station::from_halves([self.low[lane], self.high[lane]])
    }

    #[inline(always)]
    pub fn same_as<L: Lanes>(&self, lanes: Mask, other: &Self) -> Mask {
        self.high.same_as::<L>(self.low.same_as::<L>(lanes, &other.low), &other.high)
    }

    /// Returns the lanes whose station [stands for](Station::stands_for) the sender.
    #[inline(always)]
    pub fn standing_for<L: Lanes>(&self, lanes: Mask, senders: &Self) -> Mask {
        let mut found = self.same_as::<L>(lanes, senders);
        let virtual_routers = u32::from_le_bytes([0, 0, 0x5e, 0]);
        for lane in self.low.matching::<L>(lanes - found, !0, virtual_routers) {
            found |= Mask::when(self.get(lane).stands_for(senders.get(lane)), lane);
        }
        found
    }

    /// Takes `lanes` from `other`, and leaves the rest.
    #[inline(always)]
    pub fn copy<L: Lanes>(&mut self, lanes: Mask, other: &Self) {
        for part in parts::<L>(lanes) {
            part.update(&mut self.low, lanes, part.load(&other.low));
            part.update(&mut self.high, lanes, part.load(&other.high));
        }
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
