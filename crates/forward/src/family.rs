//! IPv4 and IPv6. The rules are written once, and compiled for each.
//!
//! Within this crate an address is a `u128`, of which IPv4 uses the low 32 bits. The names that are
//! hop-local are the same in both: HIPs, origin IDs and aliases are 32 bits from the router's interval.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use wire::ip;

use crate::ids::PortId;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    pub const BOTH: [Self; 2] = [Self::V4, Self::V6];

    #[inline(always)]
    pub const fn new(is_v6: bool) -> Self {
        if is_v6 { Self::V6 } else { Self::V4 }
    }

    pub fn of(address: IpAddr) -> Self {
        Self::new(address.is_ipv6())
    }

    #[inline(always)]
    pub fn address(self, bits: u128) -> IpAddr {
        match self {
            Self::V4 => Ipv4Addr::from_bits(bits as u32).into(),
            Self::V6 => Ipv6Addr::from_bits(bits).into(),
        }
    }

    /// Those of `nets` that are of this family.
    pub fn subnets(self, nets: impl IntoIterator<Item = IpNet>) -> impl Iterator<Item = Subnet> {
        nets.into_iter().filter(move |net| Self::of(net.addr()) == self).map(Subnet::from)
    }
}

/// An aligned block of addresses of one family.
#[derive(Clone, Copy, Debug)]
pub struct Subnet {
    pub start: u128,
    /// The bits of an offset.
    pub mask: u128,
}

impl Subnet {
    pub const EVERYTHING: Self = Self { start: 0, mask: u128::MAX };

    pub fn only(address: u128) -> Self {
        Self { start: address, mask: 0 }
    }

    /// A port's link-local addresses, [`scoped`].
    pub fn link_local(port: PortId) -> Self {
        Self { start: scoped(0xfe80 << 112, port), mask: u64::MAX.into() }
    }

    pub fn contains(self, address: u128) -> bool {
        address & !self.mask == self.start
    }
}

impl From<IpNet> for Subnet {
    fn from(net: IpNet) -> Self {
        Self { start: ip::bits(net.network()), mask: ip::bits(net.hostmask()) }
    }
}

const ZONE_SHIFT: u32 = 96;

pub fn is_link_local(address: u128) -> bool {
    Ipv6Addr::from_bits(address).is_unicast_link_local()
}

/// Two links may have one link-local address, so tables hold it with the port in bits that are otherwise zero.
pub fn scoped(address: u128, port: PortId) -> u128 {
    if is_link_local(address) {
        unscoped(address) | u128::from(port.0) << ZONE_SHIFT
    } else {
        address
    }
}

pub fn unscoped(address: u128) -> u128 {
    if is_link_local(address) { address & !(0xffff << ZONE_SHIFT) } else { address }
}
