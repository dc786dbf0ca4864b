//! Which station has which address, and the secret origin ID that stands for the pair.
//!
//! Bindings are also the neighbour cache: datagrams go to the station that may send from their destination.

mod moves;
mod reload;
mod saved;
mod shares;

use std::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Release},
};

use crossbeam_utils::CachePadded;

use self::shares::Shares;
use super::{
    horizon::Horizon,
    quota::{self, Account},
    records::{
        self, CHOSEN, Entry, GIVEN, Keys, Records, Remarks, Slab, Words,
        batch::{BatchKeys, Found},
    },
    refusal::{Refusal, require_owner},
};
use crate::{
    clock::{Clock, PERMANENT},
    family::Family,
    ids::{Interval, OriginId, Station},
    journal::{Notes, Past, table},
    reason::Reason,
    secret::{Purpose, Secret, TRIES},
    settings::Settings,
    simd::{Addresses, Column, IpVersion, Lanes, Mask},
    stations::Stations,
};

#[derive(Clone, Copy)]
pub struct Binding {
    pub address: u128,
    pub station: Station,
    pub origin: OriginId,
    pub stamp: u32,
}

/// The bindings of a batch.
pub struct Hosts<F: IpVersion> {
    /// The lanes that have one, live or resting.
    pub lanes: Mask,
    pub addresses: Addresses<F>,
    pub stations: Stations,
    pub origins: Column<OriginId>,
    pub stamps: Column,
    /// The lanes whose host is beyond its port's link, so that its station is only the last hop to it.
    pub off_link: Mask,
}

impl<F: IpVersion> Hosts<F> {
    #[inline(always)]
    fn new<L: Lanes>(
        Found { lanes, first: [low, high], other, addresses, stamps, hints }: Found<F>,
    ) -> Self {
        let off_link = hints.with::<L>(lanes, OFF_LINK);
        Self {
            lanes,
            addresses,
            stations: Stations { low, high },
            origins: other.cast(),
            stamps,
            off_link,
        }
    }
}

/// The first word is the station; the second the origin ID and address. The hint has these two flags.
struct Layout;

const OFF_LINK: u32 = 1;
/// Its holder has been asked whether it is still there, and has yet to answer.
const PROBED: u32 = 2;

impl Keys for Layout {
    const MASKS: [Words; 2] = [[0, u32::MAX as u64, !0, !0], [0, (u32::MAX as u64) << 32, 0, 0]];
    const TABLE: u8 = table::BINDINGS;
}

#[inline(always)]
fn words(address: u128, station: Station, origin: OriginId) -> Words {
    records::words(station.0, origin.0, address)
}

#[inline(always)]
fn by_address(address: u128) -> Words {
    words(address, Station(0), OriginId(0))
}

fn hint(is_on_link: bool) -> u32 {
    if is_on_link { 0 } else { OFF_LINK }
}

impl From<Entry> for Binding {
    #[inline(always)]
    fn from(entry: Entry) -> Self {
        let [station, names, ..] = entry.words;
        let origin = OriginId((names >> 32) as u32);
        Self {
            address: records::address(entry.words),
            station: Station(station),
            origin,
            stamp: entry.stamp(),
        }
    }
}

/// What comes of a station's sending from an address.
pub enum Claim {
    Bound(OriginId),
    /// This other station has it.
    Taken(Station),
    Free,
}

pub struct Bindings {
    records: Records<Layout>,
    origins: usize,
    shares: Shares,
    /// How often a binding has come to life.
    arrivals: CachePadded<AtomicU32>,
    secret: Secret,
}

impl Bindings {
    pub fn new(family: Family, settings: &Settings, secret: &Secret, past: &Past) -> Self {
        let own = settings.own_addresses().filter(|_| settings.linux_port().is_some());
        let configured = own.chain(settings.hosts.iter().map(|host| host.0));
        let configured = configured.filter(|&address| Family::of(address) == family).count();
        let capacity = configured.max(settings.limits.hosts as usize);
        let mixer = secret.mixer(Purpose::BindingBuckets);
        Self {
            records: Records::new(
                family,
                capacity,
                settings.shards,
                mixer,
                Notes(past.journal.clone()),
            ),
            origins: Interval::from(settings.interval).size(),
            shares: Shares::new(family, settings, capacity as u32, mixer),
            arrivals: CachePadded::default(),
            secret: secret.clone(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes()
    }

    /// How many there are, and may be.
    pub fn usage(&self) -> [u64; 2] {
        self.shares.usage()
    }

    pub fn slab(&self, shard: usize) -> Slab {
        self.records.slab(shard)
    }

    pub fn owner(&self, address: u128) -> usize {
        self.records.owner(by_address(address))
    }

    pub fn arrivals(&self) -> u32 {
        self.arrivals.load(Acquire)
    }

    #[inline(always)]
    pub fn of_addresses<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        addresses: &Addresses<F>,
    ) -> Hosts<F> {
        let keys = BatchKeys { first: [&addresses.low; 2], other: &addresses.low, addresses };
        Hosts::new::<L>(self.records.find_all::<L, F, GIVEN>(lanes, keys))
    }

    #[inline(always)]
    pub fn of_origins<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        origins: &Column<OriginId>,
    ) -> Hosts<F> {
        let (other, addresses) = (origins.untyped(), &Addresses::default());
        let keys = BatchKeys { first: [other; 2], other, addresses };
        Hosts::new::<L>(self.records.find_all::<L, F, CHOSEN>(lanes, keys))
    }

    /// The binding, live or resting, of an address, which this leaves as it is.
    pub fn peek(&self, address: u128) -> Option<Binding> {
        self.records.find(GIVEN, by_address(address)).map(Binding::from)
    }

    /// The binding, live or resting, that has an origin ID.
    pub fn of_origin(&self, origin: OriginId) -> Option<Binding> {
        self.records.find(CHOSEN, words(0, Station(0), origin)).map(Binding::from)
    }

    /// Refreshes it, as a datagram from its host would.
    pub fn keep(&self, origin: OriginId, clock: Clock) {
        if let Some(entry) = self.records.find(CHOSEN, words(0, Station(0), origin)) {
            self.records.refresh(entry, clock);
        }
    }

    fn accounts(&self, entry: Entry) -> impl Iterator<Item = Account<'_>> + Clone {
        self.shares.of_learnt(Station(entry.words[0]), entry.hint() & OFF_LINK == 0)
    }

    /// Refreshes or revives the binding, if `sender` may use it.
    ///
    /// A host beyond the link is known by its address alone, and the caller has checked that it may come this way. Its
    /// binding follows it to whichever station it comes by.
    pub fn claim(&self, address: u128, sender: Station, clock: Clock) -> Claim {
        let Some(entry) = self.records.find(GIVEN, by_address(address)) else { return Claim::Free };
        let (binding, was_live) = (Binding::from(entry), clock.is_live(entry.stamp()));
        let is_off_link = entry.hint() & OFF_LINK != 0;
        if !is_off_link && !binding.station.stands_for(sender) {
            return if was_live { Claim::Taken(binding.station) } else { Claim::Free };
        }
        let is_holder = binding.station == sender;
        let hint = if is_holder { entry.hint() & !PROBED } else { entry.hint() };
        if !self.records.refresh_with(entry, clock, hint) {
            return Claim::Free;
        }
        if is_off_link && !is_holder && self.records.replace_first(entry, sender.0, clock) {
            self.accounts(entry).for_each(Account::give_back);
            self.shares.of_learnt(sender, false).for_each(Account::force);
        }
        if !was_live {
            self.arrivals.fetch_add(1, Release);
        }
        Claim::Bound(binding.origin)
    }

    /// Binds an address, first come, first served.
    pub fn learn(
        &self,
        slab: &mut Slab,
        (address, is_on_link): (u128, bool),
        station: Station,
        clock: Clock,
    ) -> Result<OriginId, Refusal> {
        require_owner(self.owner(address), slab.shard)?;
        match self.claim(address, station, clock) {
            Claim::Bound(origin) => return Ok(origin),
            Claim::Taken(_) => return Err(Reason::SpoofedSource.into()),
            Claim::Free => {}
        }
        let origin = quota::charge(self.shares.of_learnt(station, is_on_link), || {
            // The last holder's origin ID goes on resting, so its answers reach nobody.
            let last = self.records.find(GIVEN, by_address(address));
            if last.is_some_and(|last| clock.is_live(last.stamp()) || !self.records.retire(last)) {
                return Err(Refusal::from(Reason::SpoofedSource));
            }
            let origin = self.insert(slab, address, station, (clock.now, hint(is_on_link)));
            origin.ok_or(self.shares.shortage().into())
        })?;
        self.arrivals.fetch_add(1, Release);
        Ok(origin)
    }

    /// Makes sure of a binding that never expires, before any thread runs.
    pub fn configure<'a>(
        &self,
        slabs: impl Iterator<Item = &'a mut Slab>,
        address: u128,
        station: Station,
    ) -> bool {
        let add =
            |words| self.records.restore(slabs, (words, Remarks::default()), PERMANENT, false);
        let is_there = self.records.find(GIVEN, by_address(address)).is_some()
            || self.records.first_free(self.candidates(address, station)).map(add)
                == Some(Ok(true));
        if is_there {
            self.shares.total().force();
        }
        is_there
    }

    fn candidates(&self, address: u128, station: Station) -> impl Iterator<Item = Words> {
        let (key, shards) = (words(address, station, OriginId(0)), self.records.shards());
        let origins = self.secret.candidates(Purpose::OriginId, key, self.origins, TRIES * shards);
        origins.map(move |origin| words(address, station, OriginId(origin)))
    }

    fn insert(
        &self,
        slab: &mut Slab,
        address: u128,
        station: Station,
        (stamp, hint): (u32, u32),
    ) -> Option<OriginId> {
        self.records
            .insert(slab, self.candidates(address, station), stamp, Remarks { tag: 0, hint })
            .map(|[_, names, ..]| OriginId((names >> 32) as u32))
    }

    /// With a `horizon`, an idle binding is kept for as long as an egress answers it, unless room is short.
    pub fn sweep(
        &self,
        slab: &mut Slab,
        clock: Clock,
        budget: u32,
        horizon: Option<&Horizon>,
    ) -> bool {
        let is_done = |entry: Entry| {
            let stamp = entry.stamp();
            // The horizon moves while the binding rests, so that it seldom has to wait longer.
            let is_released = |horizon: &Horizon| {
                clock.has_outlived(stamp)
                    || self.accounts(entry).any(Account::is_short_of_room) && horizon.release(stamp)
            };
            !clock.is_live(stamp) && horizon.is_none_or(is_released) && clock.has_rested(stamp)
        };
        self.records
            .sweep(slab, budget, is_done, |entry| self.accounts(entry).for_each(Account::give_back))
    }

    pub fn iter(&self) -> impl Iterator<Item = Binding> {
        self.records.iter().filter(|entry| !entry.is_retired()).map(Binding::from)
    }
}
