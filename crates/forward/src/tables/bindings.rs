//! Which station has which address, and the secret origin ID that stands for the pair.
//!
//! Bindings are also the neighbour cache: datagrams go to the station that may send from their destination.

use std::sync::atomic::{
    AtomicU32,
    Ordering::{Acquire, Release},
};

use std::net::Ipv4Addr;

use crossbeam::utils::CachePadded;
use ipnet::Ipv4Net;

use super::{
    Clock, Found, PERMANENT, Refusal, Slab,
    quota::{self, Account, Quota},
    records::{CHOSEN, Entry, GIVEN, Keys, Records, Words},
    require_owner,
};
use crate::{
    Reason, Settings,
    ids::{Interval, OriginId, Station},
    kernel::{Column, Lanes, Mask},
    secret::{Purpose, Secret},
    settings::Faces,
};

#[derive(Clone, Copy)]
pub struct Binding {
    pub address: u32,
    pub station: Station,
    pub origin: OriginId,
    pub stamp: u32,
}

/// The first word is the station; the second the origin ID and address.
struct Layout;

/// The halves of [`Found`] that follow the station's two.
pub const ADDRESS: usize = 2;
pub const ORIGIN: usize = 3;

impl Keys for Layout {
    const MASKS: [Words; 2] = [[0, u32::MAX as u64], [0, (u32::MAX as u64) << 32]];
}

#[inline(always)]
fn words(address: u32, station: Station, origin: OriginId) -> Words {
    [station.0, u64::from(origin.0) << 32 | u64::from(address)]
}

#[inline(always)]
fn by_address(address: u32) -> Words {
    words(address, Station(0), OriginId(0))
}

impl From<Entry> for Binding {
    #[inline(always)]
    fn from(entry: Entry) -> Self {
        let [station, names] = entry.words;
        let origin = OriginId((names >> 32) as u32);
        Self { address: names as u32, station: Station(station), origin, stamp: entry.stamp() }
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
    /// By port.
    subnets: Vec<Vec<Ipv4Net>>,
    /// How often a binding has come to life.
    arrivals: CachePadded<AtomicU32>,
    secret: Secret,
}

impl Bindings {
    pub fn new(settings: &Settings, secret: Secret) -> Self {
        let configured = settings.hosts.len()
            + settings.linux_port().map_or(0, |_| settings.own_addresses().count());
        let capacity = configured.max(settings.limits.hosts as usize);
        let shares = settings.ports.iter().map(|port| match port.faces {
            Faces::Hosts => usize::from(port.learn),
            Faces::Gateway => usize::from(port.learn) + 1,
            Faces::Routers | Faces::Linux => 0,
        });
        let share = (capacity - configured) / shares.sum::<usize>().max(1);
        Self {
            records: Records::new(capacity, settings.shards, secret.mixer(Purpose::BindingBuckets)),
            origins: Interval::from(settings.interval).size(),
            learnt_per_port: Quota::new(2 * settings.ports.len(), share as u32, Reason::HostsFull),
            subnets: settings.ports.iter().map(|port| port.addresses.clone()).collect(),
            arrivals: CachePadded::default(),
            secret,
        }
    }

    pub fn bytes(&self) -> usize {
        self.records.bytes()
    }

    pub fn slab(&self, shard: usize) -> Slab {
        self.records.slab(shard)
    }

    pub fn owner(&self, address: u32) -> usize {
        self.records.owner(by_address(address))
    }

    pub fn arrivals(&self) -> u32 {
        self.arrivals.load(Acquire)
    }

    /// Returns the lanes whose address has a binding, live or resting.
    #[inline(always)]
    pub fn of_addresses<L: Lanes>(
        &self,
        lanes: Mask,
        addresses: &Column,
        found: &mut Found,
    ) -> Mask {
        self.records.find_all::<L, GIVEN>(lanes, [addresses; 4], found)
    }

    /// The same by origin ID.
    #[inline(always)]
    pub fn of_origins<L: Lanes>(&self, lanes: Mask, origins: &Column, found: &mut Found) -> Mask {
        self.records.find_all::<L, CHOSEN>(lanes, [origins; 4], found)
    }

    /// The live binding of an address, which this leaves as it is.
    pub fn peek(&self, address: u32, clock: Clock) -> Option<Binding> {
        self.records
            .find(GIVEN, by_address(address))
            .map(Binding::from)
            .filter(|binding| clock.is_live(binding.stamp))
    }

    /// Retires a learnt binding on the same port that is not `holder`'s.
    pub fn reassign(&self, address: u32, holder: Station) {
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
    fn account(&self, address: u32, station: Station) -> Account<'_> {
        let is_on_link = self.subnets[station.port().index()]
            .iter()
            .any(|subnet| subnet.contains(&Ipv4Addr::from(address)));
        self.learnt_per_port.of(2 * station.port().index() + usize::from(is_on_link))
    }

    /// Refreshes or revives the binding, if it is this station's.
    pub fn claim(&self, address: u32, station: Station, clock: Clock) -> Claim {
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
        address: u32,
        station: Station,
        clock: Clock,
    ) -> Result<OriginId, Refusal> {
        require_owner(self.owner(address), slab.shard)?;
        match self.claim(address, station, clock) {
            Claim::Bound(origin) => return Ok(origin),
            Claim::Taken => return Err(Reason::SpoofedSource.into()),
            Claim::Free => {}
        }
        let origin = quota::charge(&[self.account(address, station)], || {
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

    /// Adds a binding that never expires. `slab` is that of the address's owner.
    pub fn configure(&self, slab: &mut Slab, address: u32, station: Station) -> Option<OriginId> {
        self.insert(slab, address, station, PERMANENT)
    }

    fn insert(
        &self,
        slab: &mut Slab,
        address: u32,
        station: Station,
        stamp: u32,
    ) -> Option<OriginId> {
        let (key, shards) = ([station.0, address.into()], self.records.shards());
        let origins = self.secret.candidates(Purpose::OriginId, key, self.origins, shards);
        let candidates = origins.map(|origin| words(address, station, OriginId(origin)));
        self.records
            .insert(slab, candidates, stamp)
            .map(|[_, names]| OriginId((names >> 32) as u32))
    }

    pub fn sweep(&self, slab: &mut Slab, clock: Clock, budget: u32) -> bool {
        self.records.sweep(slab, clock, budget, |[station, names]| {
            self.account(names as u32, Station(station)).give_back();
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = Binding> {
        self.records.iter().filter(|entry| !entry.is_retired()).map(Binding::from)
    }
}
