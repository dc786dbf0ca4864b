//! Expiring records, each found by either of two keys. The DRT and the bindings are such.
//!
//! A record is two words, of which the low half of the second is an address. For IPv6 the rest of that
//! address is in two more, in an array of their own.

pub mod batch;
mod saved;

use std::marker::PhantomData;

use crossbeam_utils::CachePadded;
use lockfree::{
    Pages,
    atomic::{
        AtomicU32, AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed, Release},
        fence,
    },
};

use super::chains::Chains;
use crate::{
    clock::Clock,
    family::Family,
    journal::{Notes, action},
    secret::Mixer,
    simd::{One, Rows, Vector},
};

pub type Words = [u64; 4];

/// `other` is the high half of the second word.
#[inline(always)]
pub fn words(first: u64, other: u32, address: u128) -> Words {
    [
        first,
        u64::from(other) << 32 | u64::from(address as u32),
        (address >> 32) as u64,
        (address >> 96) as u64,
    ]
}

#[inline(always)]
pub fn address(words: Words) -> u128 {
    u128::from(words[3]) << 96 | u128::from(words[2]) << 32 | u128::from(words[1] as u32)
}

/// Which bits of a record make up each of its keys.
pub trait Keys {
    const MASKS: [Words; 2];
    /// The number in saved state of the table for IPv4.
    const TABLE: u8;
    /// Whether its records have [`Remarks`].
    const HAS_REMARKS: bool = false;
}

/// The key that traffic brings, and the one that we hand out for it.
pub const GIVEN: usize = 0;
pub const CHOSEN: usize = 1;

/// A state is a hint, a version, this flag and a stamp. The version changes before the words do. It comes round
/// after 127 uses of one record, each of which lasts for seconds.
const RETIRED: u64 = 1 << 32;
const VERSION: u64 = RETIRED << 1;
const HINT_SHIFT: u32 = 40;
/// The version and the flag.
const IDENTITY: u64 = (1 << HINT_SHIFT) - RETIRED;

/// What a record holds beside its words.
#[derive(Clone, Copy, Default)]
pub struct Remarks {
    /// It stays as it was when the record was made.
    pub tag: u32,
    /// It has 24 bits, and changes with the stamp.
    pub hint: u32,
}

#[cfg_attr(not(crossbeam_loom), derive(bytemuck::Zeroable))]
#[cfg_attr(crossbeam_loom, derive(Default))]
#[repr(C, align(32))]
struct Record {
    state: AtomicU64,
    links: [AtomicU32; 2],
    words: [AtomicU64; 2],
}

// SAFETY: it is five atomic integers, which fill its 32 aligned bytes.
#[allow(unsafe_code)]
unsafe impl Rows for Record {
    #[inline(always)]
    fn row(&self, row: usize) -> [u64; 2] {
        match row {
            // No kernel uses the links.
            0 => [self.state.load(Relaxed), 0],
            _ => self.words.each_ref().map(|word| word.load(Relaxed)),
        }
    }
}

#[cfg_attr(not(crossbeam_loom), derive(bytemuck::Zeroable))]
#[cfg_attr(crossbeam_loom, derive(Default))]
#[repr(C, align(16))]
struct Upper([AtomicU64; 2]);

// SAFETY: it is two atomic integers, which fill its 16 aligned bytes.
#[allow(unsafe_code)]
unsafe impl Rows for Upper {
    #[inline(always)]
    fn row(&self, _: usize) -> [u64; 2] {
        self.0.each_ref().map(|word| word.load(Relaxed))
    }
}

/// A record as it was at one moment.
#[derive(Clone, Copy)]
pub struct Entry {
    id: u32,
    state: u64,
    pub words: Words,
}

impl Entry {
    #[inline(always)]
    pub fn stamp(self) -> u32 {
        self.state as u32
    }

    #[inline(always)]
    pub fn hint(self) -> u32 {
        (self.state >> HINT_SHIFT) as u32
    }

    /// A retired record answers to no key, and only keeps its chosen one from others.
    #[inline(always)]
    pub fn is_retired(self) -> bool {
        self.state & RETIRED != 0
    }
}

/// One shard's records. Holding it is the right to write them.
pub struct Slab {
    pub shard: usize,
    /// Records from here on were never used.
    top: u32,
    /// The first free record, whose first word is the next; or 0.
    free: u32,
    /// Records from here on were swept in this pass.
    swept: u32,
    /// Records of other shards whose given key is this shard's. The number of shards was another when they were made.
    guests: Vec<u32>,
    /// Guests from here on were swept in this pass.
    guests_swept: usize,
}

pub struct Records<K> {
    /// Record 0 stays free.
    records: Pages<Record>,
    /// For each record, if they are for IPv6.
    uppers: Option<Pages<Upper>>,
    tags: Option<Pages<AtomicU32>>,
    per_shard: u32,
    /// How many records have been freed. While that stands still, no record changes its words.
    frees: CachePadded<AtomicU32>,
    indexes: [Chains; 2],
    notes: Notes,
    /// Which table it is in saved state.
    table: u8,
    keys: PhantomData<K>,
}

impl<K: Keys> Records<K> {
    pub fn new(family: Family, capacity: usize, shards: usize, mixer: Mixer, notes: Notes) -> Self {
        // Keys spread evenly, so twice its share is room enough for any shard.
        let per_shard = capacity.min(2 * capacity / shards + 1024);
        Self {
            records: Pages::zeroed(1 + shards * per_shard),
            uppers: (family == Family::V6).then(|| Pages::zeroed(1 + shards * per_shard)),
            tags: K::HAS_REMARKS.then(|| Pages::zeroed(1 + shards * per_shard)),
            per_shard: per_shard as u32,
            frees: CachePadded::default(),
            indexes: [(); 2].map(|()| Chains::new(capacity, shards, mixer)),
            notes,
            table: K::TABLE + family as u8,
            keys: PhantomData,
        }
    }

    pub fn slab(&self, shard: usize) -> Slab {
        Slab {
            shard,
            top: self.first_of(shard),
            free: 0,
            swept: 0,
            guests: Vec::new(),
            guests_swept: 0,
        }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.records)
            + size_of_val(self.uppers())
            + size_of_val(self.tags.as_deref().unwrap_or_default())
            + self.indexes.iter().map(Chains::bytes).sum::<usize>()
    }

    #[inline(always)]
    fn uppers(&self) -> &[Upper] {
        self.uppers.as_deref().unwrap_or_default()
    }

    fn first_of(&self, shard: usize) -> u32 {
        1 + shard as u32 * self.per_shard
    }

    pub fn shards(&self) -> usize {
        self.indexes[GIVEN].shards()
    }

    #[inline(always)]
    fn key(side: usize, words: Words) -> Words {
        std::array::from_fn(|at| words[at] & K::MASKS[side][at])
    }

    /// The key as the index takes it: the rest of an IPv6 address is folded into its low bits.
    #[inline(always)]
    fn short_key(&self, side: usize, words: Words) -> [u64; 2] {
        let [first, second, middle, top] = Self::key(side, words);
        let upper = [middle, middle >> 32, top].map(|word| Vector::from(word as u32));
        [first, second ^ u64::from(self.indexes[side].fold::<One>(upper).get())]
    }

    pub fn owner(&self, words: Words) -> usize {
        self.indexes[GIVEN].owner(self.short_key(GIVEN, words))
    }

    fn link<'a>(&'a self, side: usize) -> impl Fn(u32) -> &'a AtomicU32 {
        move |id| &self.records[id as usize].links[side]
    }

    #[inline(always)]
    fn read(&self, id: u32) -> Option<Entry> {
        let record = self.records.get(id as usize)?;
        let state = record.state.load(Acquire);
        let load = |words: &[AtomicU64; 2]| [words[0].load(Relaxed), words[1].load(Relaxed)];
        let [first, second] = load(&record.words);
        let [middle, top] = self.uppers().get(id as usize).map_or([0; 2], |upper| load(&upper.0));
        let words = [first, second, middle, top];
        fence(Acquire);
        let unchanged = (record.state.load(Relaxed) ^ state) & IDENTITY == 0;
        (unchanged & (state as u32 != 0)).then_some(Entry { id, state, words })
    }

    pub fn remarks(&self, entry: Entry) -> Remarks {
        let tag = self.tags.as_ref().map_or(0, |tags| tags[entry.id as usize].load(Relaxed));
        Remarks { tag, hint: entry.hint() }
    }

    fn search(&self, side: usize, words: Words, retired_too: bool) -> Option<Entry> {
        let key = Self::key(side, words);
        self.indexes[side].find(self.short_key(side, words), self.link(side), |id| {
            let entry = self.read(id)?;
            (Self::key(side, entry.words) == key && (retired_too || !entry.is_retired()))
                .then_some(entry)
        })
    }

    /// The record, live or resting, that has the same key on `side` as `words`.
    pub fn find(&self, side: usize, words: Words) -> Option<Entry> {
        self.search(side, words, false)
    }

    /// Marks the entry as used now. False if it has just been retired or freed.
    pub fn refresh(&self, entry: Entry, clock: Clock) -> bool {
        self.refresh_with(entry, clock, entry.hint())
    }

    /// The same, with a new hint.
    pub fn refresh_with(&self, entry: Entry, clock: Clock, hint: u32) -> bool {
        let same = |state: u64| (state ^ entry.state) & IDENTITY == 0;
        let newer = |state: u64| {
            let stamp = clock.now.max(state as u32);
            let stamped = u64::from(hint) << HINT_SHIFT | state & IDENTITY | u64::from(stamp);
            (same(state) && state != stamped).then_some(stamped)
        };
        let state = &self.records[entry.id as usize].state;
        state.fetch_update(Relaxed, Relaxed, newer).map_or_else(same, |_| true)
    }

    /// Gives the entry another stamp and hint. False if it has just changed.
    pub fn restamp(&self, entry: Entry, stamp: u32, hint: u32) -> bool {
        let state = u64::from(hint) << HINT_SHIFT | entry.state & IDENTITY | u64::from(stamp);
        self.replace_state(entry, state)
    }

    /// Replaces the first word of an entry that has just been refreshed. That word must be in neither key.
    pub fn replace_first(&self, entry: Entry, first: u64, clock: Clock) -> bool {
        let [old, second, middle, top] = entry.words;
        let word = &self.records[entry.id as usize].words[0];
        let is_done = word.compare_exchange(old, first, Relaxed, Relaxed).is_ok();
        if is_done {
            let words = [first, second, middle, top];
            self.notes.add(self.saved(action::PUT, clock.now, words, self.remarks(entry)));
        }
        is_done
    }

    /// False if the entry has just been refreshed.
    pub fn retire(&self, entry: Entry) -> bool {
        let is_done = self.replace_state(entry, entry.state | RETIRED);
        if is_done {
            self.notes.add(self.saved(
                action::RETIRE,
                entry.stamp(),
                entry.words,
                self.remarks(entry),
            ));
        }
        is_done
    }

    fn replace_state(&self, entry: Entry, new: u64) -> bool {
        self.records[entry.id as usize]
            .state
            .compare_exchange(entry.state, new, AcqRel, Relaxed)
            .is_ok()
    }

    /// Adds the first of `candidates` whose chosen key is free and this shard's to hand out.
    pub fn insert(
        &self,
        slab: &mut Slab,
        mut candidates: impl Iterator<Item = Words>,
        stamp: u32,
        remarks: Remarks,
    ) -> Option<Words> {
        let words = candidates.find(|&words| self.is_free(words, Some(slab.shard)))?;
        let id = self.allocate(slab)?;
        self.notes.add(self.saved(action::PUT, stamp, words, remarks));
        // Whoever finds the given key sends the chosen one out, and its answer must find the record.
        self.publish(id, words, remarks, stamp.into(), &[CHOSEN, GIVEN]);
        Some(words)
    }

    fn chooser(&self, words: Words) -> usize {
        self.indexes[CHOSEN].owner(self.short_key(CHOSEN, words))
    }

    fn is_free(&self, words: Words, shard: Option<usize>) -> bool {
        shard.is_none_or(|shard| self.chooser(words) == shard)
            && self.search(CHOSEN, words, true).is_none()
    }

    fn publish(&self, id: u32, words: Words, remarks: Remarks, state: u64, sides: &[usize]) {
        let record = &self.records[id as usize];
        let upper = self.uppers().get(id as usize).into_iter().flat_map(|upper| &upper.0);
        for (place, word) in record.words.iter().chain(upper).zip(words) {
            place.store(word, Relaxed);
        }
        if let Some(tags) = &self.tags {
            tags[id as usize].store(remarks.tag, Relaxed);
        }
        let hint = u64::from(remarks.hint) << HINT_SHIFT;
        record.state.store(record.state.load(Relaxed) | hint | state, Release);
        for &side in sides {
            self.indexes[side].insert(self.short_key(side, words), id, self.link(side));
        }
    }

    fn allocate(&self, slab: &mut Slab) -> Option<u32> {
        if slab.free != 0 {
            let next = self.records[slab.free as usize].words[0].load(Relaxed) as u32;
            return Some(std::mem::replace(&mut slab.free, next));
        }
        (slab.top < self.first_of(slab.shard + 1)).then(|| {
            slab.top += 1;
            slab.top - 1
        })
    }

    /// Looks at up to `budget` records, and frees those whose time is over. True when a pass is complete.
    pub fn sweep(
        &self,
        slab: &mut Slab,
        budget: u32,
        is_done: impl Fn(Entry) -> bool,
        freed: impl Fn(Entry),
    ) -> bool {
        let are_guests_done = self.sweep_guests(slab, budget, &is_done);
        let first = self.first_of(slab.shard);
        let start = slab.swept.saturating_sub(budget).max(first);
        for entry in (start..slab.swept).filter_map(|id| self.read(id)) {
            // A state of zero is that of a record that was never used.
            let next_version =
                (entry.state.wrapping_add(VERSION) & IDENTITY & !RETIRED).max(VERSION);
            let is_at_home = self.owner(entry.words) == slab.shard;
            let may_go = is_done(entry) && (is_at_home || !self.is_indexed(entry));
            if may_go && self.replace_state(entry, next_version) {
                self.frees.fetch_add(1, Release);
                fence(Release);
                self.notes.add(self.saved(action::FREE, 0, entry.words, Remarks::default()));
                for side in is_at_home.then_some(GIVEN).into_iter().chain([CHOSEN]) {
                    self.indexes[side].remove(
                        self.short_key(side, entry.words),
                        entry.id,
                        self.link(side),
                    );
                }
                self.records[entry.id as usize].words[0].store(slab.free.into(), Relaxed);
                slab.free = entry.id;
                freed(entry);
            }
        }
        slab.swept = start;
        start == first && are_guests_done
    }

    /// Only this shard may take a guest out of the index of given keys. Its own shard frees it after that.
    fn sweep_guests(&self, slab: &mut Slab, budget: u32, is_done: impl Fn(Entry) -> bool) -> bool {
        let start = slab.guests_swept.saturating_sub(budget as usize);
        for at in (start..slab.guests_swept).rev() {
            let Some(entry) = self.read(slab.guests[at]) else { continue };
            if entry.is_retired() || is_done(entry) && self.retire(entry) {
                let key = self.short_key(GIVEN, entry.words);
                self.indexes[GIVEN].remove(key, entry.id, self.link(GIVEN));
                slab.guests.swap_remove(at);
            }
        }
        slab.guests_swept = start;
        start == 0
    }

    fn is_indexed(&self, entry: Entry) -> bool {
        let (key, is_it) =
            (self.short_key(GIVEN, entry.words), |id| (id == entry.id).then_some(()));
        self.indexes[GIVEN].find(key, self.link(GIVEN), is_it).is_some()
    }

    pub fn iter(&self) -> impl Iterator<Item = Entry> {
        (0..self.shards()).flat_map(move |shard| {
            // Records are used from the first on, and one that was ever used has a state.
            (self.first_of(shard)..self.first_of(shard + 1))
                .take_while(|&id| self.records[id as usize].state.load(Relaxed) != 0)
                .filter_map(|id| self.read(id))
        })
    }
}

impl Slab {
    pub fn begin_sweep(&mut self) {
        (self.swept, self.guests_swept) = (self.top, self.guests.len());
    }
}
