//! The time by which entries age.

use crate::settings::LONGEST_IDLE;

/// The numbers are seconds since the last use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Permanent,
    Live(u32),
    Resting(u32),
}

/// The stamp of an entry that never expires. That of a free one is 0.
pub const PERMANENT: u32 = u32::MAX;

/// The time, and what it makes of an entry's stamp.
#[derive(Clone, Copy)]
pub struct Clock {
    pub now: u32,
    pub idle_time: u32,
}

impl Clock {
    pub fn new(seconds: u32, idle_time: u32) -> Self {
        Self { now: seconds.min(PERMANENT - 2) + 1, idle_time }
    }

    /// Another thread's clock may be ahead of ours.
    #[inline(always)]
    pub fn age(self, stamp: u32) -> u32 {
        self.now.saturating_sub(stamp)
    }

    #[inline(always)]
    pub fn is_live(self, stamp: u32) -> bool {
        stamp >= self.oldest_live()
    }

    #[inline(always)]
    pub fn oldest_live(self) -> u32 {
        self.now.saturating_sub(self.idle_time).max(1)
    }

    /// Whether the entry has been idle, and then rested as long again. The extra second covers the
    /// rounding of stamps, here and downstream.
    pub fn has_rested(self, stamp: u32) -> bool {
        self.age(stamp) > 2 * self.idle_time + 1
    }

    /// Whether an entry that is kept while idle may go. A binding so outlasts the DRT entries that name it.
    pub fn has_outlived(self, stamp: u32) -> bool {
        self.age(stamp) > LONGEST_IDLE + 16
    }

    pub fn describe(self, stamp: u32) -> Life {
        match stamp {
            PERMANENT => Life::Permanent,
            _ if self.is_live(stamp) => Life::Live(self.age(stamp)),
            _ => Life::Resting(self.age(stamp)),
        }
    }
}
