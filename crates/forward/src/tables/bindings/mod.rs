//! Which station has which address, and the secret origin ID that stands for the pair.
//!
//! Bindings are also the neighbour cache: datagrams go to the station that may send from their destination.

mod saved;

use std::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Release},
};

use crossbeam_utils::CachePadded;

use super::{
    horizon::Horizon,
    quota::{self, Account, Quota},
    records::{
        self, CHOSEN, Entry, GIVEN, Keys, Records, Remarks, Slab, Words,
        batch::{BatchKeys, Found},
    },
    refusal::{Refusal, require_owner},
};
use crate::{
    clock::{Clock, PERMANENT},
    family::{Family, Subnet},
    ids::{Interval, OriginId, PortId, Station},
    journal::{Notes, Past, table},
    reason::Reason,
    secret::{Mixer, Purpose, Secret},
    settings::{Faces, MAX_ADDRESSES_PER_MAC, Settings},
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
}

impl<F: IpVersion> From<Found<F>> for Hosts<F> {
    #[inline(always)]
    fn from(Found { lanes, first: [low, high], other, addresses, stamps, .. }: Found<F>) -> Self {
        Self { lanes, addresses, stations: Stations { low, high }, origins: other.cast(), stamps }
    }
}

/// The first word is the station; the second the origin ID and address.
struct Layout;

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
    /// Another station has it.
    Taken,
    Free,
}

pub struct Bindings {
    records: Records<Layout>,
    origins: usize,
    learnt_per_port: Quota,
    /// An IPv6 subnet has addresses without end, and one host must not take its port's whole share.
    /// Stations are hashed to accounts.
    learnt_per_station: Option<Quota>,
    configured: usize,
    capacity: usize,
    /// By port.
    subnets: Vec<Vec<Subnet>>,
    mixer: Mixer,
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
        let shares = settings.ports.iter().map(|port| match port.faces {
            Faces::Hosts => usize::from(port.learn),
            Faces::Gateway => usize::from(port.learn) + 1,
            Faces::Routers | Faces::Linux => 0,
        });
        let share = (capacity - configured) / shares.sum::<usize>().max(1);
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
            learnt_per_port: Quota::new(2 * settings.ports.len(), share as u32, Reason::HostsFull),
            learnt_per_station: (family == Family::V6)
                .then(|| Quota::new(1 << 16, MAX_ADDRESSES_PER_MAC, Reason::HostsFull)),
            configured,
            capacity,
            subnets: (0..)
                .zip(&settings.ports)
                .map(|(id, port)| port.subnets(family, PortId(id)))
                .collect(),
            mixer,
            arrivals: CachePadded::default(),
            secret: secret.clone(),
        }
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes()
    }

    /// How many there are, and may be.
    pub fn usage(&self) -> [u64; 2] {
        [self.configured as u64 + self.learnt_per_port.usage()[0], self.capacity as u64]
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
        self.records.find_all::<L, F, GIVEN>(lanes, keys).into()
    }

    #[inline(always)]
    pub fn of_origins<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        origins: &Column<OriginId>,
    ) -> Hosts<F> {
        let (other, addresses) = (origins.untyped(), &Addresses::default());
        let keys = BatchKeys { first: [other; 2], other, addresses };
        self.records.find_all::<L, F, CHOSEN>(lanes, keys).into()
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
        if let Some(binding) = self.of_origin(origin) {
            self.claim(binding.address, binding.station, clock);
        }
    }

    /// Retires a learnt binding on the same port that is not `holder`'s.
    pub fn reassign(&self, address: u128, holder: Station) {
        while let Some(entry) = self.records.find(GIVEN, by_address(address)) {
            let Binding { station, stamp, .. } = entry.into();
            if station == holder
                || station.port() != holder.port()
                || stamp == PERMANENT
                || self.records.retire(entry)
            {
                return;
            }
        }
    }

    /// Hosts beyond a gateway have an account apart from those on its link.
    fn accounts(
        &self,
        address: u128,
        station: Station,
    ) -> impl Iterator<Item = Account<'_>> + Clone {
        let is_on_link =
            self.subnets[station.port().index()].iter().any(|subnet| subnet.contains(address));
        let per_station = self.learnt_per_station.as_ref().filter(|_| is_on_link);
        let per_station =
            per_station.map(|quota| quota.of(self.mixer.pick([station.0, 0], quota.accounts())));
        per_station
            .into_iter()
            .chain([self.learnt_per_port.of(2 * station.port().index() + usize::from(is_on_link))])
    }

    /// Refreshes or revives the binding, if it is this station's.
    pub fn claim(&self, address: u128, station: Station, clock: Clock) -> Claim {
        let Some(entry) = self.records.find(GIVEN, by_address(address)) else { return Claim::Free };
        let (binding, was_live) = (Binding::from(entry), clock.is_live(entry.stamp()));
        if binding.station != station {
            return if was_live { Claim::Taken } else { Claim::Free };
        }
        if !self.records.refresh(entry, clock) {
            return Claim::Free;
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
        address: u128,
        station: Station,
        clock: Clock,
    ) -> Result<OriginId, Refusal> {
        require_owner(self.owner(address), slab.shard)?;
        match self.claim(address, station, clock) {
            Claim::Bound(origin) => return Ok(origin),
            Claim::Taken => return Err(Reason::SpoofedSource.into()),
            Claim::Free => {}
        }
        let origin = quota::charge(self.accounts(address, station), || {
            // The last holder's origin ID goes on resting, so its answers reach nobody.
            let last = self.records.find(GIVEN, by_address(address));
            if last.is_some_and(|last| clock.is_live(last.stamp()) || !self.records.retire(last)) {
                return Err(Reason::SpoofedSource);
            }
            self.insert(slab, address, station, clock.now).ok_or(Reason::HostsFull)
        })?;
        self.arrivals.fetch_add(1, Release);
        Ok(origin)
    }

    /// Makes sure of a binding that never expires. `slab` is that of the address's owner.
    pub fn configure(&self, slab: &mut Slab, address: u128, station: Station) -> bool {
        self.records.find(GIVEN, by_address(address)).is_some()
            || self.insert(slab, address, station, PERMANENT).is_some()
    }

    fn candidates(&self, address: u128, station: Station) -> impl Iterator<Item = Words> {
        let (key, shards) = (words(address, station, OriginId(0)), self.records.shards());
        let origins = self.secret.candidates(Purpose::OriginId, key, self.origins, shards);
        origins.map(move |origin| words(address, station, OriginId(origin)))
    }

    fn insert(
        &self,
        slab: &mut Slab,
        address: u128,
        station: Station,
        stamp: u32,
    ) -> Option<OriginId> {
        self.records
            .insert(slab, self.candidates(address, station), stamp, Remarks::default())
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
        let accounts =
            |entry: Entry| self.accounts(records::address(entry.words), Station(entry.words[0]));
        let is_done = |entry: Entry| {
            let stamp = entry.stamp();
            // The horizon moves while the binding rests, so that it seldom has to wait longer.
            let is_released = |horizon: &Horizon| {
                clock.has_outlived(stamp)
                    || accounts(entry).any(Account::is_short_of_room) && horizon.release(stamp)
            };
            !clock.is_live(stamp) && horizon.is_none_or(is_released) && clock.has_rested(stamp)
        };
        self.records
            .sweep(slab, budget, is_done, |entry| accounts(entry).for_each(Account::give_back))
    }

    pub fn iter(&self) -> impl Iterator<Item = Binding> {
        self.records.iter().filter(|entry| !entry.is_retired()).map(Binding::from)
    }
}
