//! The writer.

use crate::{MAX_VALUE, default::DefaultRoute, node::Node};

/// Why a change was refused. The table is then as it was.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error("value {0} is not between 1 and {MAX_VALUE}")]
    Value(u32),
    #[error("the trie is full")]
    Full,
}

/// The prefixes of one address family, and the trie that is derived from them.
pub trait Family: Default {
    type Address: Copy;
    /// Its default is the default route.
    type Prefix: Copy + Default;
    type Reader;
    /// Where a node hangs.
    type Place;

    fn with_room_for(prefixes: usize) -> Self;
    fn is_default(prefix: Self::Prefix) -> bool;
    /// The prefixes that hold `address`, longest first.
    fn around(address: Self::Address) -> impl Iterator<Item = Self::Prefix>;

    fn get(&self, prefix: Self::Prefix) -> Option<u16>;
    /// Sets or removes a prefix, and returns what it had. The trie does not change yet.
    fn set(&mut self, prefix: Self::Prefix, value: Option<u16>) -> Option<u16>;
    fn iter_from(&self, first: Self::Prefix) -> impl Iterator<Item = (Self::Prefix, u16)>;
    fn count(&self) -> usize;
    fn rib_bytes(&self) -> usize;

    /// New nodes for the addresses of `changed`, or `None` if the cells have run out.
    fn build(&mut self, changed: Vec<Self::Prefix>) -> Option<Vec<(Self::Place, Node)>>;
    /// Shows readers a new node, and retires the old.
    fn publish(&mut self, place: Self::Place, node: Node);
    fn reclaim(&mut self);
    fn default_route(&self) -> &DefaultRoute;
    fn reader(&self) -> Self::Reader;
    fn trie_bytes(&self) -> usize;
}

/// A map from prefixes to small values. Bits of a prefix past its length are ignored.
#[derive(Default)]
pub struct Table<F>(F);

impl<F: Family> Table<F> {
    pub fn new() -> Self {
        Self::default()
    }

    /// Makes one that reserves less address space, and may be full with more than so many prefixes.
    #[doc(hidden)]
    pub fn with_room_for(prefixes: usize) -> Self {
        Self(F::with_room_for(prefixes))
    }

    pub fn reader(&self) -> F::Reader {
        self.0.reader()
    }

    /// Adds or replaces a prefix, and returns the value that it had.
    pub fn insert(&mut self, prefix: F::Prefix, value: u32) -> Result<Option<u32>, Error> {
        Ok(self.apply([(prefix, Some(value))])?[0])
    }

    /// Removes a prefix, and returns the value that it had.
    pub fn remove(&mut self, prefix: F::Prefix) -> Result<Option<u32>, Error> {
        Ok(self.apply([(prefix, None)])?[0])
    }

    /// Sets or removes many prefixes in order, all or none, and returns the value that each had.
    /// This is faster than one by one, and leaves the trie tighter.
    pub fn apply(
        &mut self,
        changes: impl IntoIterator<Item = (F::Prefix, Option<u32>)>,
    ) -> Result<Vec<Option<u32>>, Error> {
        let mut undo = Vec::new();
        let mut changed = Vec::new();
        let recorded = changes.into_iter().try_for_each(|(prefix, value)| {
            let value = match value {
                Some(bad) if !(1..=MAX_VALUE).contains(&bad) => return Err(Error::Value(bad)),
                _ => value.map(|value| value as u16),
            };
            let old = self.0.set(prefix, value);
            undo.push((prefix, old));
            if old != value && !F::is_default(prefix) {
                changed.push(prefix);
            }
            Ok(())
        });
        match recorded.and_then(|()| self.0.build(changed).ok_or(Error::Full)) {
            Ok(nodes) => {
                self.publish(nodes);
                Ok(undo.into_iter().map(|(_, old)| old.map(u32::from)).collect())
            }
            Err(error) => {
                undo.into_iter().rev().for_each(|(prefix, old)| _ = self.0.set(prefix, old));
                self.0.reclaim();
                Err(error)
            }
        }
    }

    fn publish(&mut self, nodes: Vec<(F::Place, Node)>) {
        // Where a default route comes as another goes, or the reverse, no address falls between the two.
        let default = self.get(F::Prefix::default());
        if let Some(default) = default {
            self.0.default_route().set(default);
        }
        nodes.into_iter().for_each(|(place, node)| self.0.publish(place, node));
        self.0.default_route().set(default.unwrap_or(0));
    }

    /// The value of exactly this prefix.
    pub fn get(&self, prefix: F::Prefix) -> Option<u32> {
        self.0.get(prefix).map(u32::from)
    }

    /// The longest prefix that holds `address`, and its value. Slow; a reader gives the value alone.
    pub fn longest_match(&self, address: F::Address) -> Option<(F::Prefix, u32)> {
        F::around(address).find_map(|prefix| Some((prefix, self.get(prefix)?)))
    }

    /// All prefixes, by address and then length.
    pub fn iter(&self) -> impl Iterator<Item = (F::Prefix, u32)> {
        self.iter_from(F::Prefix::default())
    }

    /// The prefixes from `first` on, in the same order. `first` need not be in the table.
    pub fn iter_from(&self, first: F::Prefix) -> impl Iterator<Item = (F::Prefix, u32)> {
        self.0.iter_from(first).map(|(prefix, value)| (prefix, value.into()))
    }

    pub fn len(&self) -> usize {
        self.0.count()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// All the memory in use, with the prefixes from which the trie is derived.
    pub fn bytes(&self) -> usize {
        self.lookup_bytes() + self.0.rib_bytes()
    }

    /// The memory that lookups range over, free cells included.
    pub fn lookup_bytes(&self) -> usize {
        self.0.trie_bytes()
    }
}
