//! What the packet path knows of a port.

use std::{
    net::Ipv4Addr,
    ops::Deref,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crossbeam::utils::CachePadded;
use wire::{Mac, ethernet};

use crate::{
    PortId,
    ids::{Interval, Station},
    settings,
    tables::Clock,
};

/// ICMP errors, and ARP requests, that a port may send in a second.
const MADE_PER_SECOND: u32 = 1000;

/// An Ethernet header for IPv4, and after it the port to send on. It is written with one store.
#[derive(Clone, Copy, Default)]
pub struct Link(u128);

impl Link {
    /// With no destination yet.
    pub fn from(port: PortId, source: Mac) -> Self {
        let mut bytes = [0; 16];
        let header = ethernet::Header::new(source, Mac::default(), ethernet::IPV4);
        bytes[..ethernet::LEN].copy_from_slice(bytemuck::bytes_of(&header));
        bytes[ethernet::LEN] = port.0;
        Self(u128::from_le_bytes(bytes))
    }

    #[inline(always)]
    pub fn to(self, station: Station) -> Self {
        Self(self.0 | u128::from(station.0 << 16 >> 16))
    }

    #[inline(always)]
    pub fn bytes(self) -> [u8; 16] {
        self.0.to_le_bytes()
    }

    #[inline(always)]
    pub fn port(self) -> PortId {
        PortId(self.bytes()[ethernet::LEN])
    }
}

pub struct Port {
    pub id: PortId,
    settings: settings::Port,
    pub link: Link,
    pub subnets: Vec<Interval>,
    pub to_kernel: Rate,
    pub errors: Rate,
    pub arp_requests: Rate,
}

impl Port {
    pub fn new(id: PortId, settings: &settings::Port) -> Self {
        Self {
            id,
            settings: settings.clone(),
            link: Link::from(id, settings.mac),
            subnets: settings.addresses.iter().map(|&net| net.into()).collect(),
            to_kernel: Rate::new(settings.kernel_rate),
            errors: Rate::new(MADE_PER_SECOND),
            arp_requests: Rate::new(MADE_PER_SECOND),
        }
    }

    /// The router's address in the subnet of `host`.
    pub fn address_for(&self, host: Ipv4Addr) -> Option<Ipv4Addr> {
        self.addresses.iter().find(|own| own.contains(&host)).map(|own| own.addr())
    }

    pub fn may_learn(&self, address: u32, station: Station) -> bool {
        self.learn
            && self.admits(address.into())
            && station.mac().is_unicast()
            && station.mac() != self.mac
    }
}

impl Deref for Port {
    type Target = settings::Port;

    fn deref(&self) -> &settings::Port {
        &self.settings
    }
}

/// A limit on events in each second, shared by all threads. Once it is reached they only read it.
pub struct Rate {
    /// The second, and the events in it.
    used: CachePadded<AtomicU64>,
    limit: u32,
}

impl Rate {
    fn new(limit: u32) -> Self {
        Self { used: CachePadded::default(), limit }
    }

    pub fn allows(&self, clock: Clock) -> bool {
        let more = |used: u64| {
            let used = used.max(u64::from(clock.now) << 32);
            ((used as u32) < self.limit).then_some(used + 1)
        };
        self.used.fetch_update(Relaxed, Relaxed, more).is_ok()
    }
}
