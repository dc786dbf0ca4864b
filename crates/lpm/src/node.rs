//! The trie's layout.
//!
//! The first 19 bits of an address pick a root node. A node splits its range into 32 slots, and keeps one
//! 16-bit cell for each run of equal slots. It is one word, a bitmap of where runs end and the place of
//! its cells, so one store replaces it. Cells never change while a node points to them.
//!
//! A cell is a value, or the way to a child node for a /24 or /29 that holds longer prefixes.

use std::sync::atomic::{AtomicU16, AtomicU32, AtomicU64, Ordering::Relaxed};

use crate::{MAX_VALUE, pages::Pages};

pub const ROOT_BITS: u32 = 19;
pub const STRIDE: u32 = 5;
pub const SLOTS: usize = 1 << STRIDE;
/// Room for about eight million scattered host routes.
pub const CELLS: usize = 1 << 27;
/// Set in a cell whose other bits tell how many cells further on its child node is.
pub const CHILD: u16 = 0x8000;
pub const CELLS_PER_NODE: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct Node(pub u64);

impl Node {
    /// Bit `i` of `run_ends` is set if slot `i` ends a run, the last slot aside. Cells go from the last run
    /// to the first, so that a shift and a count find one.
    pub fn new(run_ends: u32, first_cell: usize) -> Self {
        Self((first_cell as u64) << 32 | u64::from(run_ends))
    }

    /// A node with one value throughout. It needs no cells of its own: the first ones hold their index.
    pub fn uniform(value: u16) -> Self {
        Self::new(0, value.into())
    }

    pub fn is_uniform(self) -> bool {
        self.0 as u32 == 0
    }

    pub fn cells(self) -> std::ops::RangeInclusive<usize> {
        self.cell(SLOTS as u32 - 1)..=self.cell(0)
    }

    /// The cell for the low five bits of `slot`.
    #[inline(always)]
    pub fn cell(self, slot: u32) -> usize {
        (self.0 >> 32) as usize + (self.0 as u32).wrapping_shr(slot).count_ones() as usize
    }
}

/// What readers see.
pub struct Trie {
    pub root: Pages<AtomicU64>,
    pub cells: Pages<AtomicU16>,
    /// Stands in for the value 0. Kept apart, a default route changes in one store.
    pub default: AtomicU32,
}

impl Trie {
    pub fn new() -> Self {
        let trie = Self {
            root: Pages::zeroed(1 << ROOT_BITS),
            cells: Pages::zeroed(CELLS),
            default: 0.into(),
        };
        for (cell, value) in trie.cells.iter().zip(0..=MAX_VALUE as u16) {
            cell.store(value, Relaxed);
        }
        trie
    }

    pub fn child(&self, at: usize) -> Option<Node> {
        child(&self.cells, at)
    }
}

/// The node that cell `at` leads to, if it is no value.
#[inline(always)]
pub fn child(cells: &[AtomicU16], at: usize) -> Option<Node> {
    let cell = cells[at].load(Relaxed);
    if cell & CHILD == 0 {
        return None;
    }
    let words = &cells[at + usize::from(cell & !CHILD)..][..CELLS_PER_NODE];
    Some(Node(words.iter().fold(0, |node, word| node << 16 | u64::from(word.load(Relaxed)))))
}
