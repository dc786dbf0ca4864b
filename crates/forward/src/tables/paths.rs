//! What an egress knows of each HIP that ends here: whose it is, and how its origin IDs are shifted.
//!
//! A HIP stands for one ingress and one path, and every swap is a shift. So one offset turns all its origin IDs into
//! those of its sender, which no change of path alters. The control plane writes these, and workers read them.

use lockfree::{
    Pages,
    atomic::{
        AtomicU32, AtomicU64,
        Ordering::{Acquire, Relaxed, Release},
    },
};

use crate::{
    clock::Clock,
    ids::{Hip, Interval, SenderId},
    simd::{Column, Lanes, Mask, Part, Vector, for_each_lane},
};

/// These are bits of an entry's high half, above the offset.
const ADMITS: u32 = 1 << 24;
const ANSWERS: u32 = 1 << 25;
const NEEDS_NO_REPORT: u32 = 1 << 26;
const TENTATIVE: u32 = 1 << 27;
const HAS_SENDER: u32 = 1 << 28;
const OFFSET: u32 = ADMITS - 1;

/// Proofs and keep-alives that one HIP may bring in a second under the subject of its challenges, and again under all
/// others. A healthy path has two or three.
const MESSAGES_PER_SECOND: u32 = 24;

/// By default a HIP is unproven, and its next datagram is reported.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Path {
    /// It is kept when a proof lapses. A path that admits or answers has one.
    pub sender: Option<SenderId>,
    /// An origin ID on this path is the sender's plus this.
    pub offset: u32,
    /// Its datagrams are delivered.
    pub admits: bool,
    /// Answers take it, if their client's last datagram came by it.
    pub answers: bool,
    /// The control plane needs to hear of no datagram.
    pub needs_no_report: bool,
    /// A proof may still come, so no TCP segment gets a new alias in the middle of its connection.
    pub is_tentative: bool,
}

impl Path {
    /// The path of a HIP that is its own sender.
    pub fn own(hip: Hip) -> Self {
        let sender = Some(SenderId(hip.0));
        Self { sender, admits: true, answers: true, needs_no_report: true, ..Self::default() }
    }

    fn pack(self) -> u64 {
        let flag = |is_set: bool, bit: u32| u32::from(is_set) * bit;
        let high = self.offset & OFFSET
            | flag(self.admits, ADMITS)
            | flag(self.answers, ANSWERS)
            | flag(self.needs_no_report, NEEDS_NO_REPORT)
            | flag(self.is_tentative, TENTATIVE)
            | flag(self.sender.is_some(), HAS_SENDER);
        u64::from(high) << 32 | u64::from(self.sender.map_or(0, |sender| sender.0))
    }

    fn unpack(word: u64) -> Self {
        let high = (word >> 32) as u32;
        Self {
            sender: (high & HAS_SENDER != 0).then_some(SenderId(word as u32)),
            offset: high & OFFSET,
            admits: high & ADMITS != 0,
            answers: high & ANSWERS != 0,
            needs_no_report: high & NEEDS_NO_REPORT != 0,
            is_tentative: high & TENTATIVE != 0,
        }
    }
}

/// The paths of a batch.
#[derive(Default)]
pub struct PathColumns {
    pub senders: Column<SenderId>,
    high_halves: Column,
}

impl PathColumns {
    #[inline(always)]
    pub fn offset<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(&self.high_halves) & OFFSET
    }

    /// Returns the lanes whose datagrams are delivered with no word to the control plane.
    #[inline(always)]
    pub fn healthy<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.high_halves.matching::<L>(lanes, ADMITS | NEEDS_NO_REPORT, ADMITS | NEEDS_NO_REPORT)
    }

    /// Returns the lanes whose path takes answers.
    #[inline(always)]
    pub fn answering<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.high_halves.with::<L>(lanes, ANSWERS)
    }
}

/// Any router that has had traffic from an ingress can make that send messages down a path, under subjects of its
/// choice. So those that the egress has asked for have a rate of their own.
#[cfg_attr(not(crossbeam_loom), derive(bytemuck::Zeroable))]
#[cfg_attr(crossbeam_loom, derive(Default))]
struct Budget {
    /// A hash of the subject of the path's challenges.
    subject: AtomicU32,
    /// For other subjects, and for that one: the second above the lowest byte, and in that byte its messages.
    used: [AtomicU32; 2],
}

pub struct Paths {
    words: Pages<AtomicU64>,
    budgets: Pages<Budget>,
}

impl Paths {
    pub fn new(interval: Interval) -> Self {
        Self { words: Pages::zeroed(interval.size()), budgets: Pages::zeroed(interval.size()) }
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.words) + size_of_val(&*self.budgets)
    }

    pub fn get(&self, hip: Hip) -> Path {
        Path::unpack(self.words[hip.0 as usize].load(Acquire))
    }

    pub fn set(&self, hip: Hip, path: Path) {
        // A page that was only ever read takes no memory.
        if self.get(hip) != path {
            self.words[hip.0 as usize].store(path.pack(), Release);
        }
    }

    /// Notes that a datagram has been reported, unless the path has changed meanwhile.
    pub fn mark_reported(&self, hip: Hip, path: Path) {
        let reported = Path { needs_no_report: true, ..path }.pack();
        let _ =
            self.words[hip.0 as usize].compare_exchange(path.pack(), reported, Relaxed, Relaxed);
    }

    #[inline(always)]
    pub fn of_hips(&self, lanes: Mask, hips: &Column<Hip>) -> PathColumns {
        let (words, mut found) = (&*self.words, PathColumns::default());
        for_each_lane!(lanes, |lane| {
            let word = words[hips[lane].0 as usize & (words.len() - 1)].load(Acquire);
            (found.senders[lane], found.high_halves[lane]) =
                (SenderId(word as u32), (word >> 32) as u32);
        });
        found
    }

    pub fn set_subject(&self, hip: Hip, subject: u32) {
        self.budgets[hip.0 as usize].subject.store(subject, Relaxed);
    }

    /// Each HIP has a rate of its own, so that a flood under some costs the others no keep-alive.
    pub fn allows_message(&self, hip: Hip, subject: u32, clock: Clock) -> bool {
        let more = |used: u32| {
            let used = if used >> 8 == clock.now << 8 >> 8 { used } else { clock.now << 8 };
            (used & 0xff < MESSAGES_PER_SECOND).then_some(used + 1)
        };
        let budget = &self.budgets[hip.0 as usize];
        budget.used[usize::from(subject == budget.subject.load(Relaxed))]
            .fetch_update(Relaxed, Relaxed, more)
            .is_ok()
    }
}
