//! Names that look alike, kept apart. Hop-local ones are offsets into an interval, not addresses.

use std::{
    net::Ipv4Addr,
    ops::{Add, BitAnd, BitOr},
};

use bytemuck::{Pod, Zeroable};
use ipnet::Ipv4Net;
use serde::{Deserialize, Serialize};

/// A position in [`Settings::ports`](crate::Settings::ports).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct PortId(pub u8);

/// A position in [`Settings::neighbors`](crate::Settings::neighbors).
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct NeighborId(pub u8);

impl PortId {
    pub fn index(self) -> usize {
        self.0.into()
    }
}

impl NeighborId {
    /// Stands for this router where a neighbour is expected.
    pub(crate) const LOCAL: Self = Self(u8::MAX);
    /// Stands for a neighbour that has since restarted, and knows nothing of the HIPs that it sent.
    pub(crate) const GONE: Self = Self(u8::MAX - 1);

    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// Stands for the originating router along one path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct Hip(pub u32);

/// Stands for the originating router at an egress, whatever the path. The first numbers are those of the HIPs.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Pod, Zeroable)]
#[repr(transparent)]
pub struct SenderId(pub u32);

/// Stands for the originating host.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct OriginId(pub u32);

impl OriginId {
    /// Stands for a host that has no binding yet.
    pub const UNBOUND: Self = Self(u32::MAX);
}

/// A previous hop and the HIP that it sent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(transparent)]
pub struct Upstream(pub u32);

impl Upstream {
    pub const MAP_BITS: u32 = 24;
    pub const MAP_MASK: u32 = (1 << Self::MAP_BITS) - 1;

    pub fn new(neighbor: NeighborId, map: Hip) -> Self {
        Self(u32::from(neighbor.0) << Self::MAP_BITS | map.0)
    }

    pub fn neighbor(self) -> NeighborId {
        NeighborId((self.0 >> Self::MAP_BITS) as u8)
    }

    pub fn map(self) -> Hip {
        Hip(self.0 & Self::MAP_MASK)
    }
}

/// A port and a MAC on it: all that a host or neighbour is known by.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Station(pub u64);

impl Station {
    #[inline(always)]
    pub fn new(port: PortId, mac: wire::Mac) -> Self {
        let [a, b, c, d, e, f] = mac.0;
        Self(u64::from_le_bytes([a, b, c, d, e, f, port.0, 0]))
    }

    pub fn from_halves([low, high]: [u32; 2]) -> Self {
        Self(u64::from(high) << 32 | u64::from(low))
    }

    pub fn halves(self) -> [u32; 2] {
        [self.0 as u32, (self.0 >> 32) as u32]
    }

    pub fn port(self) -> PortId {
        PortId((self.0 >> 48) as u8)
    }

    pub fn mac(self) -> wire::Mac {
        let [mac @ .., _, _] = self.0.to_le_bytes();
        wire::Mac(mac)
    }

    /// Says whether `sender` may use the addresses of this station. A virtual router's frames may leave from the MAC of
    /// whichever machine is active, and any on the link can become that.
    pub fn stands_for(self, sender: Self) -> bool {
        self == sender || self.mac().is_virtual_router() && self.port() == sender.port()
    }
}

/// An aligned block of addresses.
#[derive(Clone, Copy, Debug)]
pub struct Interval {
    pub start: u32,
    /// The bits of an offset.
    pub mask: u32,
}

impl Interval {
    pub fn size(self) -> usize {
        self.mask as usize + 1
    }

    pub fn contains(self, address: u32) -> bool {
        address & !self.mask == self.start
    }

    pub fn address(self, offset: u32) -> Ipv4Addr {
        (self.start | offset).into()
    }

    /// The paper's Eq. 1, `y = start(k) + ((x - start(i) + ε) mod size)`, for an `offset` of `x - start(i)` and a
    /// `key` of `start(k) + ε`. Intervals are aligned, so the mask does the modulo. It takes numbers or vectors.
    #[inline(always)]
    pub fn swap<T>(self, offset: T, key: T) -> T
    where
        T: Copy + Add<Output = T> + BitAnd<u32, Output = T> + BitOr<Output = T>,
    {
        key & !self.mask | (offset + (key & self.mask)) & self.mask
    }

    /// The inverse of [`swap`](Self::swap). Returns `None` for a name outside the interval that `key` is in.
    pub fn unswap(self, name: u32, key: u32) -> Option<u32> {
        ((name ^ key) & !self.mask == 0).then(|| name.wrapping_sub(key) & self.mask)
    }
}

impl From<Ipv4Net> for Interval {
    fn from(net: Ipv4Net) -> Self {
        Self { start: net.network().into(), mask: net.hostmask().into() }
    }
}
