//! IPv4.

mod build;
#[allow(unsafe_code)]
mod reader;
mod rib;
mod trie;

use std::{net::Ipv4Addr, sync::Arc};

use ipnet::Ipv4Net;
pub use reader::{Ipv4Reader, Steps};
use rib::Rib;
use trie::{ROOT_BITS, Trie};

use crate::{
    arena::{self, Arena},
    default::DefaultRoute,
    node::Node,
    runs,
    table::Family,
};

pub struct V4 {
    trie: Arc<Trie>,
    rib: Rib,
    arena: Arena,
}

impl Default for V4 {
    fn default() -> Self {
        Self::with_room_for(usize::MAX)
    }
}

impl Family for V4 {
    type Address = Ipv4Addr;
    type Prefix = Ipv4Net;
    type Reader = Ipv4Reader;
    /// In the root.
    type Place = usize;

    fn with_room_for(prefixes: usize) -> Self {
        let trie = Arc::new(Trie::new(arena::cells_for(prefixes)));
        Self { trie, rib: Rib::new(), arena: Arena::default() }
    }

    fn is_default(prefix: Ipv4Net) -> bool {
        prefix.prefix_len() == 0
    }

    fn around(address: Ipv4Addr) -> impl Iterator<Item = Ipv4Net> {
        (0..=32).rev().map(move |len| Ipv4Net::new_assert(address, len).trunc())
    }

    fn get(&self, prefix: Ipv4Net) -> Option<u16> {
        self.rib.get(prefix)
    }

    fn set(&mut self, prefix: Ipv4Net, value: Option<u16>) -> Option<u16> {
        self.rib.set(prefix, value)
    }

    fn iter_from(&self, first: Ipv4Net) -> impl Iterator<Item = (Ipv4Net, u16)> {
        self.rib.iter_from(first)
    }

    fn count(&self) -> usize {
        self.rib.len()
    }

    fn rib_bytes(&self) -> usize {
        self.rib.bytes()
    }

    fn build(&mut self, changed: Vec<Ipv4Net>) -> Option<Vec<(usize, Node)>> {
        let roots = |prefix: Ipv4Net| {
            rib::span(prefix.addr().to_bits().into(), prefix.prefix_len().min(ROOT_BITS as u8))
        };
        let mut stale: Vec<_> = changed.into_iter().map(roots).collect();
        stale.sort_unstable_by_key(|range| range.start);
        stale.dedup_by(|next, merged| {
            let touches = next.start <= merged.end;
            merged.end = if touches { merged.end.max(next.end) } else { merged.end };
            touches
        });
        const BITS: u32 = 32 - ROOT_BITS;
        let (mut nodes, mut runs) = (Vec::new(), Vec::new());
        for range in stale {
            self.rib.flatten(range.clone(), &mut runs);
            let mut rest = &runs[..];
            for start in range.step_by(1 << BITS) {
                rest = runs::from(rest, start);
                let Some(node) = build::node(&mut self.arena, &self.trie, start, BITS, rest) else {
                    return self
                        .arena
                        .abandon(&*self.trie, nodes.into_iter().map(|(_, node)| node));
                };
                nodes.push(((start >> BITS) as usize, node));
            }
        }
        Some(nodes)
    }

    fn publish(&mut self, place: usize, node: Node) {
        self.arena.replace(&*self.trie, &self.trie.root[place], node);
    }

    fn reclaim(&mut self) {
        self.arena.reclaim(&*self.trie);
    }

    fn default_route(&self) -> &DefaultRoute {
        &self.trie.default
    }

    fn reader(&self) -> Ipv4Reader {
        Ipv4Reader(Arc::clone(&self.trie))
    }

    fn trie_bytes(&self) -> usize {
        size_of_val(&*self.trie.root) + self.arena.cells_touched() * size_of::<u16>()
    }
}
