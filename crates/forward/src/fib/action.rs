//! What a route says to do, in one word.

use bytemuck::{Pod, Zeroable};
use wire::Distance;

use crate::{
    ids::{NeighborId, PortId},
    simd::{Column, Lanes, Mask, Part, Vector},
};

/// What is to be done with a destination. Each is a bit, so that a vector tests for several at once.
pub mod kind {
    /// The target is the neighbour. With `ATTACHED`, the next hops are servers.
    pub const VIA: u32 = 1 << 8;
    /// The target is how many next hops there are.
    pub const MULTIPATH: u32 = 1 << 9;
    /// The target is the port.
    pub const ATTACHED: u32 = 1 << 10;
    /// An address of this router. With `ATTACHED`, datagrams from afar go to Linux.
    pub const OWN: u32 = 1 << 11;
    /// The local scope, where aliases are.
    pub const SCOPE: u32 = 1 << 12;
    /// The target is 0, or [`BLACKHOLE`](super::BLACKHOLE).
    pub const MARTIAN: u32 = 1 << 13;
    /// With `ATTACHED`: the port is a gateway.
    pub const GATEWAY: u32 = 1 << 14;
    /// With any other: the route is the default.
    pub const DEFAULT: u32 = 1 << 15;
}

pub const VIA_SERVERS: u32 = kind::VIA | kind::ATTACHED;
pub const BLACKHOLE: u8 = 1;

/// A distance, a [`kind`] and a target, from the high bits to the low. No route is 0.
#[derive(Clone, Copy, Debug, Default, Pod, Zeroable)]
#[repr(transparent)]
pub struct Action(pub(super) u32);

impl Action {
    pub fn new(distance: Distance, kind: u32, target: u8) -> Self {
        Self(u32::from(distance.metric()) << 16 | kind | u32::from(target))
    }

    /// Returns the distance's metric.
    #[inline(always)]
    pub fn distance(self) -> u16 {
        (self.0 >> 16) as u16
    }

    /// Says whether it is of any of these kinds.
    #[inline(always)]
    pub fn is(self, kinds: u32) -> bool {
        self.0 & kinds != 0
    }

    pub fn is_via_servers(self) -> bool {
        self.0 & VIA_SERVERS == VIA_SERVERS
    }

    #[inline(always)]
    pub fn target(self) -> u8 {
        self.0 as u8
    }

    pub fn neighbor(self) -> NeighborId {
        NeighborId(self.target())
    }

    pub fn port(self) -> PortId {
        PortId(self.target())
    }
}

impl Column<Action> {
    #[inline(always)]
    pub fn distance<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(self) >> 16
    }

    #[inline(always)]
    pub fn target<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(self) & 0xff
    }

    /// Returns the lanes that are of any of these kinds.
    #[inline(always)]
    pub fn of_kind<L: Lanes>(&self, lanes: Mask, kinds: u32) -> Mask {
        self.with::<L>(lanes, kinds)
    }

    #[inline(always)]
    pub fn via_servers<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.matching::<L>(lanes, VIA_SERVERS, VIA_SERVERS)
    }

    #[inline(always)]
    pub fn without_route<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.matching::<L>(lanes, !0, 0)
    }
}
