//! Ethernet II.

use std::{fmt, net::Ipv6Addr, str::FromStr};

use bytemuck::{Pod, Zeroable};
use serde::{Deserialize, Serialize};

use crate::Be16;

pub const LEN: usize = size_of::<Header>();
pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
pub const ARP: u16 = 0x0806;
pub const VLAN: u16 = 0x8100;
/// IEEE 802 keeps it for local experiments.
pub const HELLO: u16 = 0x88b5;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub destination: Mac,
    pub source: Mac,
    pub ether_type: Be16,
}

impl Header {
    pub fn new(source: Mac, destination: Mac, ether_type: u16) -> Self {
        Self { destination, source, ether_type: Be16::new(ether_type) }
    }
}

/// Says whether a frame has an 802.1Q tag with the VLAN ID 0, which carries only a priority.
#[doc(hidden)]
pub fn has_priority_tag(frame: &[u8]) -> bool {
    crate::view::<[Be16; 9]>(frame)
        .is_some_and(|([.., kind, tag, _], _)| kind.get() == VLAN && tag.get() & 0xfff == 0)
}

#[derive(
    Clone,
    Copy,
    Default,
    PartialEq,
    Eq,
    PartialOrd,
    Ord,
    Hash,
    Pod,
    Zeroable,
    Serialize,
    Deserialize,
)]
#[serde(try_from = "String", into = "String")]
#[repr(transparent)]
pub struct Mac(pub [u8; 6]);

impl Mac {
    pub const BROADCAST: Self = Self([0xff; 6]);

    /// Whether it can name one station: neither a group nor all zeros.
    pub fn is_unicast(self) -> bool {
        self.0[0] & 1 == 0 && self != Self::default()
    }

    /// Says whether it is that of a VRRP group, for IPv4 or IPv6 (RFC 9568, 7.3).
    #[doc(hidden)]
    pub fn is_virtual_router(self) -> bool {
        matches!(self.0, [0, 0, 0x5e, 0, 1 | 2, _])
    }

    /// The link-local address that has this MAC's modified EUI-64.
    pub fn link_local(self) -> Ipv6Addr {
        let [a, b, c, d, e, f] = self.0;
        [0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f].into()
    }
}

#[derive(Debug, thiserror::Error)]
#[error("{0:?} is not a MAC address such as 02:00:5e:10:00:01")]
pub struct BadMac(String);

impl FromStr for Mac {
    type Err = BadMac;

    fn from_str(text: &str) -> Result<Self, BadMac> {
        let octet = |part: &str| {
            let digits = part.len() == 2 && part.bytes().all(|b| b.is_ascii_hexdigit());
            u8::from_str_radix(part, 16).ok().filter(|_| digits)
        };
        let octets: Option<Vec<u8>> = text.split([':', '-']).take(7).map(octet).collect();
        octets.and_then(|o| o.try_into().ok()).map(Self).ok_or_else(|| BadMac(text.into()))
    }
}

impl TryFrom<String> for Mac {
    type Error = BadMac;

    fn try_from(text: String) -> Result<Self, BadMac> {
        text.parse()
    }
}

impl From<Mac> for String {
    fn from(mac: Mac) -> Self {
        mac.to_string()
    }
}

impl fmt::Display for Mac {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let [a, b, c, d, e, f] = self.0;
        write!(out, "{a:02x}:{b:02x}:{c:02x}:{d:02x}:{e:02x}:{f:02x}")
    }
}

impl fmt::Debug for Mac {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn macs_read_as_linux_and_windows_print_them() {
        let mac = Mac([2, 0, 0x5e, 0xab, 0, 1]);
        assert_eq!("02:00:5e:ab:00:01".parse::<Mac>().unwrap(), mac);
        assert_eq!("02-00-5E-AB-00-01".parse::<Mac>().unwrap(), mac);
        for bad in ["", "02:00:5e:ab:00", "02:00:5e:ab:00:01:02", "+2:00:5e:ab:00:01"] {
            assert!(bad.parse::<Mac>().is_err(), "{bad}");
        }
    }
}
