//! The destination routing table of an egress: `(alias, destination) ↔ (HIP, origin ID)`.

use std::ops::Range;

use ipnet::IpNet;

use super::{
    Clock, Found, Refusal, Slab,
    quota::{self, Account, Quota},
    records::{self, CHOSEN, Entry, GIVEN, Keys, Records, Words},
    require_owner,
};
use crate::{
    NeighborId, Reason, Settings,
    family::Family,
    ids::{Hip, Interval, OriginId},
    kernel::{Batch, Lanes, Mask},
    secret::{Mixer, Purpose, Secret},
};

/// One host writing to one destination.
#[derive(Clone, Copy)]
pub struct Talk {
    pub hip: Hip,
    pub origin: OriginId,
    pub destination: u128,
}

/// The first word is the neighbour, HIP and origin ID; the second the alias and destination.
struct Layout;

const NEIGHBOR_SHIFT: u32 = 56;
const HIP_MASK: u32 = (1 << (NEIGHBOR_SHIFT - 32)) - 1;

impl Keys for Layout {
    const MASKS: [Words; 2] =
        [[(1 << NEIGHBOR_SHIFT) - 1, u32::MAX as u64, !0, !0], [0, !0, !0, !0]];
}

impl Talk {
    #[inline(always)]
    fn words(self, neighbor: NeighborId, alias: u32) -> Words {
        let names = u64::from(self.hip.0) << 32 | u64::from(self.origin.0);
        records::words(u64::from(neighbor.0) << NEIGHBOR_SHIFT | names, alias, self.destination)
    }

    #[inline(always)]
    fn key(self) -> Words {
        self.words(NeighborId(0), 0)
    }

    #[inline(always)]
    fn of(words: Words) -> (Self, u32) {
        let hip = Hip((words[0] >> 32) as u32 & HIP_MASK);
        let talk =
            Self { hip, origin: OriginId(words[0] as u32), destination: records::address(words) };
        (talk, (words[1] >> 32) as u32)
    }
}

pub struct Drt {
    records: Records<Layout>,
    /// The parts of the interval that lie outside every subnet.
    aliases: Vec<Range<u32>>,
    total: Quota,
    per_neighbor: Quota,
    per_router: Quota,
    /// Hosts are hashed to accounts, of which there are more than entries.
    per_host: Quota,
    /// For a neighbour and a destination, hashed likewise. One destination has only so many aliases.
    per_destination: Quota,
    mixer: Mixer,
    secret: Secret,
}

impl Drt {
    pub fn new(family: Family, settings: &Settings, secret: Secret) -> Self {
        let (interval, limits) = (Interval::from(settings.interval), settings.limits);
        let capacity = limits.drt as usize;
        let (aliases, accounts) = (outside_subnets(family, settings), capacity.max(1 << 16));
        let count: u32 = aliases.iter().map(|gap| gap.end - gap.start).sum();
        Self {
            records: Records::new(
                family,
                capacity,
                settings.shards,
                secret.mixer(Purpose::DrtBuckets),
            ),
            aliases,
            total: Quota::new(1, limits.drt, Reason::DrtFull),
            per_neighbor: Quota::new(256, limits.drt_per_neighbor, Reason::DrtQuota),
            per_router: Quota::new(interval.size(), limits.drt_per_router, Reason::DrtQuota),
            per_host: Quota::new(accounts, limits.drt_per_host, Reason::DrtQuota),
            per_destination: Quota::new(accounts, count - count / 16, Reason::NoAlias),
            mixer: secret.mixer(Purpose::DrtQuota),
            secret,
        }
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes()
            + self.per_router.bytes()
            + self.per_host.bytes()
            + self.per_destination.bytes()
    }

    /// How many entries there are, and may be.
    pub fn usage(&self) -> [u64; 2] {
        self.total.usage()
    }

    pub fn slab(&self, shard: usize) -> Slab {
        self.records.slab(shard)
    }

    /// Sets the low bits of `new_name` to each lane's alias. Returns the lanes that have no entry, or one to be refreshed.
    #[inline(always)]
    pub fn find_aliases<L: Lanes, const V6: bool>(
        &self,
        lanes: Mask,
        clock: Clock,
        batch: &mut Batch,
        found: &mut Found,
    ) -> Mask {
        let names = [&batch.origin, &batch.hip, &batch.hip];
        let hits = self.records.find_all::<L, V6, GIVEN>(lanes, names, &batch.destination, found);
        batch.new_name.low.copy::<L>(hits, &found.halves[3], !0);
        lanes - found.stamps.at_least::<L>(hits, clock.now)
    }

    /// Sets the HIP and origin ID of each answer from the host in `peer`, and returns the lanes that have
    /// a live entry. Answers refresh nothing, so an upstream entry outlives those that point to it.
    #[inline(always)]
    pub fn find_talks<L: Lanes, const V6: bool>(
        &self,
        lanes: Mask,
        clock: Clock,
        batch: &mut Batch,
        found: &mut Found,
    ) -> Mask {
        let hits = self.records.find_all::<L, V6, CHOSEN>(
            lanes,
            [&batch.destination.low; 3],
            &batch.peer,
            found,
        );
        batch.origin.copy::<L>(hits, &found.halves[0], !0);
        batch.hip.copy::<L>(hits, &found.halves[1], HIP_MASK);
        found.stamps.at_least::<L>(hits, clock.oldest_live())
    }

    /// The alias of a talk whose entry is live, which this leaves as it is.
    pub fn peek(&self, talk: Talk, clock: Clock) -> Option<u32> {
        let entry =
            self.records.find(GIVEN, talk.key()).filter(|entry| clock.is_live(entry.stamp()))?;
        Some(Talk::of(entry.words).1)
    }

    /// The talk, live or resting, that `destination` knows by `alias`.
    pub fn talk_of(&self, alias: u32, destination: u128) -> Option<Talk> {
        let entry = self.records.find(CHOSEN, records::words(0, alias, destination))?;
        Some(Talk::of(entry.words).0)
    }

    /// Whether `neighbor` could make an entry for a HIP that has none yet.
    pub fn check_room(&self, neighbor: NeighborId) -> Result<(), Reason> {
        self.per_neighbor.of(neighbor.index()).check().and(self.total.of(0).check())
    }

    /// Refreshes, revives or makes the entry of a talk that came through `neighbor`.
    pub fn enter(
        &self,
        slab: &mut Slab,
        talk: Talk,
        neighbor: NeighborId,
        clock: Clock,
    ) -> Result<u32, Refusal> {
        let key = talk.key();
        if let Some(entry) = self.records.find(GIVEN, key)
            && self.records.refresh(entry, clock)
        {
            return Ok(Talk::of(entry.words).1);
        }
        require_owner(self.records.owner(key), slab.shard)?;
        let count = self.aliases.iter().map(|gap| gap.len()).sum();
        let words = quota::charge(self.accounts(talk, neighbor), || {
            let numbers = self.secret.candidates(Purpose::Alias, key, count, self.records.shards());
            let candidates =
                numbers.filter_map(|number| Some(talk.words(neighbor, self.alias(number)?)));
            self.records.insert(slab, candidates, clock.now).ok_or(Reason::NoAlias)
        })?;
        Ok(Talk::of(words).1)
    }

    fn alias(&self, mut number: u32) -> Option<u32> {
        for gap in &self.aliases {
            match number.checked_sub(gap.len() as u32) {
                Some(rest) => number = rest,
                None => return Some(gap.start + number),
            }
        }
        None
    }

    fn accounts(&self, talk: Talk, neighbor: NeighborId) -> [Account<'_>; 5] {
        let destination = [self.mixer.shorten(talk.destination), neighbor.0.into()];
        let host =
            self.mixer.pick([talk.hip.0.into(), talk.origin.0.into()], self.per_host.accounts());
        [
            self.per_host.of(host),
            self.per_router.of(talk.hip.0 as usize),
            self.per_neighbor.of(neighbor.index()),
            self.per_destination.of(self.mixer.pick(destination, self.per_destination.accounts())),
            self.total.of(0),
        ]
    }

    pub fn sweep(&self, slab: &mut Slab, clock: Clock, budget: u32) -> bool {
        self.records.sweep(slab, clock, budget, |words| {
            let neighbor = NeighborId((words[0] >> NEIGHBOR_SHIFT) as u8);
            self.accounts(Talk::of(words).0, neighbor).into_iter().for_each(Account::give_back);
        })
    }

    /// Each entry, with its stamp.
    pub fn iter(&self) -> impl Iterator<Item = ((Talk, u32), u32)> {
        self.records.iter().map(|entry: Entry| (Talk::of(entry.words), entry.stamp()))
    }
}

/// IPv6 clients are in subnets of their own, so there every address of the interval is an alias.
fn outside_subnets(family: Family, settings: &Settings) -> Vec<Range<u32>> {
    let interval = Interval::from(settings.interval);
    let subnets =
        settings.ports.iter().flat_map(|port| &port.addresses).filter_map(|net| match net {
            IpNet::V4(net) if family == Family::V4 => Some(Interval::from(*net)),
            _ => None,
        });
    let mut subnets: Vec<_> = subnets.filter(|subnet| interval.contains(subnet.start)).collect();
    subnets.sort_by_key(|subnet| subnet.start);
    let (mut gaps, mut from) = (Vec::new(), interval.start);
    for subnet in subnets {
        gaps.push(from..subnet.start);
        from = subnet.start + subnet.mask + 1;
    }
    gaps.push(from..interval.start + interval.mask + 1);
    gaps.retain(|gap| !gap.is_empty());
    gaps
}
