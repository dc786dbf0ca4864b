//! A hash index whose buckets each have one writer and any number of readers.
//!
//! Items are numbers from 1. Their table keeps the link from each to the next.

use std::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Relaxed, Release},
};

use crossbeam::utils::CachePadded;
use lpm::support::Pages;

use crate::secret::Mixer;

const END: u32 = 0;

pub struct Chains {
    /// Each shard owns as many in a row.
    heads: Pages<AtomicU32>,
    /// For each shard. A removed item may join another chain, and lead a reader astray.
    removals: Box<[CachePadded<AtomicU32>]>,
    mixer: Mixer,
}

impl Chains {
    pub fn new(items: usize, shards: usize, mixer: Mixer) -> Self {
        Self {
            heads: Pages::zeroed((2 * items).max(1).next_multiple_of(shards)),
            removals: (0..shards).map(|_| CachePadded::default()).collect(),
            mixer,
        }
    }

    pub fn shards(&self) -> usize {
        self.removals.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.heads)
    }

    /// The heads, and the hash that picks among them.
    #[inline(always)]
    pub fn parts(&self) -> (&[AtomicU32], Mixer) {
        (&self.heads, self.mixer)
    }

    #[inline(always)]
    fn bucket(&self, key: [u64; 2]) -> usize {
        self.mixer.pick(key, self.heads.len())
    }

    pub fn owner(&self, key: [u64; 2]) -> usize {
        self.mixer.pick(key, self.shards())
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
        let removals = &self.removals[self.owner(key)];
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
