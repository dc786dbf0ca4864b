//! The DRT's quotas.
//!
//! An abuser far away looks like many routers behind an honest neighbour, and can use up whatever those
//! have in common. So part of a neighbour's quota is a reserve, of which each HIP gets only an allowance.
//! The HRT bounds an abuser's HIPs to three quarters of the neighbour's, and their allowances come to
//! less than the reserve.

use super::key::ClientFlow;
use crate::{
    ids::{Hip, Interval, NeighborId},
    reason::Reason,
    secret::Mixer,
    settings::Settings,
    tables::quota::{Account, Quota},
};

/// Whom an entry is charged to.
#[derive(Clone, Copy)]
pub struct Payer {
    pub neighbor: NeighborId,
    /// The HIP that made it. A pseudonym costs nothing to invent, so it has no quota of its own.
    pub hip: Hip,
    pub from_reserve: bool,
}

pub struct Shares {
    total: Quota,
    per_router: Quota,
    /// Hosts are hashed to accounts, of which there are more than entries.
    per_host: Quota,
    per_neighbor: Quota,
    /// For a neighbour and a destination, hashed likewise. One destination has only so many aliases.
    per_destination: Quota,
    reserve_per_neighbor: Quota,
    reserve_per_router: Quota,
    reserve: u32,
    hips_per_neighbor: u32,
    mixer: Mixer,
}

impl Shares {
    pub fn new(settings: &Settings, aliases: u32, mixer: Mixer) -> Self {
        let (hips, limits) = (Interval::from(settings.interval).size(), settings.limits);
        let accounts = (limits.drt as usize).max(1 << 16);
        let reserve = (limits.drt_per_neighbor / 4).min(5 * aliases / 16);
        let quota = |accounts, limit| Quota::new(accounts, limit, Reason::DrtQuota);
        Self {
            total: Quota::new(1, limits.drt, Reason::DrtFull),
            per_router: quota(hips, limits.drt_per_router),
            per_host: quota(accounts, limits.drt_per_host),
            per_neighbor: quota(256, limits.drt_per_neighbor - reserve),
            per_destination: quota(accounts, (5 * aliases).div_ceil(8)),
            reserve_per_neighbor: quota(256, reserve),
            reserve_per_router: quota(hips, reserve),
            reserve,
            hips_per_neighbor: limits.hrt_per_neighbor.max(2),
            mixer,
        }
    }

    pub fn bytes(&self) -> usize {
        [&self.per_router, &self.per_host, &self.per_destination, &self.reserve_per_router]
            .map(Quota::bytes)
            .iter()
            .sum()
    }

    pub fn usage(&self) -> [u64; 2] {
        self.total.usage()
    }

    pub fn check_room(&self, neighbor: NeighborId) -> Result<(), Reason> {
        let check = |quota: &Quota| quota.of(neighbor.index()).check();
        check(&self.per_neighbor)
            .or(check(&self.reserve_per_neighbor))
            .and(self.total.of(0).check())
    }

    pub fn payer(&self, flow: ClientFlow, neighbor: NeighborId, hip: Hip) -> Payer {
        let from_reserve = self.common(flow, neighbor).iter().any(|it| it.check().is_err());
        Payer { neighbor, hip, from_reserve }
    }

    /// `rank` is that of the payer's HIP, and sets only a limit.
    pub fn accounts(&self, flow: ClientFlow, payer: Payer, rank: u16) -> [Account<'_>; 5] {
        let hip = payer.hip.0 as usize;
        let [first, second] = match payer {
            Payer { neighbor, from_reserve: false, .. } => self.common(flow, neighbor),
            Payer { neighbor, .. } => [
                self.reserve_per_router.of(hip).with_limit(self.allowance(neighbor, rank)),
                self.reserve_per_neighbor.of(neighbor.index()),
            ],
        };
        let host =
            self.mixer.pick([flow.sender.0.into(), flow.origin.0.into()], self.per_host.accounts());
        [self.per_host.of(host), self.per_router.of(hip), first, second, self.total.of(0)]
    }

    fn common(&self, flow: ClientFlow, neighbor: NeighborId) -> [Account<'_>; 2] {
        let destination = [self.mixer.shorten(flow.destination), neighbor.0.into()];
        [
            self.per_neighbor.of(neighbor.index()),
            self.per_destination.of(self.mixer.pick(destination, self.per_destination.accounts())),
        ]
    }

    /// An even share, and more for a HIP that was there before most others.
    fn allowance(&self, neighbor: NeighborId, rank: u16) -> u32 {
        let (reserve, hips) = (self.reserve, self.hips_per_neighbor);
        match neighbor {
            NeighborId::LOCAL => reserve,
            _ => (reserve / hips + reserve / (4 * (u32::from(rank) + 1) * hips.ilog2())).max(1),
        }
    }
}
