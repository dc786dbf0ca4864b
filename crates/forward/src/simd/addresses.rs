//! One address of every frame, in one column for IPv4 and in four for IPv6.

use super::{
    column::{Column, Columns},
    lanes::Lanes,
    mask::Mask,
};
use crate::family::{Family, Subnet};

/// A family as a type, so that the packet path is compiled once for each.
pub trait IpVersion: Copy + Default {
    const FAMILY: Family;
    const IS_V6: bool = matches!(Self::FAMILY, Family::V6);
    /// The columns for all but the low 32 bits of an address, the least significant first.
    type Upper: AsRef<[Column]> + AsMut<[Column]> + Copy + Default;
}

#[derive(Clone, Copy, Default)]
pub struct V4;

#[derive(Clone, Copy, Default)]
pub struct V6;

impl IpVersion for V4 {
    const FAMILY: Family = Family::V4;
    type Upper = [Column; 0];
}

impl IpVersion for V6 {
    const FAMILY: Family = Family::V6;
    type Upper = [Column; 3];
}

#[derive(Clone, Copy, Default)]
pub struct Addresses<F: IpVersion> {
    pub low: Column,
    upper: F::Upper,
}

/// Returns the part of an address that goes in upper column `at`.
#[inline(always)]
fn upper_word(address: u128, at: usize) -> u32 {
    (address >> (32 * (at + 1))) as u32
}

impl<F: IpVersion> Addresses<F> {
    /// Each address has its low 32 bits from the column, and the rest from `prefix`.
    #[inline(always)]
    pub fn with_prefix(prefix: u128, low: Column) -> Self {
        let mut addresses = Self { low, upper: F::Upper::default() };
        for (at, column) in addresses.upper_mut().iter_mut().enumerate() {
            column.fill(upper_word(prefix, at));
        }
        addresses
    }

    #[inline(always)]
    pub fn upper(&self) -> &[Column] {
        self.upper.as_ref()
    }

    #[inline(always)]
    pub fn upper_mut(&mut self) -> &mut [Column] {
        self.upper.as_mut()
    }

    #[inline(always)]
    pub fn get(&self, lane: usize) -> u128 {
        let words = self.upper().iter().rev().chain([&self.low]);
        words.fold(0, |address, column| address << 32 | u128::from(column[lane]))
    }

    #[inline(always)]
    pub fn ip(&self, lane: usize) -> std::net::IpAddr {
        F::FAMILY.address(self.get(lane))
    }

    #[inline(always)]
    pub fn put(&mut self, lane: usize, address: u128) {
        self.low[lane] = address as u32;
        for (at, column) in self.upper_mut().iter_mut().enumerate() {
            column[lane] = upper_word(address, at);
        }
    }

    #[inline(always)]
    pub fn within<L: Lanes>(&self, lanes: Mask, Subnet { start, mask }: Subnet) -> Mask {
        let mut lanes = lanes;
        for (at, column) in self.upper().iter().enumerate().rev() {
            lanes = column.matching::<L>(lanes, upper_word(!mask, at), upper_word(start, at));
        }
        self.low.matching::<L>(lanes, !mask as u32, start as u32)
    }
}

impl<F: IpVersion> Columns for Addresses<F> {
    #[inline(always)]
    fn compress<L: Lanes>(&mut self, from: &Self, lanes: Mask) {
        self.low.compress::<L>(&from.low, lanes);
        for (column, from) in self.upper_mut().iter_mut().zip(from.upper()) {
            column.compress::<L>(from, lanes);
        }
    }
}
