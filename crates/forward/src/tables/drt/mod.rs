//! The destination routing table of an egress: `(alias, destination) ↔ (HIP, origin ID)`.

mod aliases;
mod shares;

use self::{
    aliases::Aliases,
    shares::{Payer, Shares},
};
use super::{
    Clock, Found, Refusal, Slab,
    quota::{self, Account},
    records::{self, CHOSEN, Entry, GIVEN, Keys, Records, Words},
    require_owner,
};
use crate::{
    NeighborId, Reason, Settings,
    family::Family,
    ids::{Hip, Interval, OriginId},
    kernel::{Batch, Lanes, Mask},
    saved::{self, Notes, Past, Unfit, action, table},
    secret::{Purpose, Secret},
};

/// One host writing to one destination.
#[derive(Clone, Copy)]
pub struct Talk {
    pub hip: Hip,
    pub origin: OriginId,
    pub destination: u128,
}

/// The first word is the payer, HIP and origin ID; the second the alias and destination.
struct Layout;

const NEIGHBOR_SHIFT: u32 = 56;
const FROM_RESERVE: u64 = 1 << 31;
const NAME_MASK: u32 = (1 << 24) - 1;

impl Keys for Layout {
    const MASKS: [Words; 2] =
        [[NAME_MASK as u64 * (1 << 32 | 1), u32::MAX as u64, !0, !0], [0, !0, !0, !0]];
    const TABLE: u8 = table::DRT;
}

impl Payer {
    fn bits(self) -> u64 {
        u64::from(self.neighbor.0) << NEIGHBOR_SHIFT | (u64::from(self.from_reserve) * FROM_RESERVE)
    }

    fn of([first, ..]: Words) -> Self {
        let neighbor = NeighborId((first >> NEIGHBOR_SHIFT) as u8);
        Self { neighbor, from_reserve: first & FROM_RESERVE != 0 }
    }
}

impl Talk {
    #[inline(always)]
    fn words(self, payer: u64, alias: u32) -> Words {
        let names = u64::from(self.hip.0) << 32 | u64::from(self.origin.0);
        records::words(payer | names, alias, self.destination)
    }

    #[inline(always)]
    fn key(self) -> Words {
        self.words(0, 0)
    }

    #[inline(always)]
    fn of(words: Words) -> (Self, u32) {
        let (hip, origin) = ((words[0] >> 32) as u32 & NAME_MASK, words[0] as u32 & NAME_MASK);
        let destination = records::address(words);
        (Self { hip: Hip(hip), origin: OriginId(origin), destination }, (words[1] >> 32) as u32)
    }
}

pub struct Drt {
    records: Records<Layout>,
    aliases: Aliases,
    shares: Shares,
    interval: Interval,
}

impl Drt {
    pub fn new(family: Family, settings: &Settings, secret: &Secret, past: &Past) -> Self {
        let aliases = Aliases::new(family, settings, secret, past.loss);
        let (mixer, notes) = (secret.mixer(Purpose::DrtBuckets), Notes(past.journal.clone()));
        Self {
            records: Records::new(
                family,
                settings.limits.drt as usize,
                settings.shards,
                mixer,
                notes,
            ),
            shares: Shares::new(settings, aliases.count(), secret.mixer(Purpose::DrtQuota)),
            aliases,
            interval: settings.interval.into(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes() + self.shares.bytes()
    }

    /// How many entries there are, and may be.
    pub fn usage(&self) -> [u64; 2] {
        self.shares.usage()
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
        batch.origin.copy::<L>(hits, &found.halves[0], NAME_MASK);
        batch.hip.copy::<L>(hits, &found.halves[1], NAME_MASK);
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
        self.shares.check_room(neighbor)
    }

    /// Refreshes, revives or makes the entry of a talk that came through `neighbor`, under a HIP of `rank`.
    pub fn enter(
        &self,
        slab: &mut Slab,
        talk: Talk,
        (neighbor, rank): (NeighborId, u16),
        clock: Clock,
    ) -> Result<u32, Refusal> {
        let key = talk.key();
        if let Some(entry) = self.records.find(GIVEN, key)
            && self.records.refresh(entry, clock)
        {
            return Ok(Talk::of(entry.words).1);
        }
        require_owner(self.records.owner(key), slab.shard)?;
        let payer = self.shares.payer(talk, neighbor);
        let words = quota::charge(self.shares.accounts(talk, payer, rank), || {
            let candidates =
                self.aliases.candidates(key, clock).map(|alias| talk.words(payer.bits(), alias));
            self.records.insert(slab, candidates, clock.now).ok_or(Reason::NoAlias)
        })?;
        Ok(Talk::of(words).1)
    }

    fn accounts(&self, words: Words) -> impl Iterator<Item = Account<'_>> {
        self.shares.accounts(Talk::of(words).0, Payer::of(words), 0).into_iter()
    }

    pub fn sweep(&self, slab: &mut Slab, clock: Clock, budget: u32) -> bool {
        let freed = |words| self.accounts(words).for_each(Account::give_back);
        self.records.sweep(slab, clock, budget, freed)
    }

    /// Each entry, with its stamp.
    pub fn iter(&self) -> impl Iterator<Item = ((Talk, u32), u32)> {
        let entries = self.records.iter().filter(|entry: &Entry| !entry.is_retired());
        entries.map(|entry| (Talk::of(entry.words), entry.stamp()))
    }

    /// While no forwarder runs.
    pub fn retire_all(&self) {
        self.records.retire_all();
    }

    pub fn save(&self) -> impl Iterator<Item = saved::Entry> {
        self.records.save()
    }

    pub fn restore<'a>(
        &self,
        slabs: impl Iterator<Item = &'a mut Slab>,
        entry: &saved::Entry,
        past: &Past,
        clock: Clock,
    ) -> Result<(), Unfit> {
        let ((talk, alias), payer) = (Talk::of(entry.words), Payer::of(entry.words));
        if (talk.hip.0 | talk.origin.0) > self.interval.mask || !self.interval.contains(alias) {
            return Err(Unfit::Impossible);
        }
        let payer = Payer { neighbor: past.neighbor(payer.neighbor), ..payer };
        let words = talk.words(payer.bits(), alias);
        let is_retired = entry.action == action::RETIRE || !self.aliases.contains(alias);
        self.records.restore(slabs, words, entry.stamp.min(clock.now), is_retired)?;
        self.accounts(words).for_each(Account::force);
        Ok(())
    }
}
