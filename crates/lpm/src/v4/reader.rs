//! Lookups.

use std::{net::Ipv4Addr, sync::Arc};

use lockfree::atomic::{
    AtomicU16, AtomicU64,
    Ordering::{Acquire, Relaxed},
};

use super::trie::{self, ROOT_BITS, Trie};
use crate::{
    Guard, MAX_VALUE,
    cpu::prefetch,
    default::Watch,
    node::{Node, STRIDE},
};

/// Looks addresses up in an [`Ipv4Table`](crate::Ipv4Table), from any thread.
///
/// The guard, from [`pin`](crate::pin), keeps the writer from using memory again too early.
#[derive(Clone)]
pub struct Ipv4Reader(pub(super) Arc<Trie>);

impl Ipv4Reader {
    /// The value of the longest prefix that holds `address`.
    pub fn lookup(&self, address: Ipv4Addr, guard: &Guard) -> Option<u32> {
        let steps = self.steps(guard);
        [steps.descend(address.into()), steps.default()].into_iter().find(|&value| value != 0)
    }

    /// Looks up many addresses, in host byte order, with their cache misses overlapping. No match is 0.
    ///
    /// # Panics
    /// If the slices differ in length.
    #[inline]
    pub fn lookup_batch(&self, addresses: &[u32], values: &mut [u32], guard: &Guard) {
        assert_eq!(addresses.len(), values.len());
        #[cfg(target_arch = "x86_64")]
        if crate::cpu::has_avx2() {
            // SAFETY: the processor has the features.
            return unsafe { self.batch_avx2(addresses, values, guard) };
        }
        self.batch(addresses, values, guard);
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi2,popcnt")]
    fn batch_avx2(&self, addresses: &[u32], values: &mut [u32], guard: &Guard) {
        self.batch(addresses, values, guard);
    }

    #[inline(always)]
    fn batch(&self, addresses: &[u32], values: &mut [u32], guard: &Guard) {
        let steps = self.steps(guard);
        for (addresses, values) in addresses.chunks(64).zip(values.chunks_mut(64)) {
            addresses.iter().for_each(|&address| steps.begin(address));
            addresses
                .iter()
                .zip(&mut *values)
                .for_each(|(&address, value)| *value = steps.locate(address));
            values.iter_mut().for_each(|value| *value = steps.read(*value));
            if values.iter().fold(0, |all, value| all | value) > MAX_VALUE {
                for (&address, value) in addresses.iter().zip(&mut *values) {
                    if *value > MAX_VALUE {
                        *value = steps.descend(address);
                    }
                }
            }
            let default = steps.default();
            for value in values {
                *value = if *value == 0 { default } else { *value };
            }
        }
    }

    #[doc(hidden)]
    #[inline(always)]
    pub fn steps<'a>(&'a self, _guard: &'a Guard) -> Steps<'a> {
        let (root, cells) =
            (self.0.root.first_chunk().expect("a root has this size"), &*self.0.cells);
        Steps { root, cells, default: self.0.default.watch() }
    }
}

/// A lookup in steps, each of which fetches what the next needs. A caller that has other work to do
/// between them does not wait for memory.
#[derive(Clone, Copy)]
pub struct Steps<'a> {
    root: &'a [AtomicU64; 1 << ROOT_BITS],
    cells: &'a [AtomicU16],
    default: Watch<'a>,
}

impl Steps<'_> {
    #[inline(always)]
    pub fn begin(self, address: u32) {
        prefetch(&self.root[(address >> (32 - ROOT_BITS)) as usize]);
    }

    /// The cell to [`read`](Self::read).
    #[inline(always)]
    pub fn locate(self, address: u32) -> u32 {
        let node = Node(self.root[(address >> (32 - ROOT_BITS)) as usize].load(Acquire));
        let cell = node.cell(address >> (32 - ROOT_BITS - STRIDE));
        prefetch(self.cells.as_ptr().wrapping_add(cell));
        cell as u32
    }

    /// The value; or 0 for the [`default`](Self::default); or more than [`MAX_VALUE`] where prefixes past
    /// /24 need a whole lookup.
    #[inline(always)]
    pub fn read(self, cell: u32) -> u32 {
        self.cells[cell as usize].load(Relaxed).into()
    }

    /// A whole lookup: the value, or 0 for the default.
    #[inline(always)]
    pub fn descend(self, address: u32) -> u32 {
        let mut node = Node(self.root[(address >> (32 - ROOT_BITS)) as usize].load(Acquire));
        let mut rest = address << ROOT_BITS;
        loop {
            let cell = node.cell(rest >> (32 - STRIDE));
            match trie::child(self.cells, cell) {
                Some(child) => (node, rest) = (child, rest << STRIDE),
                None => return self.read(cell as u32),
            }
        }
    }

    #[inline(always)]
    pub fn default(self) -> u32 {
        self.default.value()
    }
}
