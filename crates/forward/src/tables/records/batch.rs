//! Finds the records of a whole batch.

use lockfree::atomic::{
    Ordering::{Acquire, Relaxed},
    fence,
};
use lpm::support::prefetch;

use super::{HINT_SHIFT, Keys, RETIRED, Records, Words, address, words};
use crate::simd::{Addresses, Column, IpVersion, Lanes, Mask, Vector, for_each_lane, parts};

/// The keys of a batch, laid out as records are. A column that the key has no bits of may be any.
#[derive(Clone, Copy)]
pub struct BatchKeys<'a, F: IpVersion> {
    /// The halves of the first word, low before high.
    pub first: [&'a Column; 2],
    /// The high half of the second word.
    pub other: &'a Column,
    pub addresses: &'a Addresses<F>,
}

/// The records of a batch.
pub struct Found<F: IpVersion> {
    /// The lanes whose key has a record, live or resting.
    pub lanes: Mask,
    /// These three are as in [`BatchKeys`].
    pub first: [Column; 2],
    pub other: Column,
    pub addresses: Addresses<F>,
    pub stamps: Column,
    pub hints: Column,
}

/// The record that each lane's key most likely has: the first of its chain, or 0 if that is empty.
pub struct Candidates(Column);

/// A search has two steps, and the second waits for memory. A caller with other work can do that between them.
impl<K: Keys> Records<K> {
    #[inline(always)]
    pub fn find_all<L: Lanes, F: IpVersion, const SIDE: usize>(
        &self,
        lanes: Mask,
        keys: BatchKeys<F>,
    ) -> Found<F> {
        let candidates = self.candidates::<L, F, SIDE>(lanes, keys);
        self.compare::<L, F, SIDE>(lanes, &candidates, keys)
    }

    #[inline(always)]
    fn buckets<L: Lanes, F: IpVersion, const SIDE: usize>(
        &self,
        lanes: Mask,
        keys: BatchKeys<F>,
    ) -> Column {
        let (masks, index) = (Self::half_masks(SIDE), &self.indexes[SIDE]);
        let mut buckets = Column::default();
        for part in parts::<L>(lanes) {
            // A half that is no part of the key is masked to zero, and costs nothing.
            let mut key = [Vector::from(0); 4];
            for half in 0..4 {
                key[half] = part.load(keys.halves()[half]) & masks[half];
            }
            if let [a, b, c] = keys.addresses.upper()
                && Self::has_upper(SIDE)
            {
                let folded = index.fold([part.load(a), part.load(b), part.load(c)]);
                key[2] = key[2] ^ folded;
            }
            part.store(&mut buckets, index.buckets(key));
        }
        buckets
    }

    /// It starts to fetch the candidates from memory.
    #[inline(always)]
    pub fn candidates<L: Lanes, F: IpVersion, const SIDE: usize>(
        &self,
        lanes: Mask,
        keys: BatchKeys<F>,
    ) -> Candidates {
        let buckets = self.buckets::<L, F, SIDE>(lanes, keys);
        let (heads, records, uppers) =
            (self.indexes[SIDE].heads(), self.records.as_ptr(), self.uppers().as_ptr());
        let mut ids = Column::default();
        for_each_lane!(lanes, |lane| {
            let id = heads[buckets[lane] as usize & (heads.len() - 1)].load(Acquire);
            prefetch(records.wrapping_add(id as usize));
            if F::IS_V6 {
                prefetch(uppers.wrapping_add(id as usize));
            }
            ids[lane] = id;
        });
        Candidates(ids)
    }

    /// Compares each candidate with the key. If any record is freed meanwhile, a second reading of the versions shows
    /// which. A lane whose candidate was chosen for another key may miss its record, but never gets a wrong one.
    #[inline(always)]
    pub fn compare<L: Lanes, F: IpVersion, const SIDE: usize>(
        &self,
        lanes: Mask,
        Candidates(candidates): &Candidates,
        keys: BatchKeys<F>,
    ) -> Found<F> {
        let (records, masks) = (&*self.records, Self::half_masks(SIDE));
        // As variables of their own, the columns that a caller does not use cost nothing.
        let (mut low, mut high, mut other) =
            (Column::default(), Column::default(), Column::default());
        let (mut stamps, mut hints) = (Column::default(), Column::default());
        let (mut addresses, mut hits) = (Addresses::<F>::default(), Mask::NONE);
        for part in parts::<L>(lanes) {
            let (ids, frees) = (part.load(candidates), self.frees.load(Acquire));
            let [stamp, version, ..] = part.rows(records, ids, 0);
            fence(Acquire);
            let halves = part.rows(records, ids, 1);
            let upper = if F::IS_V6 { part.rows(self.uppers(), ids, 0) } else { halves };
            fence(Acquire);
            let mut wrong: Vector<L> = version & (RETIRED >> 32) as u32;
            if self.frees.load(Relaxed) != frees {
                wrong = wrong | part.rows(records, ids, 0)[1] ^ version;
            }
            for half in 0..4 {
                wrong = wrong | (halves[half] ^ part.load(keys.halves()[half])) & masks[half];
            }
            for (at, key) in keys.addresses.upper().iter().enumerate() {
                if Self::has_upper(SIDE) {
                    wrong = wrong | upper[at] ^ part.load(key);
                }
                part.store(&mut addresses.upper_mut()[at], upper[at]);
            }
            part.store(&mut low, halves[0]);
            part.store(&mut high, halves[1]);
            part.store(&mut addresses.low, halves[2]);
            part.store(&mut other, halves[3]);
            part.store(&mut stamps, stamp);
            part.store(&mut hints, version >> (HINT_SHIFT - 32));
            hits |= part.lanes(wrong.equal(0) & !stamp.equal(0)) & lanes;
        }

        // Nearly every record is the first of its chain, and nearly all others the second.
        let in_longer_chains = candidates.with::<L>(lanes - hits, !0);
        let second_of = |lane: usize| self.link(SIDE)(candidates[lane]).load(Acquire);
        for lane in in_longer_chains {
            prefetch(records.as_ptr().wrapping_add(second_of(lane) as usize));
        }
        for lane in in_longer_chains {
            let key = Self::key(SIDE, keys.get(lane));
            let second = self.read(second_of(lane));
            let second = second.filter(|it| Self::key(SIDE, it.words) == key && !it.is_retired());
            let Some(entry) = second.or_else(|| self.find(SIDE, key)) else { continue };
            [low[lane], high[lane]] = [entry.words[0] as u32, (entry.words[0] >> 32) as u32];
            other[lane] = (entry.words[1] >> 32) as u32;
            addresses.put(lane, address(entry.words));
            (stamps[lane], hints[lane]) = (entry.stamp(), entry.hint());
            hits |= Mask::of(lane);
        }
        Found { lanes: hits, first: [low, high], other, addresses, stamps, hints }
    }

    /// Returns which bits of the first two words' halves are in a key.
    #[inline(always)]
    fn half_masks(side: usize) -> [u32; 4] {
        let [first, second, ..] = K::MASKS[side];
        [first as u32, (first >> 32) as u32, second as u32, (second >> 32) as u32]
    }

    /// Says whether the rest of an IPv6 address is in a key.
    #[inline(always)]
    fn has_upper(side: usize) -> bool {
        K::MASKS[side][2] != 0
    }
}

impl<'a, F: IpVersion> BatchKeys<'a, F> {
    #[inline(always)]
    fn get(self, lane: usize) -> Words {
        let first = u64::from(self.first[1][lane]) << 32 | u64::from(self.first[0][lane]);
        words(first, self.other[lane], self.addresses.get(lane))
    }

    #[inline(always)]
    fn halves(self) -> [&'a Column; 4] {
        [self.first[0], self.first[1], &self.addresses.low, self.other]
    }
}
