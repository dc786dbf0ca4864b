//! Counters of the frames that pass each port, and of what becomes of each frame.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use forward::Reason;

/// Only one thread writes a counter, so adding to it needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, frames: usize) {
        self.0.store(self.get() + frames as u64, Relaxed);
    }

    pub fn take_one(&self) {
        self.0.store(self.get() - 1, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One thread's counts for one port.
#[derive(Default)]
#[repr(align(64))]
pub struct PortCounters {
    pub received: Counter,
    pub sent: Counter,
    pub received_bytes: Counter,
    pub sent_bytes: Counter,
    /// Frames that a full TX queue did not take.
    pub refused: Counter,
    pub made: Counter,
    pub to_kernel: Counter,
    pub from_kernel: Counter,
}

/// Where a frame came from. It is counted under the same origin until it leaves the router.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Origin {
    Received,
    /// The router or Linux made it.
    Own,
}

/// What became of the frames of one origin.
#[derive(Default)]
pub struct Outcomes {
    pub sent: Counter,
    pub to_kernel: Counter,
    pub to_daemon: Counter,
    pub held: Counter,
}

/// One thread's counts that belong to no port.
#[repr(align(64))]
pub struct ThreadCounters {
    outcomes: [Outcomes; 2],
    /// Drops of frames that the router or Linux made, by reason. The router's count of drops includes these.
    pub own_drops: [Counter; Reason::ALL.len()],
    pub handed_off: Counter,
    pub busy_cycles: Counter,
    /// Counts the seconds in which a worker has polled, so that the monitor can tell when it hangs.
    pub heartbeat: Counter,
}

impl ThreadCounters {
    pub fn new() -> Self {
        Self {
            outcomes: Default::default(),
            own_drops: std::array::from_fn(|_| Counter::default()),
            handed_off: Counter::default(),
            busy_cycles: Counter::default(),
            heartbeat: Counter::default(),
        }
    }

    #[inline]
    pub fn of(&self, origin: Origin) -> &Outcomes {
        &self.outcomes[origin as usize]
    }
}
