//! The hop-specific routing table: `HIP → (previous neighbour, the HIP that it sent)`.
//!
//! It is an array with a slot for each HIP. An entry keeps the incoming HIP if that is free, so the usual
//! hit is one load and one compare. Displaced entries are found through an index.

pub mod batch;
pub mod saved;

use lockfree::{
    Pages,
    atomic::{
        AtomicU16, AtomicU32, AtomicU64,
        Ordering::{AcqRel, Acquire, Relaxed, Release},
    },
};

use super::{
    chains::Chains,
    paths::{Path, Paths},
    quota::{self, Account},
    reach::{Reach, Shares},
    refusal::{Refusal, require_owner},
};
use crate::{
    clock::{Clock, PERMANENT},
    ids::{Hip, Interval, NeighborId, Upstream},
    journal::{Entry, Notes, Past, action, table},
    reason::Reason,
    secret::{Mixer, Purpose, Secret, TRIES},
    settings::{MAX_NEIGHBORS, Settings},
    shortage::{Limit, Shortage},
    simd::Rows,
};

/// How many neighbours have their bit in the slot itself.
const NEAR: usize = 48;
const NEAR_BITS: u64 = (1 << NEAR) - 1;

#[cfg_attr(not(crossbeam_loom), derive(bytemuck::Zeroable))]
#[cfg_attr(crossbeam_loom, derive(Default))]
#[repr(C, align(16))]
pub struct Slot {
    /// The upstream and the stamp, which change together.
    word: AtomicU64,
    /// A bit for each of the first neighbours that may answer, and above those the entry's reach.
    forwarded_to: AtomicU64,
}

// SAFETY: it is two atomic integers, which fill its 16 aligned bytes.
#[allow(unsafe_code)]
unsafe impl Rows for Slot {
    #[inline(always)]
    fn row(&self, _: usize) -> [u64; 2] {
        [self.word.load(Relaxed), self.forwarded_to.load(Relaxed)]
    }
}

impl Slot {
    #[inline(always)]
    pub fn read(&self) -> (Upstream, u32) {
        unpack(self.word.load(Acquire))
    }

    /// Marks the slot as used now, if it is the entry of `upstream`.
    fn refresh(&self, upstream: Upstream, clock: Clock) -> bool {
        let is_ours = |word| matches!(unpack(word), (owner, 1..) if owner == upstream);
        let stamped = pack(upstream, clock.now);
        let newer = |word| (is_ours(word) && word < stamped).then_some(stamped);
        self.word.fetch_update(AcqRel, Acquire, newer).map_or_else(is_ours, |_| true)
    }
}

#[inline(always)]
fn pack(upstream: Upstream, stamp: u32) -> u64 {
    u64::from(upstream.0) << 32 | u64::from(stamp)
}

#[inline(always)]
fn unpack(word: u64) -> (Upstream, u32) {
    (Upstream((word >> 32) as u32), word as u32)
}

fn reach_of(forwarded_to: u64) -> Reach {
    Reach((forwarded_to >> NEAR) as u16)
}

fn with_reach(forwarded_to: u64, reach: Reach) -> u64 {
    u64::from(reach.0) << NEAR | forwarded_to & NEAR_BITS
}

/// The entries that one shard has made. Holding it is the right to write them.
pub struct Owned {
    shard: usize,
    /// Each with the key that it was made for.
    hips: Vec<(Hip, Upstream)>,
    /// Entries from here on were swept in this pass.
    swept: usize,
}

impl Owned {
    pub fn begin_sweep(&mut self) {
        self.swept = self.hips.len();
    }
}

pub struct Hrt {
    slots: Pages<Slot>,
    /// The bits of the other neighbours. Kept apart, the slots take half as many pages.
    forwarded_to: Pages<[AtomicU64; (MAX_NEIGHBORS - NEAR).div_ceil(64)]>,
    /// How many entries its neighbour had when each was made.
    ranks: Pages<AtomicU16>,
    /// Stands for this router's own hosts.
    pub own_hip: Hip,
    pub paths: Paths,
    /// An index for each shard, and the links of all.
    displaced: Box<[Chains]>,
    links: Pages<AtomicU32>,
    pub shares: Shares,
    mixer: Mixer,
    secret: Secret,
    pub notes: Notes,
}

impl Hrt {
    pub fn new(settings: &Settings, secret: &Secret, past: &Past) -> Self {
        let (interval, limit) =
            (Interval::from(settings.interval), settings.limits.hrt_per_neighbor);
        let mixer = secret.mixer(Purpose::HrtBuckets);
        let index = |_| Chains::new(interval.size() / 8 / settings.shards + 1, 1, mixer);
        let hrt = Self {
            slots: Pages::zeroed(interval.size()),
            forwarded_to: Pages::zeroed(interval.size()),
            own_hip: Hip(secret.draw_for_good(Purpose::OwnHip, [0; 2]) as u32 & interval.mask),
            paths: Paths::new(interval),
            displaced: (0..settings.shards).map(index).collect(),
            links: Pages::zeroed(interval.size() + 1),
            ranks: Pages::zeroed(interval.size()),
            shares: Shares::new(limit),
            mixer,
            secret: secret.clone(),
            notes: Notes(past.journal.clone()),
        };
        let own = pack(Upstream::new(NeighborId::LOCAL, hrt.own_hip), PERMANENT);
        hrt.slot(hrt.own_hip).word.store(own, Relaxed);
        hrt.paths.set(hrt.own_hip, Path::own(hrt.own_hip));
        hrt
    }

    pub fn bytes(&self) -> usize {
        let per_hip = size_of::<Slot>()
            + size_of_val(&self.forwarded_to[0])
            + size_of::<AtomicU16>()
            + size_of::<AtomicU32>()
            + size_of::<(Hip, Upstream)>();
        self.slots.len() * per_hip
            + self.displaced.iter().map(Chains::bytes).sum::<usize>()
            + self.shares.bytes()
            + self.paths.bytes()
    }

    /// How many entries there are, and may be.
    pub fn usage(&self) -> [u64; 2] {
        let used: u32 = (0..=u8::MAX).map(|id| self.entries_of(NeighborId(id))).sum();
        [u64::from(used) + 1, self.slots.len() as u64]
    }

    pub fn owned(&self, shard: usize) -> Owned {
        Owned { shard, hips: Vec::with_capacity(self.slots.len()), swept: 0 }
    }

    #[inline(always)]
    pub fn slots(&self) -> &[Slot] {
        &self.slots
    }

    pub fn slot(&self, hip: Hip) -> &Slot {
        &self.slots[hip.0 as usize]
    }

    fn bit_words(&self, hip: Hip) -> [&AtomicU64; 4] {
        let [a, b, c] = &self.forwarded_to[hip.0 as usize];
        [&self.slot(hip).forwarded_to, a, b, c]
    }

    fn bit(&self, hip: Hip, neighbor: NeighborId) -> (&AtomicU64, u64) {
        let (word, bit) = place_of(neighbor);
        (self.bit_words(hip)[word], bit)
    }

    /// Whose entry, live or resting, has `hip`.
    pub fn upstream_of(&self, hip: Hip) -> Option<Upstream> {
        let (upstream, stamp) = self.slot(hip).read();
        (stamp != 0 && upstream.neighbor() != NeighborId::GONE).then_some(upstream)
    }

    pub fn has_forwarded_to(&self, hip: Hip, neighbor: NeighborId) -> bool {
        let (word, bit) = self.bit(hip, neighbor);
        word.load(Relaxed) & bit != 0
    }

    pub fn next_hops(&self, hip: Hip) -> impl Iterator<Item = NeighborId> {
        (0..MAX_NEIGHBORS as u8)
            .map(NeighborId)
            .filter(move |&next| self.has_forwarded_to(hip, next))
    }

    fn owner(&self, hip: Hip) -> usize {
        self.mixer.pick([hip.0.into(), 1], self.displaced.len())
    }

    fn index_of(&self, upstream: Upstream) -> (&Chains, [u64; 2]) {
        (&self.displaced[self.owner(upstream.map())], [upstream.0.into(), 0])
    }

    fn link<'a>(&'a self) -> impl Fn(u32) -> &'a AtomicU32 {
        |item| &self.links[item as usize]
    }

    pub fn entries_of(&self, neighbor: NeighborId) -> u32 {
        self.shares.entries_of(neighbor)
    }

    /// The entry that is a neighbour's `n`th oldest has a rank of at least `n`.
    pub fn rank(&self, hip: Hip) -> u16 {
        self.ranks[hip.0 as usize].load(Relaxed)
    }

    /// Finds and refreshes the entry of `upstream`, or revives it.
    pub fn find(&self, upstream: Upstream, clock: Clock) -> Option<Hip> {
        let refreshed = |hip| {
            let (owner, stamp) = self.slot(hip).read();
            // Upstream may have given the HIP of an idle entry to another router.
            if owner == upstream && stamp != 0 && !clock.is_live(stamp) {
                self.paths.set(hip, Path::default());
            }
            self.slot(hip).refresh(upstream, clock).then_some(hip)
        };
        refreshed(upstream.map()).or_else(|| {
            let (index, key) = self.index_of(upstream);
            index.find(key, self.link(), |item| refreshed(Hip(item - 1)))
        })
    }

    /// Finds the entry of `upstream`, and leaves it as it is.
    pub fn peek(&self, upstream: Upstream) -> Option<Hip> {
        // A time of 0 refreshes nothing.
        self.find(upstream, Clock { now: 0, idle_time: 0 })
    }

    /// Returns the HIP that `upstream` has, or would get now. It changes nothing.
    pub fn foresee(&self, upstream: Upstream, reach: Reach) -> Result<Hip, Shortage> {
        self.peek(upstream).map(Ok).unwrap_or_else(|| {
            self.shares
                .accounts(upstream.neighbor(), 0..=reach.level())
                .try_for_each(Account::check)?;
            let hip = self.free_hip(upstream, self.owner(upstream.map()));
            hip.ok_or(Shortage::new(Reason::HrtFull, Limit::Interval))
        })
    }

    /// Makes an entry for an `upstream` that has none.
    pub fn insert(
        &self,
        owned: &mut Owned,
        upstream: Upstream,
        reach: Reach,
        clock: Clock,
    ) -> Result<Hip, Refusal> {
        require_owner(self.owner(upstream.map()), owned.shard)?;
        let rank = self.entries_of(upstream.neighbor()).try_into().unwrap_or(u16::MAX);
        let hip =
            quota::charge(self.shares.accounts(upstream.neighbor(), 0..=reach.level()), || {
                self.free_hip(upstream, owned.shard)
                    .ok_or(Shortage::new(Reason::HrtFull, Limit::Interval))
            })?;
        self.ranks[hip.0 as usize].store(rank, Relaxed);
        self.paths.set(hip, Path::default());
        self.slot(hip).forwarded_to.store(with_reach(0, reach), Relaxed);
        self.notes.add(self.saved(hip, upstream, clock.now));
        self.publish(owned, hip, upstream, clock.now);
        Ok(hip)
    }

    fn publish(&self, owned: &mut Owned, hip: Hip, upstream: Upstream, stamp: u32) {
        self.slot(hip).word.store(pack(upstream, stamp), Release);
        if hip != upstream.map() {
            let (index, key) = self.index_of(upstream);
            index.insert(key, hip.0 + 1, self.link());
        }
        owned.hips.push((hip, upstream));
    }

    fn free_hip(&self, upstream: Upstream, shard: usize) -> Option<Hip> {
        let is_free = |hip: &Hip| self.owner(*hip) == shard && self.slot(*hip).read().1 == 0;
        Some(upstream.map()).filter(is_free).or_else(|| {
            let (key, shards) = ([upstream.0.into(), 0], self.displaced.len());
            let others = self.secret.candidates(
                Purpose::DisplacedHip,
                key,
                self.slots.len(),
                TRIES * shards,
            );
            others.map(Hip).find(is_free)
        })
    }

    /// Raises the reach of a live entry of `from`.
    pub fn extend(&self, hip: Hip, from: NeighborId, reach: Reach) -> Result<(), Shortage> {
        let word = &self.slot(hip).forwarded_to;
        loop {
            let old = word.load(Relaxed);
            if reach <= reach_of(old) {
                return Ok(());
            }
            let accounts = self.shares.accounts(from, reach_of(old).level() + 1..=reach.level());
            quota::charge(accounts.clone(), || Ok::<_, Shortage>(()))?;
            self.note(action::FORWARD, hip, [with_reach(0, reach), 0, 0, 0]);
            if word.compare_exchange(old, with_reach(old, reach), AcqRel, Relaxed).is_ok() {
                return Ok(());
            }
            accounts.for_each(Account::give_back);
        }
    }

    /// Notes that a live entry sends to `next`, which may then answer.
    pub fn forward_to(&self, hip: Hip, next: NeighborId) {
        if !self.has_forwarded_to(hip, next) {
            let ((word, bit), mut words) = (place_of(next), [0; 4]);
            words[word] = bit;
            self.note(action::FORWARD, hip, words);
            self.bit_words(hip)[word].fetch_or(bit, AcqRel);
        }
    }

    /// Looks at up to `budget` entries, and frees those that have rested. True when a pass is complete.
    pub fn sweep(&self, owned: &mut Owned, clock: Clock, budget: u32) -> bool {
        let start = owned.swept.saturating_sub(budget as usize);
        for at in (start..owned.swept).rev() {
            if self.free_if_rested(owned.hips[at], clock) {
                owned.hips.swap_remove(at);
            }
        }
        owned.swept = start;
        start == 0
    }

    fn free_if_rested(&self, (hip, upstream): (Hip, Upstream), clock: Clock) -> bool {
        let slot = self.slot(hip);
        // After a change in the number of shards, the HIP may be another shard's to hand out. So it is freed last.
        let orphaned = |word| {
            let (_, stamp) = unpack(word);
            clock.has_rested(stamp).then_some(pack(Upstream::new(NeighborId::GONE, hip), stamp))
        };
        if slot.word.fetch_update(AcqRel, Acquire, orphaned).is_err() {
            return false;
        }
        if hip != upstream.map() {
            let (index, key) = self.index_of(upstream);
            index.remove(key, hip.0 + 1, self.link());
        }
        self.note(action::FREE, hip, [0; 4]);
        let level = reach_of(slot.forwarded_to.load(Relaxed)).level();
        self.shares.accounts(upstream.neighbor(), 0..=level).for_each(Account::give_back);
        // A page that was only ever read takes no memory.
        let used = self.bit_words(hip).into_iter().filter(|word| word.load(Relaxed) != 0);
        used.for_each(|word| word.store(0, Relaxed));
        slot.word.store(0, Release);
        true
    }

    /// The entries of `neighbor` answer to no key from now on, and rest as any others do.
    pub fn forget(&self, neighbor: NeighborId) {
        let names = [neighbor.0.into(), 0];
        self.notes.add(Entry { names, ..Entry::new(action::FORGET, table::HRT, 0, [0; 4]) });
        let orphaned = |word| match unpack(word) {
            (upstream, stamp @ 1..) if upstream.neighbor() == neighbor => {
                Some(pack(Upstream::new(NeighborId::GONE, upstream.map()), stamp))
            }
            _ => None,
        };
        for (hip, slot) in (0..).map(Hip).zip(self.slots.iter()) {
            let _ = slot.word.fetch_update(AcqRel, Acquire, orphaned);
            if slot.read().1 != 0 && self.has_forwarded_to(hip, neighbor) {
                let (word, bit) = self.bit(hip, neighbor);
                word.fetch_and(!bit, AcqRel);
            }
        }
    }
}

/// Which of an entry's words has a neighbour's bit, and the bit.
fn place_of(neighbor: NeighborId) -> (usize, u64) {
    match neighbor.index().checked_sub(NEAR) {
        None => (0, 1 << neighbor.0),
        Some(far) => (1 + far / 64, 1 << (far % 64)),
    }
}
