//! How far back an ingress vouches for its origin IDs.
//!
//! An egress answers idle entries, whose origin IDs must not have gone to other hosts. So when room is short, and a
//! binding is to be freed early, the horizon first moves past it. It is freed once every egress has heard of that,
//! or has stopped answering for lack of a keep-alive.

use lockfree::atomic::{
    AtomicU32, AtomicU64,
    Ordering::{AcqRel, Acquire},
};

use crate::{
    clock::Clock,
    journal::{Entry, Notes, action, table},
};

/// In seconds: the life of a proof, and some for the answers that are on their way.
const NOTICE: u32 = 6;

pub struct Horizon {
    /// A binding with this stamp or an older one may be freed early.
    announced: AtomicU32,
    /// The value that has been announced since a second, and that second.
    pending: AtomicU64,
    /// The value that has been announced for long enough.
    settled: AtomicU32,
    notes: Notes,
}

impl Horizon {
    pub fn new(notes: Notes) -> Self {
        Self {
            announced: AtomicU32::default(),
            pending: AtomicU64::default(),
            settled: AtomicU32::default(),
            notes,
        }
    }

    /// Returns the oldest stamp that is vouched for.
    pub fn oldest(&self) -> u32 {
        self.announced.load(Acquire) + 1
    }

    /// Moves the horizon past a binding. Returns whether that may be freed now.
    pub fn release(&self, stamp: u32) -> bool {
        self.announced.fetch_max(stamp, AcqRel);
        stamp <= self.settled.load(Acquire)
    }

    /// Any shard may call it, now and then.
    pub fn advance(&self, clock: Clock) {
        let pending = self.pending.load(Acquire);
        let (value, since) = ((pending >> 32) as u32, pending as u32);
        let is_settled = value <= self.settled.load(Acquire);
        if !is_settled && clock.age(since) <= NOTICE {
            return;
        }
        if !is_settled {
            self.notes.add(saved(value));
            self.settled.fetch_max(value, AcqRel);
        }
        let next = u64::from(self.announced.load(Acquire)) << 32 | u64::from(clock.now);
        let _ = self.pending.compare_exchange(pending, next, AcqRel, Acquire);
    }

    pub fn save(&self) -> Option<Entry> {
        Some(self.announced.load(Acquire)).filter(|&value| value != 0).map(saved)
    }

    /// Before any thread runs. Egresses may not have heard the value, so it has yet to settle.
    pub fn restore(&self, entry: &Entry, clock: Clock) {
        self.announced.fetch_max(entry.names[0].min(clock.now), AcqRel);
    }
}

fn saved(value: u32) -> Entry {
    Entry { names: [value, 0], ..Entry::new(action::PUT, table::HORIZON, 1, [0; 4]) }
}
