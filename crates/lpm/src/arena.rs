//! Hands out blocks of a trie's cells, and takes them back.

use std::ops::Range;

use lockfree::{
    Limbo,
    atomic::{
        AtomicU64,
        Ordering::{Relaxed, Release},
    },
    size,
};

use crate::{MAX_VALUE, node::Node};

/// Room for about eight million scattered host routes of IPv4, or two million of IPv6.
const MOST_CELLS: usize = size(1 << 27, 64);
/// Moving the epoch costs readers a cache miss, so it is done for many nodes at once.
const NODES_PER_EPOCH: usize = size(256, 1);

/// Returns how many cells are sure to hold `prefixes` of ordinary lengths, with those that wait to be freed.
pub fn cells_for(prefixes: usize) -> usize {
    prefixes.saturating_mul(64).saturating_add(1 << 18).min(MOST_CELLS)
}

/// How a trie lays its nodes out.
pub trait Layout {
    fn cells(&self) -> usize;

    /// Calls `child` with each child of a node that is not uniform, and returns the node's own cells.
    fn block(&self, node: Node, child: impl FnMut(Node)) -> Range<usize>;
}

pub struct Arena {
    /// Cells from here on were never used.
    top: usize,
    /// Free blocks, by size.
    free: Vec<Vec<u32>>,
    limbo: Limbo<Node>,
}

impl Default for Arena {
    fn default() -> Self {
        Self { top: MAX_VALUE as usize + 1, free: Vec::new(), limbo: Limbo::default() }
    }
}

impl Arena {
    pub fn cells_touched(&self) -> usize {
        self.top
    }

    /// The first of `size` cells, or `None` if they have run out.
    pub fn allocate(&mut self, trie: &impl Layout, size: usize) -> Option<usize> {
        self.free.get_mut(size).and_then(Vec::pop).map(|block| block as usize).or_else(|| {
            let block = self.top;
            self.top = Some(block + size).filter(|&top| top <= trie.cells())?;
            Some(block)
        })
    }

    /// Frees nodes that no reader has seen.
    pub fn abandon<T>(
        &mut self,
        trie: &impl Layout,
        nodes: impl IntoIterator<Item = Node>,
    ) -> Option<T> {
        nodes.into_iter().for_each(|node| release(&mut self.free, trie, node));
        None
    }

    /// Shows readers a new node. The old one is freed once those that may have seen it are done.
    pub fn replace(&mut self, trie: &impl Layout, place: &AtomicU64, node: Node) {
        let old = Node(place.load(Relaxed));
        if old != node {
            place.store(node.0, Release);
        }
        if !old.is_uniform() {
            self.limbo.retire(old);
        }
        if self.limbo.fresh() >= NODES_PER_EPOCH {
            self.reclaim(trie);
        }
    }

    pub fn reclaim(&mut self, trie: &impl Layout) {
        self.limbo.reclaim().for_each(|node| release(&mut self.free, trie, node));
    }
}

fn release(free: &mut Vec<Vec<u32>>, trie: &impl Layout, node: Node) {
    if node.is_uniform() {
        return;
    }
    let block = trie.block(node, |child| release(free, trie, child));
    if free.len() <= block.len() {
        free.resize(block.len() + 1, Vec::new());
    }
    free[block.len()].push(block.start as u32);
}
