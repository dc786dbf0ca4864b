//! What both tries are made of.

use std::ops::Range;

pub const STRIDE: u32 = 5;
pub const SLOTS: usize = 1 << STRIDE;

/// A node splits its range into 32 slots, and keeps one cell for each run of equal slots. It is one word, a
/// bitmap of where runs end and the place of its cells, so one store replaces it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Node(pub u64);

impl Node {
    /// Bit `i` of `run_ends` is set if slot `i` ends a run, the last slot aside. Cells go from the last run
    /// to the first, so that a shift and a count find one.
    pub fn new(run_ends: u32, first_cell: usize) -> Self {
        Self((first_cell as u64) << 32 | u64::from(run_ends))
    }

    /// A node with one value throughout. It needs no cells of its own: the first ones are one for each value.
    pub fn uniform(value: u16) -> Self {
        Self::new(0, value.into())
    }

    #[inline(always)]
    pub fn run_ends(self) -> u32 {
        self.0 as u32
    }

    #[inline(always)]
    pub fn first_cell(self) -> usize {
        (self.0 >> 32) as usize
    }

    #[inline(always)]
    pub fn is_uniform(self) -> bool {
        self.run_ends() == 0
    }

    pub fn cells(self) -> Range<usize> {
        self.first_cell()..self.cell(0) + 1
    }

    /// The cell for the low five bits of `slot`.
    #[inline(always)]
    pub fn cell(self, slot: u32) -> usize {
        self.first_cell() + self.run_ends().wrapping_shr(slot).count_ones() as usize
    }
}
