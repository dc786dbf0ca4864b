//! The IPv6 header (RFC 8200), and the extension headers that may follow it.

use std::net::Ipv6Addr;

use bytemuck::{Pod, Zeroable};

use crate::{Be16, Be32, ip::Unreadable};

pub const LEN: usize = size_of::<Header>();
/// Every link must carry this much.
pub const LEAST_MTU: u16 = 1280;

pub const HOP_BY_HOP: u8 = 0;
pub const ROUTING: u8 = 43;
pub const FRAGMENT: u8 = 44;
pub const AUTHENTICATION: u8 = 51;
pub const ICMP: u8 = 58;
pub const DESTINATION_OPTIONS: u8 = 60;

/// The most extension headers, and bytes of them, that an edge reads past.
pub const MOST_HEADERS: usize = 8;
pub const LONGEST_CHAIN: usize = 512;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    /// The version, the traffic class and the flow label.
    pub first_word: Be32,
    pub payload_len: Be16,
    pub next_header: u8,
    pub hop_limit: u8,
    pub source: [u8; 16],
    pub destination: [u8; 16],
}

impl Header {
    pub fn new(source: Ipv6Addr, destination: Ipv6Addr, next_header: u8, len: usize) -> Self {
        Self {
            first_word: Be32::new(6 << 28),
            payload_len: Be16::new(len as u16),
            next_header,
            hop_limit: 64,
            source: source.octets(),
            destination: destination.octets(),
        }
    }

    /// The header of `datagram`, if it is IPv6.
    pub fn of(datagram: &[u8]) -> Option<&Self> {
        crate::view::<Self>(datagram).map(|(header, _)| header).filter(|_| datagram[0] >> 4 == 6)
    }

    pub fn total_len(&self) -> usize {
        LEN + usize::from(self.payload_len.get())
    }
}

/// What stands between the header and the upper layer.
pub(crate) struct Chain {
    pub len: usize,
    pub protocol: u8,
    /// The offset and flags, as a fragment header has them.
    pub fragment: Option<u16>,
}

impl Chain {
    /// Of a fragment that is not the first, the chain ends with the fragment header.
    pub fn walk(protocol: u8, payload: &[u8]) -> Result<Self, Unreadable> {
        let mut chain = Self { len: 0, protocol, fragment: None };
        for count in 0.. {
            let rest = &payload[chain.len..];
            let len = match chain.protocol {
                _ if chain.fragment.is_some_and(|fragment| fragment >> 3 != 0) => break,
                HOP_BY_HOP if count > 0 => return Err(Unreadable::ExtensionHeaders),
                HOP_BY_HOP | DESTINATION_OPTIONS => {
                    8 + 8 * usize::from(*rest.get(1).ok_or(Unreadable::Malformed)?)
                }
                FRAGMENT if chain.fragment.is_none() => 8,
                // The first holds addresses, and the second covers the ones that we change.
                ROUTING | AUTHENTICATION | FRAGMENT => return Err(Unreadable::ExtensionHeaders),
                _ => break,
            };
            if count == MOST_HEADERS || chain.len + len > LONGEST_CHAIN {
                return Err(Unreadable::ExtensionHeaders);
            }
            let header = rest.get(..len).ok_or(Unreadable::Malformed)?;
            match chain.protocol {
                FRAGMENT => chain.fragment = Some(u16::from_be_bytes([header[2], header[3]])),
                _ => check_options(&header[2..])?,
            }
            (chain.len, chain.protocol) = (chain.len + len, header[0]);
        }
        Ok(chain)
    }
}

fn check_options(mut options: &[u8]) -> Result<(), Unreadable> {
    const PAD1: u8 = 0;
    /// It gives the receiver another source, which then counts in the checksum.
    const HOME_ADDRESS: u8 = 0xc9;
    loop {
        options = match *options {
            [] => return Ok(()),
            [PAD1, ..] => &options[1..],
            [HOME_ADDRESS, ..] => return Err(Unreadable::ExtensionHeaders),
            [_, len, ..] => options.get(2 + usize::from(len)..).ok_or(Unreadable::Malformed)?,
            [_] => return Err(Unreadable::Malformed),
        };
    }
}
