//! What blocks and tracebacks have in common. `docs/formats.md` has the layout.

use std::net::{IpAddr, Ipv6Addr};

use bytemuck::{Pod, Zeroable};

use crate::{Be16, Be32, Be64, ethernet};

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub link: ethernet::Header,
    pub zero: Be16,
    pub version: u8,
    pub kind: u8,
    pub stamp: Stamp,
    /// The requester draws it, anew at each hop, and the reply repeats it.
    pub id: Be64,
}

/// It makes a message count once, and only now.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Stamp {
    pub generation: Be64,
    /// The sequence number of the sender's latest hello.
    pub sequence: Be64,
    /// How many messages the sender has sent to this neighbour.
    pub count: Be32,
    /// The receiver's latest nonce.
    pub echo: [u8; 8],
}

/// The traffic that a request is about, named as an answer would be on this link.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Subject {
    pub hip: Be32,
    pub origin_id: Be32,
    pub server: Address,
}

/// An address of either family. IPv4 is written as `::ffff:a.b.c.d`.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(transparent)]
pub struct Address([u8; 16]);

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        Self(match address {
            IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
            IpAddr::V6(address) => address.octets(),
        })
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        Ipv6Addr::from(address.0).to_canonical()
    }
}
