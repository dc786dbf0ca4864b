//! The label that every datagram carries between routers, and the distance that it and the TTL hold.
//!
//! In IPv4 it is an option. In IPv6 it is part of the hop-local address.

use std::{
    fmt,
    net::{Ipv4Addr, Ipv6Addr},
};

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use crate::{Be32, ip::End, ipv4, view};

pub const LEN: usize = size_of::<Label>();
/// An RFC 4727 experiment, copied to fragments.
pub const OPTION: u8 = 158;
/// The high nibble of [`Label::flags`].
pub const VERSION: u8 = 0x10;
pub const REVERSE: u8 = 0x01;
pub const BY_GATEWAY: u8 = 0x02;
/// The first byte of an IPv4 header that has a label.
pub const VERSION_AND_LEN: u8 = 0x47;
/// The length of the IPv6 scope's prefix.
pub const SCOPE6_LEN: u8 = 48;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Label {
    option: u8,
    len: u8,
    pub flags: u8,
    pub as_hops: u8,
    pub origin_id: Be32,
}

impl Label {
    /// The label of a datagram on its way to a global address. The router hops go in the TTL.
    pub fn forward(origin_id: Ipv4Addr, as_hops: u8) -> Self {
        Self {
            option: OPTION,
            len: LEN as u8,
            flags: VERSION,
            as_hops,
            origin_id: origin_id.into(),
        }
    }

    /// The label of an answer.
    pub fn reverse(origin_id: Ipv4Addr) -> Self {
        Self { flags: VERSION | REVERSE, ..Self::forward(origin_id, 0) }
    }

    /// The label of an IPv4 datagram, if it has one.
    pub fn of(datagram: &[u8]) -> Option<&Self> {
        let (header, rest) = view::<ipv4::Header>(datagram)?;
        let (label, _) = view::<Self>(rest)?;
        let ours = label.option == OPTION && usize::from(label.len) == LEN;
        (ours && header.version_and_len == VERSION_AND_LEN).then_some(label)
    }

    /// The hop-local IPv6 address that holds this label and `hip`. `scope` starts the domain's /48.
    pub fn address(self, scope: Ipv6Addr, hip: Ipv4Addr) -> Ipv6Addr {
        let mut octets = scope.octets();
        octets[6..8].copy_from_slice(&[self.flags, self.as_hops]);
        octets[8..12].copy_from_slice(&hip.octets());
        octets[12..].copy_from_slice(&self.origin_id.get().to_be_bytes());
        octets.into()
    }

    /// The label and HIP in `address`, if it is a hop-local one of any version.
    pub fn of_address(address: Ipv6Addr, scope: Ipv6Addr) -> Option<(Self, Ipv4Addr)> {
        let ([prefix @ .., flags, as_hops, _, _, _, _, _, _, _, _], bits) =
            (address.octets(), address.to_bits());
        let label = Self { flags, ..Self::forward((bits as u32).into(), as_hops) };
        (prefix == scope.octets()[..6] && flags >= VERSION)
            .then_some((label, ((bits >> 32) as u32).into()))
    }

    pub fn is_reverse(&self) -> bool {
        self.flags & REVERSE != 0
    }

    /// Which of its datagram's addresses is hop-local.
    pub fn anonymous_end(&self) -> End {
        if self.is_reverse() { End::Destination } else { End::Source }
    }
}

/// How far a prefix is. Field order is comparison order.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64", into = "i64")]
pub struct Distance {
    as_hops: u8,
    router_hops: u8,
}

impl Distance {
    pub const ATTACHED: Self = Self { as_hops: 0, router_hops: 1 };
    pub const GREATEST: Self = Self { as_hops: 255, router_hops: 255 };

    /// `256 × AS hops + router hops`, which orders as the pair does.
    pub fn metric(self) -> u16 {
        u16::from_be_bytes([self.as_hops, self.router_hops])
    }
}

#[derive(Debug, thiserror::Error)]
#[error(
    "{0} is not a distance: give 256 × AS hops + router hops, with 1 to 255 router hops and at most 255 AS hops"
)]
pub struct BadDistance(String);

impl TryFrom<i64> for Distance {
    type Error = BadDistance;

    fn try_from(metric: i64) -> Result<Self, BadDistance> {
        match u16::try_from(metric).map(u16::to_be_bytes) {
            Ok([as_hops, router_hops @ 1..=255]) => Ok(Self { as_hops, router_hops }),
            _ => Err(BadDistance(metric.to_string())),
        }
    }
}

impl std::str::FromStr for Distance {
    type Err = BadDistance;

    fn from_str(text: &str) -> Result<Self, BadDistance> {
        text.parse::<i64>().map_err(|_| BadDistance(format!("{text:?}")))?.try_into()
    }
}

impl From<Distance> for i64 {
    fn from(distance: Distance) -> Self {
        distance.metric().into()
    }
}

impl fmt::Display for Distance {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.metric().fmt(out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_as_hop_is_farther_than_any_number_of_router_hops() {
        assert!("257".parse::<Distance>().unwrap() > "255".parse().unwrap());
    }

    #[test]
    fn a_metric_that_is_no_distance_is_refused_not_truncated() {
        for metric in [-1, 0, 256, 65_536, 65_537] {
            assert!(Distance::try_from(metric).is_err(), "{metric}");
        }
    }
}
