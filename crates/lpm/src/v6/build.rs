//! Writes nodes into the trie's cells.

use std::sync::atomic::Ordering::Relaxed;

use super::{
    rib::host_bits,
    trie::{self, ROOT_BITS, Trie, WIDE_BITS},
};
use crate::{
    arena::Arena,
    node::{Node, STRIDE},
    runs::{self, Run},
};

pub struct Builder<'a> {
    pub arena: &'a mut Arena,
    pub trie: &'a Trie,
    /// The cells of the unfinished nodes, outermost first.
    pub pending: Vec<Node>,
}

impl Builder<'_> {
    /// A node for the prefix `start`/`depth`, or `None` if the cells have run out. The first of `runs`
    /// holds `start`.
    pub fn node(&mut self, start: u128, depth: u32, mut runs: &[Run<u128>]) -> Option<Node> {
        if let Some(value) = runs::uniform(runs, start | host_bits(depth)) {
            return Some(self.trie.uniform(value));
        }
        let is_wide = depth == ROOT_BITS;
        let stride = if is_wide { WIDE_BITS } else { STRIDE };
        let (mine, mut run_ends) = (self.pending.len(), 0);
        for slot in 0..1 << stride {
            let first = start | slot << (128 - depth - stride);
            runs = runs::from(runs, first);
            let Some(child) = self.node(first, depth + stride, runs) else {
                return self.arena.abandon(self.trie, self.pending.drain(mine..));
            };
            if is_wide {
                self.pending.push(child);
            } else if self.pending[mine..].last() != Some(&child) {
                run_ends |= 1 << slot >> 1;
                self.pending.push(child);
            }
        }

        let Some(block) = self.arena.allocate(self.trie, self.pending.len() - mine) else {
            return self.arena.abandon(self.trie, self.pending.drain(mine..));
        };
        if !is_wide {
            self.pending[mine..].reverse();
        }
        for (cell, child) in (block..).zip(self.pending.drain(mine..)) {
            self.trie.cells[cell].store(child.0, Relaxed);
        }
        Some(if is_wide { trie::wide(block) } else { Node::new(run_ends, block) })
    }
}
