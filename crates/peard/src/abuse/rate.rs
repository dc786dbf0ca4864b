//! A limit on how often something happens.

use std::time::{Duration, Instant};

/// `PER_SECOND` in the long run, and `BURST` at once.
#[derive(Default)]
pub struct Rate<const PER_SECOND: u32, const BURST: u32> {
    /// When all that has been allowed so far is paid for.
    paid: Option<Instant>,
}

impl<const PER_SECOND: u32, const BURST: u32> Rate<PER_SECOND, BURST> {
    pub fn allows(&mut self, now: Instant) -> bool {
        let price = Duration::from_secs(1) / PER_SECOND;
        let paid = self.paid.map_or(now, |paid| paid.max(now)) + price;
        let is_allowed = paid <= now + price * BURST;
        if is_allowed {
            self.paid = Some(paid);
        }
        is_allowed
    }
}
