//! The IPv6 trie's layout.
//!
//! The first 16 bits of an address pick a root node. Few of those are in use, so each of them can be wide:
//! it has a cell for each /28. From there on nodes have 32 slots, which ends a level at /48 and at /128.
//!
//! Every cell holds a node, so a writer replaces the smallest subtree that a change touches. The cell of a
//! uniform node holds that node itself. Lookups can thus all take the same steps, without a branch.

use std::ops::Range;

use lockfree::{
    Pages,
    atomic::{AtomicU64, Ordering::Relaxed},
    size,
};

use crate::{
    arena::Layout,
    default::DefaultRoute,
    node::{Node, STRIDE},
};

pub const ROOT_BITS: u32 = size(16, 1);
pub const WIDE_BITS: u32 = size(12, 2);
/// The length of the prefix that a cell of a wide node stands for.
pub const WIDE_END: u32 = ROOT_BITS + WIDE_BITS;
/// In place of a wide node's run ends: a bit that no other node has, and the mask for its slot.
const WIDE: u32 = 1 << 31 | ((1 << WIDE_BITS) - 1);

pub fn wide(first_cell: usize) -> Node {
    Node::new(WIDE, first_cell)
}

/// The root node for an address that begins with `high`.
#[inline(always)]
pub fn root_slot(high: u64) -> usize {
    (high >> (64 - ROOT_BITS)) as usize
}

/// The cell of a root node, wide or uniform, for an address that begins with `high`.
#[inline(always)]
pub fn wide_cell(node: Node, high: u64) -> usize {
    node.first_cell() + ((high >> (64 - WIDE_END)) as u32 & node.run_ends() & !(1 << 31)) as usize
}

/// The cell for `address` of a node for a prefix of length `depth`.
#[inline(always)]
pub fn cell(node: Node, depth: u32, address: u128) -> usize {
    node.cell((address >> (128 - STRIDE - depth)) as u32)
}

/// What readers see.
pub struct Trie {
    pub root: Pages<AtomicU64>,
    pub cells: Pages<AtomicU64>,
    pub default: DefaultRoute,
}

impl Trie {
    pub fn new(cells: usize) -> Self {
        Self {
            root: Pages::zeroed(1 << ROOT_BITS),
            cells: Pages::zeroed(cells),
            default: DefaultRoute::default(),
        }
    }

    /// A uniform node. Its cell is written only now, so that an empty trie takes no memory.
    pub fn uniform(&self, value: u16) -> Node {
        let (node, cell) = (Node::uniform(value), &self.cells[usize::from(value)]);
        if cell.load(Relaxed) != node.0 {
            cell.store(node.0, Relaxed);
        }
        node
    }
}

impl Layout for Trie {
    fn cells(&self) -> usize {
        self.cells.len()
    }

    fn block(&self, node: Node, mut child: impl FnMut(Node)) -> Range<usize> {
        let block = match node.run_ends() {
            WIDE => node.first_cell()..node.first_cell() + (1 << WIDE_BITS),
            _ => node.cells(),
        };
        block.clone().for_each(|cell| child(Node(self.cells[cell].load(Relaxed))));
        block
    }
}
