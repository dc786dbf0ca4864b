//! The one form that all entries and changes have outside a running router.

use bytemuck::{Pod, Zeroable};

/// One entry of a table, or one change. `docs/formats.md` has the layout.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Entry {
    pub(crate) action: u8,
    pub(crate) table: u8,
    pub(crate) rank: u16,
    pub(crate) stamp: u32,
    /// In the HRT: the upstream, and the HIP. In the DRT: the payer, and the way back.
    pub(crate) names: [u32; 2],
    pub(crate) words: [u64; 4],
}

pub(crate) mod action {
    pub const PUT: u8 = 1;
    /// In a copy, an entry that is retired.
    pub const RETIRE: u8 = 2;
    /// Adds next hops and reach.
    pub const FORWARD: u8 = 3;
    pub const FREE: u8 = 4;
    /// The first name is a neighbour.
    pub const FORGET: u8 = 5;
    /// No copy from before this may be used.
    pub const BAR: u8 = 6;
}

pub(crate) mod table {
    pub const HRT: u8 = 0;
    /// These three are for IPv4, and the number after each for IPv6. The first is only read.
    pub const DRT_OF_VERSION_1: u8 = 1;
    pub const BINDINGS: u8 = 3;
    pub const DRT: u8 = 5;
    pub const SENDERS: u8 = 7;
    pub const HORIZON: u8 = 8;

    /// Returns the number for IPv4 of a table that has one for each family.
    pub fn kind(table: u8) -> u8 {
        if (DRT_OF_VERSION_1..SENDERS).contains(&table) { (table - 1) | 1 } else { table }
    }
}

impl Entry {
    pub(crate) fn new(action: u8, table: u8, stamp: u32, words: [u64; 4]) -> Self {
        Self { action, table, rank: 0, stamp, names: [0; 2], words }
    }
}
