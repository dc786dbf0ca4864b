//! The writer.

use std::{
    net::Ipv4Addr,
    ops::Range,
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, Release},
    },
};

use ipnet::Ipv4Net;

use crate::{
    Ipv4Reader, MAX_VALUE,
    arena::{self, Arena},
    node::{Node, ROOT_BITS, Trie},
    rib::{self, Rib},
};

/// Why a change was refused. The table is then as it was.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("value {0} is not between 1 and {MAX_VALUE}")]
    Value(u32),
    #[error("the trie is full")]
    Full,
}

/// A map from prefixes to small values. Bits of a prefix past its length are ignored.
pub struct Ipv4Table {
    trie: Arc<Trie>,
    rib: Rib,
    arena: Arena,
}

impl Default for Ipv4Table {
    fn default() -> Self {
        Self::new()
    }
}

impl Ipv4Table {
    pub fn new() -> Self {
        Self { trie: Arc::new(Trie::new()), rib: Rib::new(), arena: Arena::new() }
    }

    pub fn reader(&self) -> Ipv4Reader {
        Ipv4Reader(Arc::clone(&self.trie))
    }

    /// Adds or replaces a prefix, and returns the value that it had.
    pub fn insert(&mut self, prefix: Ipv4Net, value: u32) -> Result<Option<u32>, Error> {
        Ok(self.apply([(prefix, Some(value))])?[0])
    }

    /// Removes a prefix, and returns the value that it had.
    pub fn remove(&mut self, prefix: Ipv4Net) -> Result<Option<u32>, Error> {
        Ok(self.apply([(prefix, None)])?[0])
    }

    /// Sets or removes many prefixes in order, all or none, and returns the value that each had.
    /// This is faster than one by one, and leaves the trie tighter.
    pub fn apply(
        &mut self,
        changes: impl IntoIterator<Item = (Ipv4Net, Option<u32>)>,
    ) -> Result<Vec<Option<u32>>, Error> {
        let mut undo = Vec::new();
        let mut stale = Vec::new();
        let recorded = changes.into_iter().try_for_each(|(prefix, value)| {
            let value = match value {
                Some(bad) if !(1..=MAX_VALUE).contains(&bad) => return Err(Error::Value(bad)),
                _ => value.map(|value| value as u16),
            };
            let old = self.rib.set(prefix, value);
            undo.push((prefix, old));
            if old != value && prefix.prefix_len() > 0 {
                stale.push(rib::span(
                    prefix.addr().to_bits().into(),
                    prefix.prefix_len().min(ROOT_BITS as u8),
                ));
            }
            Ok(())
        });
        match recorded.and_then(|()| self.build(stale).ok_or(Error::Full)) {
            Ok(nodes) => {
                self.publish(nodes);
                Ok(undo.into_iter().map(|(_, old)| old.map(u32::from)).collect())
            }
            Err(error) => {
                undo.into_iter().rev().for_each(|(prefix, old)| _ = self.rib.set(prefix, old));
                self.arena.reclaim(&self.trie);
                Err(error)
            }
        }
    }

    /// New root nodes, with their places, for the addresses in `stale`.
    fn build(&mut self, mut stale: Vec<Range<u64>>) -> Option<Vec<(usize, Node)>> {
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
                rest = arena::from(rest, start);
                match self.arena.build(&self.trie, start, BITS, rest) {
                    Some(node) => nodes.push(((start >> BITS) as usize, node)),
                    None => {
                        return self
                            .arena
                            .abandon(&self.trie, nodes.into_iter().map(|(_, node)| node));
                    }
                }
            }
        }
        Some(nodes)
    }

    fn publish(&mut self, nodes: Vec<(usize, Node)>) {
        // Where a default route comes as another goes, or the reverse, no address falls between the two.
        let default = self.get(Ipv4Net::default());
        if let Some(default) = default {
            self.set_default(default);
        }
        for (place, node) in nodes {
            let old = Node(self.trie.root[place].load(Relaxed));
            if old != node {
                self.trie.root[place].store(node.0, Release);
                self.arena.retire(&self.trie, old);
            }
        }
        self.set_default(default.unwrap_or(0));
    }

    fn set_default(&self, value: u32) {
        // Every batch of lookups reads this line; a needless store would take it from their caches.
        if self.trie.default.load(Relaxed) != value {
            self.trie.default.store(value, Release);
        }
    }

    /// The value of exactly this prefix.
    pub fn get(&self, prefix: Ipv4Net) -> Option<u32> {
        self.rib.get(prefix).map(u32::from)
    }

    /// The longest prefix that holds `address`, and its value. Slow; a reader gives the value alone.
    pub fn longest_match(&self, address: Ipv4Addr) -> Option<(Ipv4Net, u32)> {
        let prefixes = (0..=32).rev().map(|len| Ipv4Net::new_assert(address, len).trunc());
        prefixes.into_iter().find_map(|prefix| Some((prefix, self.get(prefix)?)))
    }

    /// All prefixes, by address and then length.
    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Net, u32)> {
        self.rib.iter().map(|(prefix, value)| (prefix, value.into()))
    }

    pub fn len(&self) -> usize {
        self.rib.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All the memory in use, with the prefixes from which the trie is derived.
    pub fn bytes(&self) -> usize {
        self.lookup_bytes() + self.rib.bytes()
    }

    /// The memory that lookups range over, free cells included.
    pub fn lookup_bytes(&self) -> usize {
        size_of_val(&*self.trie.root) + self.arena.cells_touched() * size_of::<u16>()
    }
}
