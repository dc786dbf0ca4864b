//! One address of every frame. IPv4 uses only the first of its columns.

use super::{Column, Lanes, Mask};
use crate::family::Subnet;

#[derive(Clone, Copy, Default)]
pub struct Addresses {
    pub low: Column,
    /// The least significant first.
    pub upper: [Column; 3],
}

/// How many of the upper columns a family uses.
#[inline(always)]
const fn upper(is_v6: bool) -> usize {
    if is_v6 { 3 } else { 0 }
}

/// The part of an address that goes in upper column `at`.
#[inline(always)]
fn word(address: u128, at: usize) -> u32 {
    (address >> (32 * (at + 1))) as u32
}

impl Addresses {
    #[inline(always)]
    pub fn get<const V6: bool>(&self, lane: usize) -> u128 {
        let words = self.upper[..upper(V6)].iter().rev().chain([&self.low]);
        words.fold(0, |address, column| address << 32 | u128::from(column[lane]))
    }

    #[inline(always)]
    pub fn put<const V6: bool>(&mut self, lane: usize, address: u128) {
        self.low[lane] = address as u32;
        for at in 0..upper(V6) {
            self.upper[at][lane] = word(address, at);
        }
    }

    #[inline(always)]
    pub fn within<L: Lanes, const V6: bool>(&self, lanes: Mask, subnet: Subnet) -> Mask {
        let mut lanes = self.low.matching::<L>(lanes, !subnet.mask as u32, subnet.start as u32);
        for at in 0..upper(V6) {
            lanes =
                self.upper[at].matching::<L>(lanes, word(!subnet.mask, at), word(subnet.start, at));
        }
        lanes
    }

    /// Copies `lanes`, and leaves the others.
    #[inline(always)]
    pub fn copy<L: Lanes, const V6: bool>(
        &mut self,
        lanes: Mask,
        low: &Column,
        from: &[Column; 3],
    ) {
        self.low.copy::<L>(lanes, low, !0);
        for (column, from) in self.upper[..upper(V6)].iter_mut().zip(from) {
            column.copy::<L>(lanes, from, !0);
        }
    }

    #[inline(always)]
    pub fn copy_all<const V6: bool>(&mut self, from: &Self) {
        self.low = from.low;
        self.upper[..upper(V6)].copy_from_slice(&from.upper[..upper(V6)]);
    }

    /// Gives `lanes` all but the low 32 bits of `address`.
    #[inline(always)]
    pub fn set_upper<L: Lanes, const V6: bool>(&mut self, lanes: Mask, address: u128) {
        for at in 0..upper(V6) {
            self.upper[at].set::<L>(lanes, word(address, at));
        }
    }

    #[inline(always)]
    pub fn clear<const V6: bool>(&mut self) {
        self.low.fill(0);
        self.upper[..upper(V6)].fill(Column::default());
    }
}
