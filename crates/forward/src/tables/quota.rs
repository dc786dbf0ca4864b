//! Counts of entries that may not pass a limit.

use std::sync::atomic::{AtomicU32, Ordering::Relaxed};

use lockfree::Pages;

use crate::shortage::Shortage;

/// The counts of many holders of one kind.
pub struct Accounts(Pages<AtomicU32>);

/// One holder's count, and what it may hold just now.
#[derive(Clone, Copy)]
pub struct Account<'a> {
    used: &'a AtomicU32,
    limit: u32,
    shortage: Shortage,
}

impl Accounts {
    pub fn new(count: usize) -> Self {
        Self(Pages::sparse(count))
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn bytes(&self) -> usize {
        size_of_val(&*self.0)
    }

    pub fn used(&self, holder: usize) -> u32 {
        self.0[holder].load(Relaxed)
    }

    /// Past `limit`, an entry is refused with `shortage`.
    pub fn of(&self, holder: usize, limit: u32, shortage: Shortage) -> Account<'_> {
        Account { used: &self.0[holder], limit, shortage }
    }
}

/// Returns what one holder may have of a table in which `free` places are left: `times` / `per` as many, and at least
/// one. So it binds only as room gets short, and no holder takes the last of it. This is the dynamic threshold that
/// switches use for their buffers.
pub fn share(free: u32, times: u32, per: u32) -> u32 {
    let share = u64::from(free) * u64::from(times) / u64::from(per.max(1));
    share.clamp(1, u32::MAX.into()) as u32
}

impl Account<'_> {
    /// Adds a second limit.
    pub fn and(self, limit: u32, shortage: Shortage) -> Self {
        if limit < self.limit { Self { limit, shortage, ..self } } else { self }
    }

    pub fn used(self) -> u32 {
        self.used.load(Relaxed)
    }

    pub fn free(self) -> u32 {
        self.limit.saturating_sub(self.used())
    }

    /// Whether [`take`](Self::take) would succeed just now.
    pub fn check(self) -> Result<(), Shortage> {
        if self.used() < self.limit { Ok(()) } else { Err(self.shortage) }
    }

    /// Room is short from three quarters on. The rest lasts until idle entries have been freed.
    pub fn is_short_of_room(self) -> bool {
        self.used() > self.limit - self.limit / 4 || self.used() >= self.limit
    }

    pub fn take(self) -> Result<(), Shortage> {
        let more = |used| (used < self.limit).then_some(used + 1);
        self.used.fetch_update(Relaxed, Relaxed, more).map(drop).map_err(|_| self.shortage)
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
pub fn charge<'a, T, E: From<Shortage>>(
    accounts: impl IntoIterator<Item = Account<'a>> + Clone,
    make: impl FnOnce() -> Result<T, E>,
) -> Result<T, E> {
    let mut taken = 0;
    let charged =
        accounts.clone().into_iter().try_for_each(|account| account.take().map(|()| taken += 1));
    (charged.map_err(E::from))
        .and_then(|()| make())
        .inspect_err(|_| accounts.into_iter().take(taken).for_each(Account::give_back))
}
