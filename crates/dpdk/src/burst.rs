//! A batch of owned mbufs, laid out as DPDK's burst functions take it.

use std::{
    mem::{self, MaybeUninit},
    ops::{Deref, DerefMut},
    ptr, slice,
};

use dpdk_sys::{self as sys, rte_mbuf};

use crate::Mbuf;

pub const BURST: usize = 64;

/// Up to [`BURST`] mbufs, in order.
pub struct Burst {
    /// The first `len` are owned mbufs.
    slots: [MaybeUninit<Mbuf>; BURST],
    len: usize,
}

impl Burst {
    /// Gives the mbuf back if the burst is full.
    #[inline]
    pub fn push(&mut self, mbuf: Mbuf) -> Result<(), Mbuf> {
        let Some(slot) = self.slots.get_mut(self.len) else { return Err(mbuf) };
        slot.write(mbuf);
        self.len += 1;
        Ok(())
    }

    #[inline]
    pub fn is_full(&self) -> bool {
        self.len >= BURST
    }

    /// Returns the sum of the frames' lengths.
    #[inline]
    pub fn bytes(&self) -> usize {
        self.iter().map(Mbuf::len).sum()
    }

    /// Starts to fetch the first bytes of each frame from memory.
    #[inline]
    pub fn prefetch(&self) {
        #[cfg(target_arch = "x86_64")]
        for mbuf in self.iter() {
            use std::arch::x86_64::{_MM_HINT_T0, _mm_prefetch};
            // SAFETY: every x86-64 processor has this instruction, and it reads nothing that a program can see.
            unsafe { _mm_prefetch::<_MM_HINT_T0>(mbuf.data().as_ptr().cast()) };
        }
    }

    /// Frees all the mbufs at once.
    #[inline]
    pub fn clear(&mut self) {
        // SAFETY: the mbufs are ours, and leave the burst here.
        unsafe { free(self.slots.as_mut_ptr().cast(), mem::take(&mut self.len)) }
    }

    /// Takes the mbufs out in order. Those that the caller does not take are freed.
    #[inline]
    pub fn drain(&mut self) -> impl ExactSizeIterator<Item = Mbuf> {
        let len = mem::take(&mut self.len).min(BURST);
        Drain(self.slots[..len].iter_mut())
    }

    /// Takes all mbufs out, and gives them to `take` in parts. Each part has a key, and a bit for each of its mbufs.
    /// An mbuf goes to the first part that names it. Those that no part names, or that `take` leaves, are freed.
    ///
    /// `take` also gets the part's [`bytes`](Self::bytes), which cost less to sum here than in a loop of their own.
    #[inline]
    pub fn split<K>(
        &mut self,
        parts: impl IntoIterator<Item = (K, u64)>,
        mut take: impl FnMut(K, &mut Self, usize),
    ) {
        let len = mem::take(&mut self.len).min(BURST);
        let (mut left, mut part) = (u64::MAX.unbounded_shr((BURST - len) as u32), Self::default());
        let mut move_out = |lanes: u64, part: &mut Self| {
            let mut lanes = lanes & left;
            left &= !lanes;
            part.len = lanes.count_ones() as usize;
            let mut bytes = 0;
            for slot in &mut part.slots[..part.len] {
                // SAFETY: this slot held an mbuf that the burst has forgotten, and its bit is now gone from `left`.
                let mbuf = slot.write(unsafe {
                    self.slots[lanes.trailing_zeros() as usize % BURST].assume_init_read()
                });
                bytes += mbuf.len();
                lanes &= lanes - 1;
            }
            bytes
        };
        for (key, lanes) in parts {
            let bytes = move_out(lanes, &mut part);
            take(key, &mut part, bytes);
            part.clear();
        }
        move_out(u64::MAX, &mut part);
    }

    /// Lets `source` write to the free slots, given as a pointer and a count.
    ///
    /// # Safety
    /// `source` returns how many of the first slots it filled, with mbufs that it gives up.
    #[inline]
    pub(crate) unsafe fn append(
        &mut self,
        source: impl FnOnce(*mut *mut rte_mbuf, usize) -> usize,
    ) -> usize {
        let free = &mut self.slots[self.len.min(BURST)..];
        let added = source(free.as_mut_ptr().cast(), free.len());
        self.len += added;
        added
    }

    /// Offers the mbufs to `sink`, and moves those that it leaves to the front.
    ///
    /// # Safety
    /// `sink` returns how many of the first mbufs it now owns, and leaves valid ones in the other slots.
    #[inline]
    pub(crate) unsafe fn offer(
        &mut self,
        sink: impl FnOnce(*mut *mut rte_mbuf, usize) -> usize,
    ) -> usize {
        let first = self.slots.as_mut_ptr();
        let taken = sink(first.cast(), self.len);
        self.len -= taken;
        if self.len != 0 {
            // SAFETY: both ranges lie within the former length.
            unsafe { ptr::copy(first.add(taken), first, self.len) }
        }
        taken
    }
}

impl Default for Burst {
    #[inline]
    fn default() -> Self {
        Self { slots: [const { MaybeUninit::uninit() }; BURST], len: 0 }
    }
}

impl Deref for Burst {
    type Target = [Mbuf];

    #[inline]
    fn deref(&self) -> &[Mbuf] {
        // SAFETY: the first `len` slots hold mbufs.
        unsafe { slice::from_raw_parts(self.slots.as_ptr().cast(), self.len) }
    }
}

impl DerefMut for Burst {
    #[inline]
    fn deref_mut(&mut self) -> &mut [Mbuf] {
        // SAFETY: the first `len` slots hold mbufs.
        unsafe { slice::from_raw_parts_mut(self.slots.as_mut_ptr().cast(), self.len) }
    }
}

impl Drop for Burst {
    #[inline]
    fn drop(&mut self) {
        self.clear();
    }
}

/// Owns the mbufs in the slots that it has not passed yet.
struct Drain<'a>(slice::IterMut<'a, MaybeUninit<Mbuf>>);

impl Iterator for Drain<'_> {
    type Item = Mbuf;

    #[inline]
    fn next(&mut self) -> Option<Mbuf> {
        // SAFETY: the slot holds an mbuf, and is passed only once.
        self.0.next().map(|slot| unsafe { slot.assume_init_read() })
    }

    #[inline]
    fn size_hint(&self) -> (usize, Option<usize>) {
        self.0.size_hint()
    }
}

impl ExactSizeIterator for Drain<'_> {}

impl Drop for Drain<'_> {
    #[inline]
    fn drop(&mut self) {
        let rest = mem::take(&mut self.0).into_slice();
        // SAFETY: these mbufs are ours, and the burst has forgotten them.
        unsafe { free(rest.as_mut_ptr().cast(), rest.len()) }
    }
}

/// # Safety
/// `first` points to `count` mbufs, which the caller gives up.
#[inline]
unsafe fn free(first: *mut *mut rte_mbuf, count: usize) {
    if count != 0 {
        // SAFETY: the caller's promise.
        unsafe { sys::rte_pktmbuf_free_bulk(first, count as u32) }
    }
}
