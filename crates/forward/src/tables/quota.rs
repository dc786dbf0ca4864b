//! Counts of entries that may not pass a limit.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use lockfree::Pages;

use crate::reason::Reason;

/// Many accounts with one limit.
pub struct Quota {
    used: Pages<AtomicU32>,
    limit: u32,
    reason: Reason,
}

#[derive(Clone, Copy)]
pub struct Account<'a> {
    used: &'a AtomicU32,
    limit: u32,
    reason: Reason,
}

impl Quota {
    pub fn new(accounts: usize, limit: u32, reason: Reason) -> Self {
        Self { used: Pages::zeroed(accounts), limit, reason }
    }

    pub fn accounts(&self) -> usize {
        self.used.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.used)
    }

    /// What all accounts hold, and the limit of one.
    pub fn usage(&self) -> [u64; 2] {
        [self.used.iter().map(|used| u64::from(used.load(Relaxed))).sum(), self.limit.into()]
    }

    pub fn of(&self, account: usize) -> Account<'_> {
        Account { used: &self.used[account], limit: self.limit, reason: self.reason }
    }
}

impl Account<'_> {
    /// In place of its quota's limit.
    pub fn with_limit(self, limit: u32) -> Self {
        Self { limit, ..self }
    }

    pub fn used(self) -> u32 {
        self.used.load(Relaxed)
    }

    /// Whether [`take`](Self::take) would succeed just now.
    pub fn check(self) -> Result<(), Reason> {
        if self.used() < self.limit { Ok(()) } else { Err(self.reason) }
    }

    /// Room is short from three quarters on. The rest lasts until idle entries have been freed.
    pub fn is_short_of_room(self) -> bool {
        self.used() > self.limit - self.limit / 4 || self.used() >= self.limit
    }

    pub fn take(self) -> Result<(), Reason> {
        let more = |used| (used < self.limit).then_some(used + 1);
        self.used.fetch_update(Relaxed, Relaxed, more).map(drop).map_err(|_| self.reason)
    }

    /// For an entry that is there already, whatever the limit is now.
    pub fn force(self) {
        self.used.fetch_add(1, Relaxed);
    }

    pub fn give_back(self) {
        self.used.fetch_sub(1, Relaxed);
    }
}

/// Takes one from every account and runs `make`, or leaves all as it was.
pub fn charge<'a, T>(
    accounts: impl IntoIterator<Item = Account<'a>> + Clone,
    make: impl FnOnce() -> Result<T, Reason>,
) -> Result<T, Reason> {
    let mut taken = 0;
    let charged =
        accounts.clone().into_iter().try_for_each(|account| account.take().map(|()| taken += 1));
    charged
        .and_then(|()| make())
        .inspect_err(|_| accounts.into_iter().take(taken).for_each(Account::give_back))
}
