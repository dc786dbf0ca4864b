//! The fields of IP headers and labels, in host byte order.

use bytemuck::{Pod, Zeroable};
use wire::{ethernet, ipv4, label};

use crate::simd::{Addresses, Column, IpVersion, Lanes, Mask, Part, Vector, columns};

/// The offset of the IP header in a frame.
pub const IP: isize = ethernet::LEN as isize;

/// The first three columns are the words of the IPv4 header, or what stands for them in IPv6.
#[derive(Default)]
pub struct Headers<F: IpVersion> {
    /// The version, the TOS and the total length.
    pub(super) size: Column,
    /// The ID, the flags and the offset.
    pub(super) fragment: Column,
    /// The TTL, the protocol and the checksum.
    pub(super) control: Column,
    pub source: Addresses<F>,
    pub destination: Addresses<F>,
}

columns!(Headers<F> { size, fragment, control, source, destination });

impl<F: IpVersion> Headers<F> {
    #[inline(always)]
    pub fn len<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(&self.size) & 0xffff
    }

    pub fn len_of(&self, lane: usize) -> u16 {
        self.size[lane] as u16
    }

    #[inline(always)]
    pub fn ttl<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(&self.control) >> 24
    }

    #[inline(always)]
    pub fn protocol<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(&self.control) >> 16 & 0xff
    }

    /// Returns the lanes whose TTL does not allow another hop.
    #[inline(always)]
    pub fn expired<L: Lanes>(&self, lanes: Mask) -> Mask {
        lanes - self.control.at_least::<L>(lanes, 2 << 24)
    }

    #[inline(always)]
    pub fn longer_than<L: Lanes>(&self, lanes: Mask, mtu: u16) -> Mask {
        self.size.above::<L>(lanes, 0xffff, mtu.into())
    }

    /// Returns the lanes that only their sender may cut into fragments.
    #[inline(always)]
    pub fn dont_fragment<L: Lanes>(&self, lanes: Mask) -> Mask {
        if F::IS_V6 { lanes } else { self.fragment.with::<L>(lanes, ipv4::DONT_FRAGMENT.into()) }
    }

    /// Returns ICMP, fragments and extension headers, which an edge must look into.
    #[inline(always)]
    pub fn needs_slow_path<L: Lanes>(&self, lanes: Mask) -> Mask {
        if F::IS_V6 {
            return lanes
                - self.of_protocol::<L>(lanes, ipv4::TCP)
                - self.of_protocol::<L>(lanes, ipv4::UDP);
        }
        self.of_protocol::<L>(lanes, ipv4::ICMP)
            | self.fragment.with::<L>(lanes, (ipv4::MORE_FRAGMENTS | ipv4::OFFSET).into())
    }

    #[inline(always)]
    fn of_protocol<L: Lanes>(&self, lanes: Mask, protocol: u8) -> Mask {
        self.control.matching::<L>(lanes, 0xff << 16, u32::from(protocol) << 16)
    }
}

/// A label's version and flags, and below them its AS hops.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(transparent)]
pub struct Flags(pub(super) u32);

impl Flags {
    pub(super) const VERSION: u32 = (label::VERSION as u32) << 8;
    pub(super) const REVERSE: u32 = (label::REVERSE as u32) << 8;
    pub(super) const BY_GATEWAY: u32 = (label::BY_GATEWAY as u32) << 8;
    pub(super) const AS_HOPS: u32 = 0xff;

    /// Returns those of a forward datagram that enters the domain here.
    #[inline(always)]
    pub fn entering(is_by_gateway: bool) -> Self {
        Self(Self::VERSION | if is_by_gateway { Self::BY_GATEWAY } else { 0 })
    }

    pub fn is_by_gateway(self) -> bool {
        self.0 & Self::BY_GATEWAY != 0
    }
}

impl Column<Flags> {
    #[inline(always)]
    pub fn as_hops<L: Lanes>(&self, part: Part<L>) -> Vector<L> {
        part.load(self) & Flags::AS_HOPS
    }

    #[inline(always)]
    pub fn reverse<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.with::<L>(lanes, Flags::REVERSE)
    }

    #[inline(always)]
    pub fn by_gateway<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.with::<L>(lanes, Flags::BY_GATEWAY)
    }
}

/// The labels of one vector of frames. The names are addresses, as on the wire.
#[derive(Clone, Copy)]
pub struct Label<L> {
    pub flags: Vector<L>,
    pub hip: Vector<L>,
    pub origin: Vector<L>,
}

/// What one family's reader has found in a vector of frames, beside the columns that it fills.
pub struct Read<L> {
    /// It is zero if the header is as it should be.
    pub wrong: Vector<L>,
    /// It means nothing if no label was expected.
    pub label: Label<L>,
}

/// Returns the three words that come before an IP header, as they lie in memory: all of the Ethernet header but its first
/// two bytes. `link` has the MACs.
#[inline(always)]
pub fn before_ip<L: Lanes>(link: [Vector<L>; 3], ether_type: u32) -> [Vector<L>; 3] {
    [link[0] >> 16 | link[1] << 16, link[1] >> 16 | link[2] << 16, link[2] >> 16 | ether_type << 16]
}
