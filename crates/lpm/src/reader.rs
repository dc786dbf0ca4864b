//! Lookups.

use std::{
    net::Ipv4Addr,
    sync::{
        Arc,
        atomic::Ordering::{Acquire, Relaxed},
    },
};

use crate::{
    Guard,
    node::{CHILD, Node, ROOT_BITS, STRIDE, Trie},
};

/// Looks addresses up in an [`Ipv4Table`](crate::Ipv4Table), from any thread.
///
/// The guard, from [`pin`](crate::pin), keeps the writer from using memory again too early.
#[derive(Clone)]
pub struct Ipv4Reader(pub(crate) Arc<Trie>);

impl Ipv4Reader {
    /// The value of the longest prefix that holds `address`.
    pub fn lookup(&self, address: Ipv4Addr, _guard: &Guard) -> Option<u32> {
        [self.descend(address.into()), self.0.default.load(Acquire)]
            .into_iter()
            .find(|&value| value != 0)
    }

    /// Looks up many addresses, in host byte order, with their cache misses overlapping. No match is 0.
    ///
    /// # Panics
    /// If the slices differ in length.
    #[inline]
    pub fn lookup_batch(&self, addresses: &[u32], values: &mut [u32], _guard: &Guard) {
        assert_eq!(addresses.len(), values.len());
        #[cfg(target_arch = "x86_64")]
        if is_x86_feature_detected!("avx2")
            && is_x86_feature_detected!("bmi2")
            && is_x86_feature_detected!("popcnt")
        {
            // SAFETY: the processor has the features.
            return unsafe { self.batch_avx2(addresses, values) };
        }
        self.batch(addresses, values);
    }

    #[cfg(target_arch = "x86_64")]
    #[target_feature(enable = "avx2,bmi2,popcnt")]
    fn batch_avx2(&self, addresses: &[u32], values: &mut [u32]) {
        self.batch(addresses, values);
    }

    #[inline(always)]
    fn batch(&self, addresses: &[u32], values: &mut [u32]) {
        let (root, cells) = (&self.0.root[..1 << ROOT_BITS], &*self.0.cells);
        let root_of = |address: u32| &root[(address >> (32 - ROOT_BITS)) as usize];
        for (addresses, values) in addresses.chunks(64).zip(values.chunks_mut(64)) {
            for &address in addresses {
                prefetch(root_of(address));
            }
            for (&address, value) in addresses.iter().zip(&mut *values) {
                let cell =
                    Node(root_of(address).load(Acquire)).cell(address >> (32 - ROOT_BITS - STRIDE));
                prefetch(cells.as_ptr().wrapping_add(cell));
                *value = cell as u32;
            }
            for value in &mut *values {
                // SAFETY: a root node is zero, or was made from a block that the arena cut from `cells`.
                *value = unsafe { cells.get_unchecked(*value as usize) }.load(Relaxed).into();
            }
            if values.iter().fold(0, |all, value| all | value) & u32::from(CHILD) != 0 {
                for (&address, value) in addresses.iter().zip(&mut *values) {
                    if *value >= u32::from(CHILD) {
                        *value = self.descend(address);
                    }
                }
            }
            let default = self.0.default.load(Acquire);
            for value in values {
                *value = if *value == 0 { default } else { *value };
            }
        }
    }

    fn descend(&self, address: u32) -> u32 {
        let mut node = Node(self.0.root[(address >> (32 - ROOT_BITS)) as usize].load(Acquire));
        let mut rest = address << ROOT_BITS;
        loop {
            let cell = node.cell(rest >> (32 - STRIDE));
            match self.0.child(cell) {
                Some(child) => (node, rest) = (child, rest << STRIDE),
                None => return self.0.cells[cell].load(Relaxed).into(),
            }
        }
    }
}

/// Starts to bring what `pointer` points to into the cache.
#[inline(always)]
pub fn prefetch<T>(pointer: *const T) {
    #[cfg(target_arch = "x86_64")]
    // SAFETY: a prefetch is a hint, and faults on no address.
    unsafe {
        std::arch::x86_64::_mm_prefetch(pointer.cast(), std::arch::x86_64::_MM_HINT_T0);
    }
}
