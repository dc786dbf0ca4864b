//! A hash index whose buckets each have one writer and any number of readers.
//!
//! Items are numbers from 1. Their table keeps the link from each to the next.

use crossbeam_utils::CachePadded;
use lockfree::{
    Pages,
    atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use crate::{
    secret::Mixer,
    settings::{Limits, MAX_SHARDS},
    simd::{Lanes, One, Vector},
};

const END: u32 = 0;

pub struct Chains {
    /// Each shard owns as many in a row.
    heads: Pages<AtomicU32>,
    /// For each shard. A removed item may join another chain, and lead a reader astray.
    removals: Box<[CachePadded<AtomicU32>]>,
    multipliers: [u32; 8],
}

impl Chains {
    pub fn new(items: usize, shards: usize, mixer: Mixer) -> Self {
        // Most routers use little of the default DRT, and its index is faster if it stays in the cache.
        let expected =
            if items <= Limits::DEFAULT_DRT as usize { items.min(1 << 18) } else { items };
        Self {
            heads: Pages::zeroed(1 << (2 * expected).max(2 * MAX_SHARDS).ilog2()),
            removals: (0..shards).map(|_| CachePadded::default()).collect(),
            multipliers: mixer.multipliers(),
        }
    }

    pub fn shards(&self) -> usize {
        self.removals.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.heads)
    }

    #[inline(always)]
    pub fn heads(&self) -> &[AtomicU32] {
        &self.heads
    }

    /// The buckets of keys, given as halves.
    #[inline(always)]
    pub fn buckets<L: Lanes>(&self, [a, b, c, d]: [Vector<L>; 4]) -> Vector<L> {
        let [for_a, for_b, for_c, for_d, ..] = self.multipliers;
        let sum = (a ^ a >> 16) * for_a
            + (b ^ b >> 16) * for_b
            + (c ^ c >> 16) * for_c
            + (d ^ d >> 16) * for_d;
        ((sum ^ sum >> 15) * self.multipliers[4]) >> (u32::BITS - self.heads.len().ilog2())
    }

    /// Three more words of a key as one, which is zero if they are.
    #[inline(always)]
    pub fn fold<L: Lanes>(&self, [a, b, c]: [Vector<L>; 3]) -> Vector<L> {
        let [.., for_a, for_b, for_c] = self.multipliers;
        (a ^ a >> 16) * for_a + (b ^ b >> 16) * for_b + (c ^ c >> 16) * for_c
    }

    #[inline(always)]
    fn bucket(&self, key: [u64; 2]) -> usize {
        let halves = [key[0], key[0] >> 32, key[1], key[1] >> 32];
        self.buckets::<One>(halves.map(|half| (half as u32).into())).get() as usize
    }

    #[inline(always)]
    fn owner_of(&self, bucket: usize) -> usize {
        (bucket * self.shards()) >> self.heads.len().ilog2()
    }

    pub fn owner(&self, key: [u64; 2]) -> usize {
        self.owner_of(self.bucket(key))
    }

    /// Returns the first item in the chain of `key`, or 0.
    #[inline(always)]
    pub fn first(&self, key: [u64; 2]) -> u32 {
        self.heads[self.bucket(key)].load(Acquire)
    }

    /// The first item in the chain of `key` that `matches`. One that is there throughout is found.
    #[inline]
    pub fn find<'a, T>(
        &self,
        key: [u64; 2],
        link: impl Fn(u32) -> &'a AtomicU32,
        matches: impl Fn(u32) -> Option<T>,
    ) -> Option<T> {
        let bucket = self.bucket(key);
        let removals = &self.removals[self.owner_of(bucket)];
        loop {
            let before = removals.load(Acquire);
            let mut item = self.heads[bucket].load(Acquire);
            while item != END {
                if let found @ Some(_) = matches(item) {
                    return found;
                }
                item = link(item).load(Acquire);
            }
            if removals.load(Acquire) == before {
                return None;
            }
        }
    }

    /// Only for the owner of `key`.
    pub fn insert<'a>(&self, key: [u64; 2], item: u32, link: impl Fn(u32) -> &'a AtomicU32) {
        let head = &self.heads[self.bucket(key)];
        link(item).store(head.load(Relaxed), Release);
        head.store(item, Release);
    }

    /// Only for the owner of `key`.
    pub fn remove<'a>(&'a self, key: [u64; 2], item: u32, link: impl Fn(u32) -> &'a AtomicU32) {
        let mut place = &self.heads[self.bucket(key)];
        loop {
            match place.load(Relaxed) {
                END => return,
                other if other != item => place = link(other),
                _ => break,
            }
        }
        place.store(link(item).load(Relaxed), Release);
        self.removals[self.owner(key)].fetch_add(1, Release);
    }
}
