//! Lookups.

use std::{net::Ipv6Addr, sync::Arc};

use lockfree::{
    atomic::{AtomicU64, Ordering::Acquire},
    size,
};

use super::trie::{self, ROOT_BITS, Trie, WIDE_END};
use crate::{
    Guard,
    cpu::prefetch,
    default::Watch,
    node::{Node, STRIDE},
};

/// Hardly a route on the Internet is longer.
const USUAL_DEPTH: u32 = size(48, 13);
const LANES: usize = 64;

/// Looks addresses up in an [`Ipv6Table`](crate::Ipv6Table), from any thread.
///
/// The guard, from [`pin`](crate::pin), keeps the writer from using memory again too early.
#[derive(Clone)]
pub struct Ipv6Reader(pub(super) Arc<Trie>);

impl Ipv6Reader {
    /// The value of the longest prefix that holds `address`.
    pub fn lookup(&self, address: Ipv6Addr, guard: &Guard) -> Option<u32> {
        let (view, address) = (self.view(guard), address.to_bits());
        let value = view.descend(view.enter((address >> 64) as u64), WIDE_END, address);
        [value, view.default.value()].into_iter().find(|&value| value != 0)
    }

    /// Looks up many addresses, in host byte order, with their cache misses overlapping. No match is 0.
    ///
    /// # Panics
    /// If the slices differ in length.
    #[inline]
    pub fn lookup_batch(&self, addresses: &[u128], values: &mut [u32], guard: &Guard) {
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
    fn batch_avx2(&self, addresses: &[u128], values: &mut [u32], guard: &Guard) {
        self.batch(addresses, values, guard);
    }

    /// Level by level, each of which fetches what the next needs. Until the last, `values` holds cells.
    #[inline(always)]
    fn batch(&self, addresses: &[u128], values: &mut [u32], guard: &Guard) {
        let view = self.view(guard);
        for (addresses, values) in addresses.chunks(LANES).zip(values.chunks_mut(LANES)) {
            for (cell, address) in values.iter_mut().zip(addresses) {
                *cell = view.fetch(view.enter((address >> 64) as u64));
            }
            for depth in (WIDE_END..USUAL_DEPTH).step_by(STRIDE as usize) {
                for (cell, address) in values.iter_mut().zip(addresses) {
                    let slot = (address >> 64) as u64 >> (64 - STRIDE - depth);
                    *cell = view.fetch(view.load(*cell as usize).cell(slot as u32));
                }
            }
            for (value, &address) in values.iter_mut().zip(addresses) {
                *value = view.descend(*value as usize, USUAL_DEPTH, address);
            }
            let default = view.default.value();
            for value in values {
                *value = if *value == 0 { default } else { *value };
            }
        }
    }

    #[inline(always)]
    fn view<'a>(&'a self, _guard: &'a Guard) -> View<'a> {
        let (root, cells) =
            (self.0.root.first_chunk().expect("a root has this size"), &*self.0.cells);
        View { root, cells, default: self.0.default.watch() }
    }
}

/// The trie, with the size of its root known.
#[derive(Clone, Copy)]
struct View<'a> {
    root: &'a [AtomicU64; 1 << ROOT_BITS],
    cells: &'a [AtomicU64],
    default: Watch<'a>,
}

impl View<'_> {
    #[inline(always)]
    fn load(self, cell: usize) -> Node {
        Node(self.cells[cell].load(Acquire))
    }

    #[inline(always)]
    fn fetch(self, cell: usize) -> u32 {
        prefetch(self.cells.as_ptr().wrapping_add(cell));
        cell as u32
    }

    /// The cell at depth [`WIDE_END`] for an address that begins with `high`.
    #[inline(always)]
    fn enter(self, high: u64) -> usize {
        trie::wide_cell(Node(self.root[trie::root_slot(high)].load(Acquire)), high)
    }

    /// The value, or 0 for the default.
    #[inline(always)]
    fn descend(self, cell: usize, mut depth: u32, address: u128) -> u32 {
        let mut node = self.load(cell);
        while !node.is_uniform() {
            (node, depth) = (self.load(trie::cell(node, depth, address)), depth + STRIDE);
        }
        node.first_cell() as u32
    }
}
