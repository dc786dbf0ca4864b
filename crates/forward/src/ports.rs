//! What the packet path knows of a port.

use std::{
    net::IpAddr,
    ops::Deref,
    sync::atomic::{AtomicU64, Ordering::Relaxed},
};

use crossbeam_utils::CachePadded;
use wire::{Mac, arp, ndp};

use crate::{
    clock::Clock,
    family::{self, Family, Subnet},
    ids::{Interval, PortId, Station},
    reason::Reason,
    settings,
    simd::Row,
};

/// ICMP errors, and requests for MACs, that a port may send in a second.
const MADE_PER_SECOND: u32 = 1000;

/// Control frames that a port takes in a second from all stations that are no neighbours, or are down.
const STRANGERS_PER_SECOND: u32 = 5000;

/// Hellos and notices that one neighbour may send in a second. That is about twice what the shortest hello
/// interval comes to.
const HELLOS_PER_SECOND: u32 = 200;

/// Messages about blocks and tracebacks that one neighbour may send in a second.
const UNICASTS_PER_SECOND: u32 = 5000;

/// Challenges that one neighbour may bring in a second. Each can cost a handshake.
const CHALLENGES_PER_SECOND: u32 = 2000;

/// The two MACs of an Ethernet header, and a word that holds the port and the key of the swap.
#[derive(Clone, Copy)]
pub struct Link(pub Row);

impl Link {
    pub const PORT_SHIFT: u32 = 24;
    /// The scope is at most a /8, so the rest of a key is the same as in our own interval.
    pub const SWAP_MASK: u32 = (1 << Self::PORT_SHIFT) - 1;
    pub const DOWN: Self = Self(Row([u32::MAX; 4]));

    /// With no destination yet.
    pub fn from(port: PortId, source: Mac) -> Self {
        let [a, b, c, d, e, f] = source.0;
        let words = [[0; 4], [0, 0, a, b], [c, d, e, f], [0, 0, 0, port.0]];
        Self(Row(words.map(u32::from_le_bytes)))
    }

    pub fn to(self, station: Station, swap: u32) -> Self {
        let ([_, second, third, port], [low, high]) = (self.0.0, station.halves());
        Self(Row([low, second | high & 0xffff, third, port | swap & Self::SWAP_MASK]))
    }

    /// `None` while the neighbour is down.
    pub fn port(self) -> Option<PortId> {
        Some(PortId((self.0.0[3] >> Self::PORT_SHIFT) as u8)).filter(|port| port.0 != u8::MAX)
    }

    /// The start of the neighbour's interval plus its ε. `None` while it is down.
    pub fn swap(self, ours: Interval) -> Option<u32> {
        self.port().map(|_| ours.start & !Self::SWAP_MASK | self.0.0[3] & Self::SWAP_MASK)
    }

    #[inline(always)]
    pub fn mac_words(self) -> [u64; 2] {
        let [first, second, third, _] = self.0.0.map(u64::from);
        [second << 32 | first, third]
    }

    pub fn macs(self) -> impl Iterator<Item = u8> {
        self.0.0.into_iter().take(3).flat_map(u32::to_le_bytes)
    }
}

pub struct Port {
    pub id: PortId,
    /// The first port with the same kind, MAC and MTU. Frames from all such ports are parsed together.
    pub first_alike: PortId,
    settings: settings::Port,
    /// By family.
    pub subnets: [Vec<Subnet>; 2],
    pub to_kernel: Rate,
    pub control_from_strangers: Rate,
    pub errors: Rate,
    pub requests: Rate,
    /// Conflicts that datagrams show. Those of ARP and neighbour discovery are always reported.
    pub conflicts: Rate,
}

impl Port {
    pub fn all(ports: &[settings::Port]) -> Vec<Self> {
        let traits = |port: &settings::Port| (port.faces, port.mac, port.mtu);
        let port = |(id, port)| {
            let first_alike =
                ports.iter().take_while(|other| traits(other) != traits(port)).count();
            Self::new(PortId(id), PortId(first_alike as u8), port)
        };
        (0..).zip(ports).map(port).collect()
    }

    fn new(id: PortId, first_alike: PortId, settings: &settings::Port) -> Self {
        Self {
            id,
            first_alike,
            settings: settings.clone(),
            subnets: Family::BOTH.map(|family| settings.subnets(family, id)),
            to_kernel: Rate::new(settings.kernel_rate),
            control_from_strangers: Rate::new(STRANGERS_PER_SECOND),
            errors: Rate::new(MADE_PER_SECOND),
            requests: Rate::new(MADE_PER_SECOND),
            conflicts: Rate::new(MADE_PER_SECOND),
        }
    }

    /// The router's address in the subnet of `host`, or else its first of that family.
    pub fn address_for(&self, host: IpAddr) -> IpAddr {
        let (family, mut all) = (Family::of(host), self.addresses.iter());
        if family::is_link_local(wire::ip::bits(host)) {
            return self.mac.link_local().into();
        }
        let own = all.clone().find(|own| own.contains(&host));
        let own = own.or_else(|| all.find(|own| Family::of(own.addr()) == family));
        own.map_or(settings::NO_ADDRESSES[family as usize], |own| own.addr())
    }

    /// Gives `send` the frame that asks `host` for its MAC. With a `station`, only that one is asked.
    pub fn ask_for_mac(&self, host: IpAddr, station: Option<Mac>, send: impl FnOnce(&[u8])) {
        match (self.address_for(host), host) {
            (IpAddr::V4(own), IpAddr::V4(host)) => {
                let to = station.unwrap_or(Mac::BROADCAST);
                send(&arp::frame(arp::REQUEST, (self.mac, own), (to, host)));
            }
            (IpAddr::V6(own), IpAddr::V6(host)) => {
                // It is for the group even then, so that the answer names the MAC, and Linux learns it too.
                let mut frame = ndp::solicitation((self.mac, own), host);
                if let Some(Mac(to)) = station {
                    frame[..to.len()].copy_from_slice(&to);
                }
                send(&frame);
            }
            _ => {}
        }
    }

    pub fn is_on_link(&self, family: Family, address: u128) -> bool {
        self.subnets[family as usize].iter().any(|subnet| subnet.contains(address))
    }

    /// Whether a station on the link may come to be bound to `address`.
    pub fn learns(&self, family: Family, address: u128) -> bool {
        let is_next_hop = family::is_link_local(address) && self.is_on_link(family, address);
        self.learn && (is_next_hop || self.admits(family.address(address)))
    }

    /// Whether a source from beyond the link may come by `station` is for the routes to say.
    pub fn may_learn(&self, family: Family, address: u128, station: Station) -> bool {
        (!self.is_on_link(family, address) || self.learns(family, address))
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

/// What one neighbour may send to the control plane. Frames are charged before they are authenticated, so
/// hellos have a budget that no other kind of frame and no other sender can use up.
pub struct ControlBudget {
    pub hellos: Rate,
    pub unicasts: Rate,
    pub challenges: Rate,
}

impl ControlBudget {
    pub fn new() -> Self {
        Self {
            hellos: Rate::new(HELLOS_PER_SECOND),
            unicasts: Rate::new(UNICASTS_PER_SECOND),
            challenges: Rate::new(CHALLENGES_PER_SECOND),
        }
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

    /// For frames on their way to the kernel.
    pub fn take(&self, clock: Clock) -> Result<(), Reason> {
        if self.allows(clock) { Ok(()) } else { Err(Reason::KernelRate) }
    }

    pub fn allows(&self, clock: Clock) -> bool {
        let more = |used: u64| {
            let used = used.max(u64::from(clock.now) << 32);
            ((used as u32) < self.limit).then_some(used + 1)
        };
        self.used.fetch_update(Relaxed, Relaxed, more).is_ok()
    }
}
