//! The DRT's quotas. Two things can run out: the table's places, and the aliases of one destination.
//!
//! A host, a router and a neighbour may each hold a multiple of what is still free. But an abuser far away looks like
//! many routers behind an honest neighbour, and can use up that neighbour's share. So a neighbour has a reserve besides,
//! of which each HIP gets only an allowance. The HRT bounds an abuser's HIPs to three quarters of the neighbour's, and
//! their allowances come to less than the reserve.

use super::key::ClientFlow;
use crate::{
    ids::{Hip, Interval, NeighborId},
    reason::Reason,
    secret::Mixer,
    settings::{Limits, Settings},
    shortage::{Limit, Shortage},
    tables::quota::{Account, Accounts, share},
};

/// Whom an entry is charged to.
#[derive(Clone, Copy)]
pub struct Payer {
    pub neighbor: NeighborId,
    /// The HIP that made it. A pseudonym costs nothing to invent, so it has no quota of its own.
    pub hip: Hip,
    pub from_reserve: bool,
}

/// How much there is to share.
#[derive(Clone, Copy)]
pub struct Room {
    pub limits: Limits,
    /// Each destination has this many.
    pub aliases: u32,
}

/// The entries that one neighbour may have beyond its share, and what ran out.
#[derive(Clone, Copy)]
pub struct Reserve {
    size: u32,
    shortage: Shortage,
}

const fn quota(limit: Limit) -> Shortage {
    Shortage::new(Reason::DrtQuota, limit)
}

pub const NO_ALIAS: Shortage = Shortage::new(Reason::NoAlias, Limit::Interval);

impl Room {
    fn table_reserve(self, shortage: Shortage) -> Reserve {
        Reserve { size: self.limits.drt_per_neighbor / 8, shortage }
    }

    /// It is a little more than one alias for each HIP that an abuser can have.
    fn alias_reserve(self) -> Reserve {
        let size = (self.limits.hrt_per_neighbor / 16 * 13).min(self.aliases / 4);
        Reserve { size, shortage: quota(Limit::Interval) }
    }

    /// Returns how many of a destination's aliases are left when one neighbour has taken its share: that neighbour's
    /// reserve, and some for all others.
    fn aliases_kept_back(self) -> u32 {
        self.alias_reserve().size + (self.aliases / 128).max((self.aliases / 8).min(64))
    }
}

pub struct Shares {
    total: Accounts,
    per_router: Accounts,
    /// Hosts are hashed to accounts, of which there are as many as entries.
    per_host: Accounts,
    per_neighbor: Accounts,
    /// These two are hashed likewise.
    per_destination: Accounts,
    per_neighbor_and_destination: Accounts,
    reserve_per_neighbor: Accounts,
    reserve_per_router: Accounts,
    mixer: Mixer,
}

impl Shares {
    pub fn new(settings: &Settings, mixer: Mixer) -> Self {
        let hips = Interval::from(settings.interval).size();
        let hashed = || Accounts::new((settings.limits.drt as usize).max(1 << 16));
        Self {
            total: Accounts::new(1),
            per_router: Accounts::new(hips),
            per_host: hashed(),
            per_neighbor: Accounts::new(256),
            per_destination: hashed(),
            per_neighbor_and_destination: hashed(),
            reserve_per_neighbor: Accounts::new(256),
            reserve_per_router: Accounts::new(hips),
            mixer,
        }
    }

    pub fn bytes(&self) -> usize {
        2 * self.per_router.bytes() + 3 * self.per_host.bytes()
    }

    pub fn entries(&self) -> u32 {
        self.total.used(0)
    }

    /// Says whether `neighbor` could make an entry at all.
    pub fn check_room(&self, room: Room, neighbor: NeighborId) -> Result<(), Shortage> {
        self.total(room).check()?;
        self.of_neighbor(room, neighbor)
            .check()
            .or_else(|shortage| self.reserve_of(neighbor, room.table_reserve(shortage)).check())
    }

    /// Returns the reserve that a new entry must come from, if its neighbour has used up its share.
    pub fn reserve_for(
        &self,
        room: Room,
        flow: ClientFlow,
        neighbor: NeighborId,
    ) -> Option<Reserve> {
        if self.of_neighbor_at(room, flow, neighbor).check().is_err() {
            return Some(room.alias_reserve());
        }
        self.of_neighbor(room, neighbor).check().err().map(|shortage| room.table_reserve(shortage))
    }

    /// Returns the accounts of an entry. For a new one from a reserve, `allowed` has that, and the rank of its HIP.
    pub fn accounts(
        &self,
        room: Room,
        (flow, payer): (ClientFlow, Payer),
        allowed: Option<(Reserve, u16)>,
    ) -> [Account<'_>; 6] {
        let (hip, total, limits) = (payer.hip.0 as usize, self.total(room), room.limits);
        let [first, second] = if payer.from_reserve {
            let (reserve, rank) = allowed.unwrap_or((room.alias_reserve(), 0));
            let allowance = allowance(reserve, limits, payer.neighbor, rank);
            [
                self.reserve_per_router.of(hip, allowance, reserve.shortage),
                self.reserve_of(payer.neighbor, reserve),
            ]
        } else {
            [
                self.of_neighbor(room, payer.neighbor),
                self.of_neighbor_at(room, flow, payer.neighbor),
            ]
        };
        let host =
            self.mixer.pick([flow.sender.0.into(), flow.origin.0.into()], self.per_host.count());
        let of_host = self.per_host.of(host, limits.drt_per_host, quota(Limit::DrtPerHost));
        let of_router = self.per_router.of(hip, limits.drt_per_router, quota(Limit::DrtPerRouter));
        [
            total,
            of_host.and(share(total.free(), 1, 2), quota(Limit::Drt)),
            of_router.and(share(total.free(), 2, 1), quota(Limit::Drt)),
            first,
            second,
            self.of_destination(room, flow),
        ]
    }

    fn total(&self, room: Room) -> Account<'_> {
        self.total.of(0, room.limits.drt, Shortage::new(Reason::DrtFull, Limit::Drt))
    }

    fn of_neighbor(&self, room: Room, neighbor: NeighborId) -> Account<'_> {
        let Limits { drt, drt_per_neighbor, .. } = room.limits;
        let shortage =
            quota(if drt_per_neighbor < drt { Limit::DrtPerNeighbor } else { Limit::Drt });
        let most = drt_per_neighbor - room.table_reserve(shortage).size;
        let account = self.per_neighbor.of(neighbor.index(), most, shortage);
        account.and(share(self.total(room).free(), 4, 1), quota(Limit::Drt))
    }

    /// The last few aliases are never given out, since a search for them would take too long.
    fn of_destination(&self, room: Room, flow: ClientFlow) -> Account<'_> {
        let key = [self.mixer.shorten(flow.destination), u64::MAX];
        let holder = self.mixer.pick(key, self.per_destination.count());
        self.per_destination.of(holder, room.aliases - room.aliases / 512, NO_ALIAS)
    }

    fn of_neighbor_at(&self, room: Room, flow: ClientFlow, neighbor: NeighborId) -> Account<'_> {
        let free = room.aliases.saturating_sub(self.of_destination(room, flow).used());
        let kept_back = room.aliases_kept_back();
        let accounts = &self.per_neighbor_and_destination;
        let key = [self.mixer.shorten(flow.destination), neighbor.0.into()];
        let limit = share(free, room.aliases - kept_back, kept_back);
        accounts.of(self.mixer.pick(key, accounts.count()), limit, quota(Limit::Interval))
    }

    fn reserve_of(&self, neighbor: NeighborId, reserve: Reserve) -> Account<'_> {
        self.reserve_per_neighbor.of(neighbor.index(), reserve.size, reserve.shortage)
    }
}

/// An even share of the reserve, and more for a HIP that was there before most others.
fn allowance(reserve: Reserve, limits: Limits, neighbor: NeighborId, rank: u16) -> u32 {
    if neighbor == NeighborId::LOCAL {
        return reserve.size;
    }
    let hips = limits.hrt_per_neighbor.max(2);
    let even = (reserve.size / hips).max(1);
    // The sum over all ranks is below this.
    let left_by_an_abuser = reserve.size.saturating_sub(even * (hips - hips / 4));
    even + left_by_an_abuser / ((u32::from(rank) + 1) * hips.ilog2())
}
