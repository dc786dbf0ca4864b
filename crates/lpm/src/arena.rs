//! Writes nodes into the trie's cells, and takes their cells back.

use std::sync::atomic::Ordering::Relaxed;

use crate::{
    MAX_VALUE,
    limbo::Limbo,
    node::{CELLS, CELLS_PER_NODE, CHILD, Node, SLOTS, STRIDE, Trie},
    rib::Run,
};

/// A node's cells, and after them its children.
const LARGEST_BLOCK: usize = SLOTS * (1 + CELLS_PER_NODE);
/// Moving the epoch costs readers a cache miss, so it is done for many nodes at once.
const NODES_PER_EPOCH: usize = 256;

pub struct Arena {
    /// Cells from here on were never used.
    top: usize,
    /// Free blocks, by size.
    free: Vec<Vec<u32>>,
    limbo: Limbo<Node>,
}

impl Arena {
    pub fn new() -> Self {
        Self {
            top: MAX_VALUE as usize + 1,
            free: vec![Vec::new(); LARGEST_BLOCK + 1],
            limbo: Limbo::default(),
        }
    }

    pub fn cells_touched(&self) -> usize {
        self.top
    }

    /// A node for the `1 << bits` addresses from `start`, or `None` if the cells have run out.
    /// The first of `runs` holds `start`.
    pub fn build(&mut self, trie: &Trie, start: u64, bits: u32, runs: &[Run]) -> Option<Node> {
        let is_uniform = |runs: &[Run], end: u64| runs.get(1).is_none_or(|next| next.start >= end);
        if is_uniform(runs, start + (1 << bits)) {
            return Some(Node::uniform(runs[0].value));
        }
        let (mut cells, mut count, mut run_ends) = ([0; SLOTS], 0, 0);
        let mut children = Vec::new();
        let mut runs = runs;
        for slot in 0..SLOTS as u64 {
            // In the last level an address has several slots.
            let first = start + (slot << bits >> STRIDE);
            let slot_bits = bits.saturating_sub(STRIDE);
            runs = from(runs, first);
            let cell = if is_uniform(runs, first + (1 << slot_bits)) {
                runs[0].value
            } else if let Some(child) = self.build(trie, first, slot_bits, runs) {
                children.push(child);
                CHILD | (children.len() - 1) as u16
            } else {
                return self.abandon(trie, children);
            };
            if count == 0 || cells[count - 1] != cell {
                run_ends |= 1 << slot >> 1;
                cells[count] = cell;
                count += 1;
            }
        }

        let Some(block) = self.allocate(count + CELLS_PER_NODE * children.len()) else {
            return self.abandon(trie, children);
        };
        let cells = cells[..count].iter().rev().enumerate().map(|(at, &cell)| match cell & CHILD {
            0 => cell,
            _ => CHILD | (count - at + CELLS_PER_NODE * usize::from(cell & !CHILD)) as u16,
        });
        let words = children
            .iter()
            .flat_map(|child| [48, 32, 16, 0].map(|shift| (child.0 >> shift) as u16));
        for (place, cell) in trie.cells[block..].iter().zip(cells.chain(words)) {
            place.store(cell, Relaxed);
        }
        Some(Node::new(run_ends, block))
    }

    /// Frees nodes that no reader has seen.
    pub fn abandon<T>(&mut self, trie: &Trie, nodes: impl IntoIterator<Item = Node>) -> Option<T> {
        nodes.into_iter().for_each(|node| release(&mut self.free, trie, node));
        None
    }

    /// Frees a node once the readers that may have seen it are done.
    pub fn retire(&mut self, trie: &Trie, node: Node) {
        if !node.is_uniform() {
            self.limbo.retire(node);
        }
        if self.limbo.fresh() >= NODES_PER_EPOCH {
            self.reclaim(trie);
        }
    }

    pub fn reclaim(&mut self, trie: &Trie) {
        self.limbo.reclaim().for_each(|node| release(&mut self.free, trie, node));
    }

    fn allocate(&mut self, size: usize) -> Option<usize> {
        self.free[size].pop().map(|block| block as usize).or_else(|| {
            let block = self.top;
            self.top = Some(block + size).filter(|&top| top <= CELLS)?;
            Some(block)
        })
    }
}

fn release(free: &mut [Vec<u32>], trie: &Trie, node: Node) {
    if node.is_uniform() {
        return;
    }
    let mut size = node.cells().count();
    for child in node.cells().filter_map(|cell| trie.child(cell)) {
        release(free, trie, child);
        size += CELLS_PER_NODE;
    }
    free[size].push(*node.cells().start() as u32);
}

/// `runs` from the one that holds `address`.
pub fn from(mut runs: &[Run], address: u64) -> &[Run] {
    while runs.get(1).is_some_and(|next| next.start <= address) {
        runs = &runs[1..];
    }
    runs
}
