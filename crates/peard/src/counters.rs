//! What passes each port.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// One thread writes it, so adding needs no locked instruction.
#[derive(Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, frames: usize) {
        self.0.store(self.get() + frames as u64, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// One worker's counts for one port.
#[derive(Default)]
#[repr(align(64))]
pub struct PortCounters {
    pub received: Counter,
    pub sent: Counter,
    pub made: Counter,
    pub to_kernel: Counter,
    pub from_kernel: Counter,
}
