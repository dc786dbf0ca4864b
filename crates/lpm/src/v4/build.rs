//! Writes nodes into the trie's cells.

use std::sync::atomic::Ordering::Relaxed;

use super::trie::{CELLS_PER_NODE, CHILD, Trie};
use crate::{
    arena::Arena,
    node::{Node, SLOTS, STRIDE},
    runs::{self, Run},
};

/// A node for the `1 << bits` addresses from `start`, or `None` if the cells have run out.
/// The first of `runs` holds `start`.
pub fn node(
    arena: &mut Arena,
    trie: &Trie,
    start: u64,
    bits: u32,
    mut runs: &[Run<u64>],
) -> Option<Node> {
    if let Some(value) = runs::uniform(runs, start + (1 << bits) - 1) {
        return Some(Node::uniform(value));
    }
    let (mut cells, mut count, mut run_ends) = ([0; SLOTS], 0, 0);
    let mut children = Vec::new();
    for slot in 0..SLOTS as u64 {
        // In the last level an address has several slots.
        let first = start + (slot << bits >> STRIDE);
        let slot_bits = bits.saturating_sub(STRIDE);
        runs = runs::from(runs, first);
        let cell = if let Some(value) = runs::uniform(runs, first + (1 << slot_bits) - 1) {
            value
        } else if let Some(child) = node(arena, trie, first, slot_bits, runs) {
            children.push(child);
            CHILD | (children.len() - 1) as u16
        } else {
            return arena.abandon(trie, children);
        };
        if count == 0 || cells[count - 1] != cell {
            run_ends |= 1 << slot >> 1;
            cells[count] = cell;
            count += 1;
        }
    }

    let Some(block) = arena.allocate(trie, count + CELLS_PER_NODE * children.len()) else {
        return arena.abandon(trie, children);
    };
    let cells = cells[..count].iter().rev().enumerate().map(|(at, &cell)| match cell & CHILD {
        0 => cell,
        _ => CHILD | (count - at + CELLS_PER_NODE * usize::from(cell & !CHILD)) as u16,
    });
    let words =
        children.iter().flat_map(|child| [48, 32, 16, 0].map(|shift| (child.0 >> shift) as u16));
    for (place, cell) in trie.cells[block..].iter().zip(cells.chain(words)) {
        place.store(cell, Relaxed);
    }
    Some(Node::new(run_ends, block))
}
