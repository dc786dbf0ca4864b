//! IPv6.

mod build;
#[allow(unsafe_code)]
mod reader;
mod rib;
mod trie;

use std::{net::Ipv6Addr, sync::Arc};

use build::Builder;
use ipnet::Ipv6Net;
use lockfree::atomic::Ordering::Relaxed;
pub use reader::Ipv6Reader;
use rib::{Rib, host_bits};
use trie::{ROOT_BITS, Trie, WIDE_END};

use crate::{
    arena::{self, Arena},
    default::DefaultRoute,
    node::{Node, STRIDE},
    runs,
    table::Family,
};

pub struct V6 {
    trie: Arc<Trie>,
    rib: Rib,
    arena: Arena,
}

#[derive(Clone, Copy)]
pub enum Place {
    Root(usize),
    Cell(usize),
}

/// A prefix whose nodes are to be built again.
struct Stale {
    start: u128,
    len: u32,
    /// `None` for one root node or more.
    cell: Option<usize>,
}

impl Default for V6 {
    fn default() -> Self {
        Self::with_room_for(usize::MAX)
    }
}

impl V6 {
    /// The smallest subtree that holds all of `prefix`, has a cell to itself, and is still needed.
    fn stale(&self, prefix: Ipv6Net) -> Stale {
        let (address, len) = (prefix.network().to_bits(), u32::from(prefix.prefix_len()));
        let high = (address >> 64) as u64;
        let root = Node(self.trie.root[trie::root_slot(high)].load(Relaxed));
        let mut path = Vec::new();
        if len >= WIDE_END && !root.is_uniform() {
            let (mut cell, mut depth) = (trie::wide_cell(root, high), WIDE_END);
            path.push((cell, depth));
            let mut node = Node(self.trie.cells[cell].load(Relaxed));
            while !node.is_uniform() && depth + STRIDE <= len {
                (cell, depth) = (trie::cell(node, depth, address), depth + STRIDE);
                node = Node(self.trie.cells[cell].load(Relaxed));
                // A uniform cell may stand for several slots.
                path.extend((!node.is_uniform()).then_some((cell, depth)));
            }
        }
        let is_needed = |&(_, depth): &(usize, u32)| {
            let depth = if depth == WIDE_END { ROOT_BITS } else { depth };
            self.rib.within(address, depth).next().is_some()
        };
        let (cell, len) = match path.into_iter().rfind(is_needed) {
            Some((cell, depth)) => (Some(cell), depth),
            None => (None, len.min(ROOT_BITS)),
        };
        Stale { start: address & !host_bits(len), len, cell }
    }
}

impl Family for V6 {
    type Address = Ipv6Addr;
    type Prefix = Ipv6Net;
    type Reader = Ipv6Reader;
    type Place = Place;

    fn with_room_for(prefixes: usize) -> Self {
        let trie = Arc::new(Trie::new(arena::cells_for(prefixes)));
        Self { trie, rib: Rib::new(), arena: Arena::default() }
    }

    fn is_default(prefix: Ipv6Net) -> bool {
        prefix.prefix_len() == 0
    }

    fn around(address: Ipv6Addr) -> impl Iterator<Item = Ipv6Net> {
        (0..=128).rev().map(move |len| Ipv6Net::new_assert(address, len).trunc())
    }

    fn get(&self, prefix: Ipv6Net) -> Option<u16> {
        self.rib.get(prefix)
    }

    fn set(&mut self, prefix: Ipv6Net, value: Option<u16>) -> Option<u16> {
        self.rib.set(prefix, value)
    }

    fn iter_from(&self, first: Ipv6Net) -> impl Iterator<Item = (Ipv6Net, u16)> {
        self.rib.iter_from(first)
    }

    fn count(&self) -> usize {
        self.rib.len()
    }

    fn rib_bytes(&self) -> usize {
        self.rib.bytes()
    }

    fn build(&mut self, changed: Vec<Ipv6Net>) -> Option<Vec<(Place, Node)>> {
        let mut stale: Vec<_> = changed.into_iter().map(|prefix| self.stale(prefix)).collect();
        stale.sort_unstable_by_key(|stale| (stale.start, stale.len));
        stale.dedup_by(|next, outer| next.start <= outer.start | host_bits(outer.len));

        let mut builder = Builder { arena: &mut self.arena, trie: &self.trie, pending: Vec::new() };
        let (mut nodes, mut runs) = (Vec::new(), Vec::new());
        for Stale { start, len, cell } in stale {
            self.rib.flatten(start, len, &mut runs);
            let (depth, mut rest) = (len.max(ROOT_BITS), &runs[..]);
            for start in (0..1 << (depth - len)).map(|nth| start | nth << (128 - depth)) {
                rest = runs::from(rest, start);
                let Some(node) = builder.node(start, depth, rest) else {
                    return self
                        .arena
                        .abandon(&*self.trie, nodes.into_iter().map(|(_, node)| node));
                };
                let root = Place::Root(trie::root_slot((start >> 64) as u64));
                nodes.push((cell.map_or(root, Place::Cell), node));
            }
        }
        Some(nodes)
    }

    fn publish(&mut self, place: Place, node: Node) {
        let place = match place {
            Place::Root(slot) => &self.trie.root[slot],
            Place::Cell(cell) => &self.trie.cells[cell],
        };
        self.arena.replace(&*self.trie, place, node);
    }

    fn reclaim(&mut self) {
        self.arena.reclaim(&*self.trie);
    }

    fn default_route(&self) -> &DefaultRoute {
        &self.trie.default
    }

    fn reader(&self) -> Ipv6Reader {
        Ipv6Reader(Arc::clone(&self.trie))
    }

    fn trie_bytes(&self) -> usize {
        size_of_val(&*self.trie.root) + self.arena.cells_touched() * size_of::<u64>()
    }
}
