//! The IPv4 trie's layout.
//!
//! The first 19 bits of an address pick a root node. Cells have 16 bits, and never change while a node
//! points to them.
//!
//! A cell is a value, or the way to a child node for a /24 or /29 that holds longer prefixes.

use std::ops::Range;

use lockfree::{
    Pages,
    atomic::{AtomicU16, AtomicU64, Ordering::Relaxed},
    size,
};

use crate::{MAX_VALUE, arena::Layout, default::DefaultRoute, node::Node};

pub const ROOT_BITS: u32 = size(19, 4);
/// Set in a cell whose other bits tell how many cells further on its child node is.
pub const CHILD: u16 = 0x8000;
pub const CELLS_PER_NODE: usize = 4;

/// What readers see.
pub struct Trie {
    pub root: Pages<AtomicU64>,
    pub cells: Pages<AtomicU16>,
    pub default: DefaultRoute,
}

impl Trie {
    pub fn new(cells: usize) -> Self {
        let trie = Self {
            root: Pages::zeroed(1 << ROOT_BITS),
            cells: Pages::zeroed(cells),
            default: DefaultRoute::default(),
        };
        for (cell, value) in trie.cells.iter().zip(0..=MAX_VALUE as u16) {
            cell.store(value, Relaxed);
        }
        trie
    }
}

impl Layout for Trie {
    fn cells(&self) -> usize {
        self.cells.len()
    }

    /// A node's cells, and after them its children.
    fn block(&self, node: Node, mut visit: impl FnMut(Node)) -> Range<usize> {
        let mut block = node.cells();
        for child in node.cells().filter_map(|cell| child(&self.cells, cell)) {
            visit(child);
            block.end += CELLS_PER_NODE;
        }
        block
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
