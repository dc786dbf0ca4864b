//! The destination routing table of an egress: `(alias, destination) ↔ (sender, origin ID)`.

mod aliases;
pub mod batch;
mod key;
mod saved;
mod shares;

use lockfree::atomic::{AtomicU32, Ordering::Relaxed};

pub use self::key::ClientFlow;
use self::{
    aliases::Aliases,
    shares::{NO_ALIAS, Payer, Room, Shares},
};
use super::{
    quota::{self, Account},
    records::{self, CHOSEN, Entry, GIVEN, Keys, Records, Remarks, Slab, Words},
    refusal::{Refusal, require_owner},
    senders::Senders,
};
use crate::{
    clock::Clock,
    family::Family,
    ids::{Hip, Interval, NeighborId, OriginId, SenderId, Upstream},
    journal::{Loss, Notes, Past, table},
    secret::{Purpose, Secret},
    settings::Settings,
    shortage::Shortage,
};

/// The way by which a datagram came.
#[derive(Clone, Copy)]
pub struct Way {
    pub neighbor: NeighborId,
    pub hip: Hip,
    /// The HIP's rank among its neighbour's.
    pub rank: u16,
}

#[derive(Clone, Copy)]
pub struct DrtEntry {
    pub flow: ClientFlow,
    pub alias: u32,
    /// The HIP of the flow's last datagram.
    pub way_back: Hip,
    pub stamp: u32,
}

impl From<Entry> for DrtEntry {
    fn from(entry: Entry) -> Self {
        let (flow, alias) = ClientFlow::of(entry.words);
        Self { flow, alias, way_back: Hip(entry.hint()), stamp: entry.stamp() }
    }
}

/// The first word is the sender, this flag and the origin ID; the second the alias and destination. The tag is the
/// payer, and the hint the way back.
struct Layout;

const FROM_RESERVE: u64 = 1 << 31;
const NAME_MASK: u32 = (1 << 24) - 1;

impl Keys for Layout {
    const MASKS: [Words; 2] =
        [[!0 << 32 | NAME_MASK as u64, u32::MAX as u64, !0, !0], [0, !0, !0, !0]];
    const TABLE: u8 = table::DRT;
    const HAS_REMARKS: bool = true;
}

impl Payer {
    fn tag(self) -> u32 {
        Upstream::new(self.neighbor, self.hip).0
    }

    fn of([first, ..]: Words, tag: u32) -> Self {
        let (neighbor, hip) = (Upstream(tag).neighbor(), Upstream(tag).map());
        Self { neighbor, hip, from_reserve: first & FROM_RESERVE != 0 }
    }
}

impl ClientFlow {
    #[inline(always)]
    fn words(self, from_reserve: bool, alias: u32) -> Words {
        let names = u64::from(self.sender.0) << 32 | u64::from(self.origin.0);
        records::words((u64::from(from_reserve) * FROM_RESERVE) | names, alias, self.destination)
    }

    #[inline(always)]
    fn key(self) -> Words {
        self.words(false, 0)
    }

    #[inline(always)]
    fn of(words: Words) -> (Self, u32) {
        let sender = SenderId((words[0] >> 32) as u32);
        let origin = OriginId(words[0] as u32 & NAME_MASK);
        (Self { sender, origin, destination: records::address(words) }, (words[1] >> 32) as u32)
    }
}

/// What a reload may change of the DRT.
pub struct Rules {
    aliases: Aliases,
    room: Room,
}

impl Rules {
    pub fn new(family: Family, settings: &Settings, secret: &Secret, loss: Option<Loss>) -> Self {
        let aliases = Aliases::new(family, settings, secret, loss);
        Self { room: Room { limits: settings.limits, aliases: aliases.count() }, aliases }
    }
}

pub struct Drt {
    records: Records<Layout>,
    shares: Shares,
    interval: Interval,
    /// Up to this second, no idle entry is kept, since a destination has run out of aliases.
    lacks_aliases_until: AtomicU32,
}

impl Drt {
    pub fn new(family: Family, settings: &Settings, secret: &Secret, past: &Past) -> Self {
        let (mixer, notes) = (secret.mixer(Purpose::DrtBuckets), Notes(past.journal.clone()));
        Self {
            records: Records::new(
                family,
                settings.limits.drt as usize,
                settings.shards,
                mixer,
                notes,
            ),
            shares: Shares::new(settings, secret.mixer(Purpose::DrtQuota)),
            interval: settings.interval.into(),
            lacks_aliases_until: AtomicU32::default(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes() + self.shares.bytes()
    }

    /// How many entries there are, and may be.
    pub fn usage(&self, rules: &Rules) -> [u64; 2] {
        [self.shares.entries(), rules.room.limits.drt].map(u64::from)
    }

    pub fn slab(&self, shard: usize) -> Slab {
        self.records.slab(shard)
    }

    /// Looks for a flow under each number of its sender's pseudonym.
    fn find(&self, flow: ClientFlow, senders: &Senders) -> Option<Entry> {
        self.records.find(GIVEN, flow.key()).or_else(|| {
            senders.others(flow.sender).find_map(|sender| {
                let origin = OriginId(senders.translate(flow.origin.0, flow.sender, sender));
                self.records.find(GIVEN, ClientFlow { sender, origin, ..flow }.key())
            })
        })
    }

    /// The entry of a flow, which this leaves as it is.
    pub fn peek(&self, flow: ClientFlow, senders: &Senders) -> Option<DrtEntry> {
        self.find(flow, senders).map(DrtEntry::from)
    }

    /// The entry, live or not, by which `destination` knows `alias`.
    pub fn of_alias(&self, alias: u32, destination: u128) -> Option<DrtEntry> {
        self.records.find(CHOSEN, records::words(0, alias, destination)).map(DrtEntry::from)
    }

    /// Whether `neighbor` could make an entry for a HIP that has none yet.
    pub fn check_room(&self, rules: &Rules, neighbor: NeighborId) -> Result<(), Shortage> {
        self.shares.check_room(rules.room, neighbor)
    }

    /// Refreshes or revives the entry of a flow that came under `hip`, and returns its alias.
    pub fn refresh(
        &self,
        flow: ClientFlow,
        hip: Hip,
        senders: &Senders,
        clock: Clock,
    ) -> Option<u32> {
        let entry = self.find(flow, senders)?;
        senders.note_use(flow.sender, clock.now);
        self.records.refresh_with(entry, clock, hip.0).then_some(ClientFlow::of(entry.words).1)
    }

    /// Makes the entry of a flow that has none, and returns its alias.
    pub fn insert(
        &self,
        (slab, rules): (&mut Slab, &Rules),
        flow: ClientFlow,
        way: Way,
        senders: &Senders,
        clock: Clock,
    ) -> Result<u32, Refusal> {
        let key = flow.key();
        require_owner(self.records.owner(key), slab.shard)?;
        let reserve = self.shares.reserve_for(rules.room, flow, way.neighbor);
        let payer = Payer { neighbor: way.neighbor, hip: way.hip, from_reserve: reserve.is_some() };
        let allowed = reserve.map(|reserve| (reserve, way.rank));
        let words =
            quota::charge(self.shares.accounts(rules.room, (flow, payer), allowed), || {
                let candidates = rules.aliases.candidates(key, clock);
                let candidates = candidates.map(|alias| flow.words(payer.from_reserve, alias));
                let remarks = Remarks { tag: payer.tag(), hint: way.hip.0 };
                self.records.insert(slab, candidates, clock.now, remarks).ok_or_else(|| {
                    self.lacks_aliases_until
                        .store(clock.now.saturating_add(clock.idle_time), Relaxed);
                    NO_ALIAS
                })
            })?;
        senders.count_entry(flow.sender);
        senders.note_use(flow.sender, clock.now);
        Ok(ClientFlow::of(words).1)
    }

    fn payer(&self, entry: Entry) -> Payer {
        Payer::of(entry.words, self.records.remarks(entry).tag)
    }

    fn accounts(&self, rules: &Rules, entry: Entry) -> impl Iterator<Item = Account<'_>> {
        let charged = (ClientFlow::of(entry.words).0, self.payer(entry));
        self.shares.accounts(rules.room, charged, None).into_iter()
    }

    /// An entry that has rested is kept while it `is_answered`, unless room is short.
    pub fn sweep(
        &self,
        (slab, rules): (&mut Slab, &Rules),
        (clock, budget): (Clock, u32),
        senders: &Senders,
        is_answered: impl Fn(DrtEntry) -> bool,
    ) -> bool {
        let lacks_aliases = clock.now <= self.lacks_aliases_until.load(Relaxed);
        let is_kept = |entry: Entry| {
            !entry.is_retired()
                && is_answered(entry.into())
                && !lacks_aliases
                && !self.payer(entry).from_reserve
                && !self.accounts(rules, entry).any(Account::is_short_of_room)
        };
        let is_done = |entry: Entry| clock.has_rested(entry.stamp()) && !is_kept(entry);
        self.records.sweep(slab, budget, is_done, |entry| {
            self.accounts(rules, entry).for_each(Account::give_back);
            senders.uncount_entry(ClientFlow::of(entry.words).0.sender);
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = DrtEntry> {
        self.records.iter().filter(|entry| !entry.is_retired()).map(DrtEntry::from)
    }

    /// While no forwarder runs.
    pub fn retire_all(&self) {
        self.records.retire_all();
    }

    /// Retires the entries whose aliases a subnet of clients has taken, and returns how many.
    pub fn revise(&self, rules: &Rules) -> usize {
        let is_taken = |entry: &Entry| {
            !entry.is_retired() && !rules.aliases.contains(ClientFlow::of(entry.words).1)
        };
        let mut ended = 0;
        // An entry that has just been refreshed is left for another round.
        loop {
            let taken = Vec::from_iter(self.records.iter().filter(is_taken));
            if taken.is_empty() {
                return ended;
            }
            ended += taken.into_iter().filter(|&entry| self.records.retire(entry)).count();
        }
    }
}
