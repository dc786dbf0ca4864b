//! What an operator may see of a running [`Router`]. `now` is the time that its forwarders are given.

use std::{net::Ipv4Addr, sync::atomic::Ordering::Relaxed};

use wire::Mac;

use crate::{NeighborId, PortId, Reason, Router, ids::Hip};

/// The numbers are seconds since the last use.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Life {
    Permanent,
    Live(u32),
    Resting(u32),
}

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
    pub alias: Ipv4Addr,
    pub destination: Ipv4Addr,
    pub hip: Ipv4Addr,
    pub origin_id: Ipv4Addr,
    pub life: Life,
}

/// A binding, without its secret origin ID.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Host {
    pub address: Ipv4Addr,
    pub mac: Mac,
    pub port: PortId,
    pub life: Life,
}

/// A datagram that TFR refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TfrDrop {
    pub destination: Ipv4Addr,
    pub neighbor: NeighborId,
    /// The metric of the distance that it carried.
    pub carried: u16,
}

impl Router {
    pub fn hrt(&self, now: u32) -> impl Iterator<Item = HrtEntry> {
        (0..).zip(self.hrt.slots()).filter_map(move |(hip, slot)| {
            let (upstream, stamp) = slot.read();
            (stamp != 0 && upstream.neighbor() != NeighborId::GONE).then(|| HrtEntry {
                hip: self.interval.address(hip),
                neighbor: Some(upstream.neighbor())
                    .filter(|&neighbor| neighbor != NeighborId::LOCAL),
                map: self.interval.address(upstream.map().0),
                forwarded_to: self.hrt.next_hops(Hip(hip)).collect(),
                life: self.clock(now).describe(stamp),
            })
        })
    }

    pub fn hrt_entries_of(&self, neighbor: NeighborId) -> u32 {
        self.hrt.entries_of(neighbor)
    }

    pub fn drt(&self, now: u32) -> impl Iterator<Item = DrtEntry> {
        self.drt.iter().map(move |((talk, alias), stamp)| DrtEntry {
            alias: alias.into(),
            destination: talk.destination.into(),
            hip: self.interval.address(talk.hip.0),
            origin_id: self.interval.address(talk.origin.0),
            life: self.clock(now).describe(stamp),
        })
    }

    pub fn hosts(&self, now: u32) -> impl Iterator<Item = Host> {
        self.bindings.iter().filter(|binding| Some(binding.station.port()) != self.linux_port).map(
            move |binding| Host {
                address: binding.address.into(),
                mac: binding.station.mac(),
                port: binding.station.port(),
                life: self.clock(now).describe(binding.stamp),
            },
        )
    }

    /// The memory that the HRT, DRT and bindings take when they are full.
    pub fn table_bytes(&self) -> usize {
        self.hrt.bytes() + self.drt.bytes() + self.bindings.bytes()
    }

    pub fn dropped(&self, reason: Reason) -> u64 {
        self.tallies.iter().map(|tally| tally.get(reason)).sum()
    }

    /// A datagram that TFR refused since the last call, if any was.
    pub fn take_tfr_drop(&self) -> Option<TfrDrop> {
        let latest = self.tallies.iter().map(|tally| tally.last_tfr.swap(0, Relaxed)).max();
        latest.filter(|&word| word != 0).map(|word| TfrDrop {
            destination: ((word >> 32) as u32).into(),
            carried: (word >> 16) as u16,
            neighbor: NeighborId(word as u8),
        })
    }

    /// Whether a frame past the port's MTU has ever come in.
    pub fn has_seen_oversized(&self, port: PortId) -> bool {
        self.tallies.iter().any(|tally| tally.oversized_ports.load(Relaxed) >> port.0 & 1 != 0)
    }
}
