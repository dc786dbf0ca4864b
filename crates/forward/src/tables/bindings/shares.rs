//! The quotas of bindings. Each holder may have a multiple of the places that are still free.

use crate::{
    family::Family,
    ids::{Interval, Station},
    reason::Reason,
    secret::Mixer,
    settings::{MAX_ADDRESSES_PER_MAC, Settings},
    shortage::{Limit, Shortage},
    tables::quota::{Account, Accounts, share},
};

pub struct Shares {
    total: Accounts,
    /// Each port has two: for the hosts on its link, and for those beyond it.
    per_port: Accounts,
    /// An IPv6 subnet has addresses without end, and one host must not take its port's whole share.
    /// Stations are hashed to accounts.
    per_station: Option<Accounts>,
    capacity: u32,
    shortage: Shortage,
    mixer: Mixer,
}

impl Shares {
    pub fn new(family: Family, settings: &Settings, capacity: u32, mixer: Mixer) -> Self {
        let can_be_raised = (capacity as usize) < Interval::from(settings.interval).size() / 2;
        let limit = if can_be_raised { Limit::Hosts } else { Limit::Interval };
        Self {
            total: Accounts::new(1),
            per_port: Accounts::new(2 * settings.ports.len().max(1)),
            per_station: (family == Family::V6).then(|| Accounts::new(1 << 16)),
            capacity,
            shortage: Shortage::new(Reason::HostsFull, limit),
            mixer,
        }
    }

    pub fn shortage(&self) -> Shortage {
        self.shortage
    }

    pub fn usage(&self) -> [u64; 2] {
        [self.total.used(0), self.capacity].map(u64::from)
    }

    /// A configured binding counts only here.
    pub fn total(&self) -> Account<'_> {
        self.total.of(0, self.capacity, self.shortage)
    }

    pub fn of_learnt(
        &self,
        station: Station,
        is_on_link: bool,
    ) -> impl Iterator<Item = Account<'_>> + Clone {
        let free = self.total().free();
        let port = 2 * station.port().index() + usize::from(is_on_link);
        let of_station = self.per_station.as_ref().filter(|_| is_on_link).map(|accounts| {
            let most = share(free, 1, 2).max(MAX_ADDRESSES_PER_MAC);
            accounts.of(self.mixer.pick([station.0, 0], accounts.count()), most, self.shortage)
        });
        [self.total(), self.per_port.of(port, share(free, 3, 1), self.shortage)]
            .into_iter()
            .chain(of_station)
    }
}
