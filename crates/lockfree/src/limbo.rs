//! Holds what a writer has unlinked until no reader can still be using it.

use std::{collections::VecDeque, sync::Arc};

use crate::atomic::{AtomicU64, Ordering};

/// Items wait here for one `crossbeam` epoch and then go back to the writer, so that no reader ever
/// runs more than one atomic operation on the writer's behalf.
pub struct Limbo<T> {
    waiting: VecDeque<T>,
    /// How many items have left, been promised to the epoch, and outlived it, since the start.
    released: u64,
    deferred: u64,
    safe: Arc<AtomicU64>,
}

impl<T> Default for Limbo<T> {
    fn default() -> Self {
        Self { waiting: VecDeque::new(), released: 0, deferred: 0, safe: Arc::default() }
    }
}

impl<T> Limbo<T> {
    /// Takes an item that new readers can no longer reach.
    pub fn retire(&mut self, item: T) {
        self.waiting.push_back(item);
    }

    /// How many items were retired since the last [`reclaim`](Self::reclaim).
    pub fn fresh(&self) -> usize {
        (self.released + self.waiting.len() as u64 - self.deferred) as usize
    }

    /// Moves the epoch along, and gives back the items that are safe to use again.
    pub fn reclaim(&mut self) -> impl Iterator<Item = T> {
        if !self.waiting.is_empty() {
            let guard = crate::pin();
            if self.fresh() > 0 {
                self.deferred += self.fresh() as u64;
                let (safe, count) = (Arc::clone(&self.safe), self.deferred);
                guard.defer(move || safe.fetch_max(count, Ordering::Release));
            }
            guard.flush();
        }
        let count = self.safe.load(Ordering::Acquire) - self.released;
        self.released += count;
        self.waiting.drain(..count as usize)
    }
}

/// Waits until every thread that is pinned now has let go. The caller must not be pinned.
pub fn wait_for_readers() {
    let mut limbo = Limbo::default();
    limbo.retire(());
    while limbo.reclaim().next().is_none() {
        std::thread::yield_now();
    }
}
