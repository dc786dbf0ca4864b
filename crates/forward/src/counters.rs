//! What each thread counts, and the queues in which it leaves reports for other threads.

use std::sync::{
    Mutex,
    atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

use crossbeam_queue::ArrayQueue;

use crate::{
    ids::{NeighborId, PortId},
    reason::Reason,
    reports::{Conflict, Example, Report, Sample, TfrDrop},
    sampler,
    settings::{MAX_NEIGHBORS, MAX_PORTS},
    shortage::Limit,
};

/// A worker has room for this many reports. A datagram that finds none leaves the report to the next.
const REPORTS: usize = 1024;

/// A recent example of something. Whoever sets it never waits, and does without if it is being read.
pub struct Latest<T>(Mutex<Option<T>>);

impl<T> Default for Latest<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T: Copy> Latest<T> {
    pub fn set(&self, example: T) {
        if let Ok(mut place) = self.0.try_lock() {
            *place = Some(example);
        }
    }

    fn get(&self) -> Option<T> {
        *self.0.lock().ok()?
    }

    pub fn take(&self) -> Option<T> {
        self.0.try_lock().ok()?.take()
    }
}

/// The provenance failures of one neighbour, or of all others on one port.
#[derive(Default)]
pub struct Failed {
    count: AtomicU64,
    /// When an example was last taken.
    second: AtomicU32,
    example: Latest<(u32, Example)>,
}

impl Failed {
    pub const PLACES: usize = MAX_NEIGHBORS + MAX_PORTS + 1;

    pub fn place(port: PortId, neighbor: Option<NeighborId>) -> usize {
        neighbor.map_or(MAX_NEIGHBORS + port.index(), NeighborId::index)
    }

    pub fn neighbor_at(place: usize) -> Option<NeighborId> {
        (place < MAX_NEIGHBORS).then_some(NeighborId(place as u8))
    }

    /// Takes one example a second.
    pub fn add(&self, frames: u64, now: u32, example: impl FnOnce() -> Option<Example>) {
        self.count.store(self.count() + frames, Relaxed);
        if self.second.load(Relaxed) != now
            && let Some(example) = example()
        {
            self.second.store(now, Relaxed);
            self.example.set((now, example));
        }
    }

    pub fn clear(&self) {
        self.count.store(0, Relaxed);
        self.example.take();
    }

    pub fn count(&self) -> u64 {
        self.count.load(Relaxed)
    }

    pub fn latest(&self) -> Option<(u32, Example)> {
        self.example.get()
    }
}

/// One thread writes these, and any may read them.
#[repr(align(128))]
pub struct Counters {
    counts: [AtomicU64; Reason::ALL.len()],
    /// For each [`Limit`], the drops for lack of its room.
    pub refusals: [AtomicU64; Limit::ALL.len()],
    pub last_tfr: Latest<TfrDrop>,
    /// A bit for each port that has received a frame past its MTU.
    pub oversized_ports: AtomicU64,
    pub failures: Box<[Failed]>,
    pub samples: ArrayQueue<Sample>,
    pub reports: ArrayQueue<Report>,
    pub conflicts: ArrayQueue<Conflict>,
}

impl Counters {
    pub fn new() -> Self {
        Self {
            counts: [const { AtomicU64::new(0) }; Reason::ALL.len()],
            refusals: Default::default(),
            last_tfr: Latest::default(),
            oversized_ports: 0.into(),
            failures: (0..Failed::PLACES).map(|_| Failed::default()).collect(),
            samples: ArrayQueue::new(sampler::QUEUE),
            reports: ArrayQueue::new(REPORTS),
            conflicts: ArrayQueue::new(REPORTS),
        }
    }

    #[inline]
    pub fn add(&self, reason: Reason, frames: u64) {
        self.counts[reason as usize].store(self.get(reason) + frames, Relaxed);
    }

    pub fn add_shared(&self, reason: Reason) {
        self.counts[reason as usize].fetch_add(1, Relaxed);
    }

    pub fn get(&self, reason: Reason) -> u64 {
        self.counts[reason as usize].load(Relaxed)
    }
}
