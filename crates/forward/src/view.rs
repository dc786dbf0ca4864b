//! What an operator may see of a running [`Router`]. `now` is the time that its forwarders are given.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::atomic::Ordering::Relaxed,
};

use wire::Mac;

use crate::{
    clock::Clock,
    family::unscoped,
    ids::{Hip, NeighborId, PortId},
    reason::Reason,
    router::Router,
    shortage::Limit,
    tables::{Plane, bindings::Binding, drt, senders::Pseudonym},
};
pub use crate::{clock::Life, reports::TfrDrop};

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct HrtEntry {
    pub hip: Ipv4Addr,
    /// `None` for the router's own HIP.
    pub neighbor: Option<NeighborId>,
    pub map: Ipv4Addr,
    pub forwarded_to: Vec<NeighborId>,
    pub life: Life,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct DrtEntry {
    pub alias: IpAddr,
    pub destination: IpAddr,
    /// The names that it has on the path of its last datagram, or if that has lapsed, on another.
    pub hip: Ipv4Addr,
    pub origin_id: Ipv4Addr,
    /// An idle entry is live for as long as it is answered.
    pub life: Life,
    /// The ingress's pseudonym and the host's stable ID, if the entry has a proof.
    #[doc(hidden)]
    pub identity: Option<(Pseudonym, Ipv4Addr)>,
}

/// A binding, without its secret origin ID.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Host {
    pub address: IpAddr,
    pub mac: Mac,
    pub port: PortId,
    pub life: Life,
}

impl Host {
    pub(crate) fn new(plane: &Plane, binding: Binding, clock: Clock) -> Self {
        Self {
            address: plane.family.address(unscoped(binding.address)),
            mac: binding.station.mac(),
            port: binding.station.port(),
            life: clock.describe(binding.stamp),
        }
    }
}

impl Router {
    pub fn hrt(&self, now: u32) -> impl Iterator<Item = HrtEntry> {
        (0..).zip(self.tables.hrt.slots()).filter_map(move |(hip, slot)| {
            let (upstream, stamp) = slot.read();
            (stamp != 0 && upstream.neighbor() != NeighborId::GONE).then(|| HrtEntry {
                hip: self.tables.interval.address(hip),
                neighbor: Some(upstream.neighbor())
                    .filter(|&neighbor| neighbor != NeighborId::LOCAL),
                map: self.tables.interval.address(upstream.map().0),
                forwarded_to: self.tables.hrt.next_hops(Hip(hip)).collect(),
                life: self.tables.clock(now).describe(stamp),
            })
        })
    }

    pub fn hrt_entries_of(&self, neighbor: NeighborId) -> u32 {
        self.tables.hrt.entries_of(neighbor)
    }

    pub fn drt(&self, now: u32) -> impl Iterator<Item = DrtEntry> {
        let clock = self.tables.clock(now);
        self.tables.planes.iter().flat_map(move |plane| {
            plane.drt.iter().map(move |entry| self.describe(plane, entry, clock))
        })
    }

    fn describe(&self, plane: &Plane, entry: drt::DrtEntry, clock: Clock) -> DrtEntry {
        let drt::DrtEntry { flow, alias, way_back, stamp } = entry;
        let (hip, origin) = self.names_of(entry).unwrap_or((way_back, flow.origin));
        let identity = self.tables.senders.identity(flow.sender).map(|identity| {
            let stable_id = flow.origin.0.wrapping_sub(identity.shift) & self.tables.interval.mask;
            (identity.pseudonym, self.tables.interval.address(stable_id))
        });
        DrtEntry {
            alias: plane.family.address(plane.alias(alias)),
            destination: plane.family.address(flow.destination),
            hip: self.tables.interval.address(hip.0),
            origin_id: self.tables.interval.address(origin.0),
            life: match self.tables.is_answered(flow.sender, stamp, clock) {
                true => Life::Live(clock.age(stamp)),
                false => Life::Resting(clock.age(stamp)),
            },
            identity,
        }
    }

    pub fn hosts(&self, now: u32) -> impl Iterator<Item = Host> {
        let all = self.tables.planes.iter().flat_map(move |plane| {
            plane
                .bindings
                .iter()
                .map(move |binding| Host::new(plane, binding, self.tables.clock(now)))
        });
        all.filter(|host| Some(host.port) != self.tables.linux_port)
    }

    /// Each table's name, how many entries it has, and how many it may have.
    pub fn usage(&self) -> Vec<(&'static str, u64, u64)> {
        let ([ipv4, ipv6], guard) = (&self.tables.planes, &lockfree::pin());
        let drt_usage =
            |plane: &Plane| plane.drt.usage(&self.tables.policy.get(guard).of(plane.family).drt);
        let tables = [
            ("hrt", self.tables.hrt.usage()),
            ("drt", drt_usage(ipv4)),
            ("drt6", drt_usage(ipv6)),
            ("hosts", ipv4.bindings.usage()),
            ("hosts6", ipv6.bindings.usage()),
        ];
        tables.map(|(name, [used, capacity])| (name, used, capacity)).into()
    }

    /// The memory that the HRT, and the DRT and bindings of IPv4, take when they are full.
    pub fn table_bytes(&self) -> usize {
        self.tables.hrt.bytes()
            + self.tables.planes[0].drt.bytes()
            + self.tables.planes[0].bindings.bytes()
    }

    pub fn dropped(&self, reason: Reason) -> u64 {
        self.tables.counters.iter().map(|counters| counters.get(reason)).sum()
    }

    /// Returns how many frames have been dropped for lack of the room that `limit` bounds.
    #[doc(hidden)]
    pub fn refused(&self, limit: Limit) -> u64 {
        self.tables.counters.iter().map(|it| it.refusals[limit as usize].load(Relaxed)).sum()
    }

    /// A datagram that TFR refused since the last call, if any was.
    pub fn take_tfr_drop(&self) -> Option<TfrDrop> {
        self.tables
            .counters
            .iter()
            .filter_map(|counters| counters.last_tfr.take())
            .reduce(|_, later| later)
    }

    /// Whether a frame past the port's MTU has ever come in.
    pub fn has_seen_oversized(&self, port: PortId) -> bool {
        self.tables
            .counters
            .iter()
            .any(|counters| counters.oversized_ports.load(Relaxed) >> port.0 & 1 != 0)
    }
}
