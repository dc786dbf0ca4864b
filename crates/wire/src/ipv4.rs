//! The IPv4 header (RFC 791).

use std::net::Ipv4Addr;

use bytemuck::{Pod, Zeroable};

use crate::{Be16, Be32, checksum, view, view_mut};

/// The length of a header without options.
pub const LEN: usize = size_of::<Header>();

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const DCCP: u8 = 33;
pub const UDP_LITE: u8 = 136;

pub const DONT_FRAGMENT: u16 = 0x4000;
pub const MORE_FRAGMENTS: u16 = 0x2000;
/// The fragment's offset, in units of 8 bytes.
pub const OFFSET: u16 = 0x1fff;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub version_and_len: u8,
    pub tos: u8,
    pub total_len: Be16,
    pub id: Be16,
    pub fragment: Be16,
    pub ttl: u8,
    pub protocol: u8,
    pub checksum: Be16,
    pub source: Be32,
    pub destination: Be32,
}

impl Header {
    /// A header without options, whose checksum is left to [`seal`].
    pub fn new(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, payload_len: usize) -> Self {
        Self {
            version_and_len: 0x45,
            total_len: Be16::new((LEN + payload_len) as u16),
            ttl: 64,
            protocol,
            source: source.into(),
            destination: destination.into(),
            ..Zeroable::zeroed()
        }
    }

    /// The length with options, in bytes.
    #[inline]
    pub fn header_len(&self) -> usize {
        usize::from(self.version_and_len & 0xf) * 4
    }

    /// Where in the whole datagram's payload this one's starts, in bytes.
    #[inline]
    pub fn offset(&self) -> usize {
        usize::from(self.fragment.get() & OFFSET) * 8
    }

    #[inline]
    pub fn is_fragment(&self) -> bool {
        self.fragment.get() & (MORE_FRAGMENTS | OFFSET) != 0
    }

    /// The part of what follows the fixed header that is payload. It may be cut short, as in a quote.
    #[inline]
    fn payload(&self, available: usize) -> Option<std::ops::Range<usize>> {
        let start = self.header_len().checked_sub(LEN)?;
        let end = usize::from(self.total_len.get()).checked_sub(LEN)?.min(available);
        (self.version_and_len >> 4 == 4 && start <= end).then_some(start..end)
    }
}

/// A datagram's header and as much of its payload as is there.
#[inline]
pub fn split(datagram: &[u8]) -> Option<(&Header, &[u8])> {
    let (header, rest) = view::<Header>(datagram)?;
    Some((header, rest.get(header.payload(rest.len())?)?))
}

/// As [`split`], for writing.
#[inline]
pub fn split_mut(datagram: &mut [u8]) -> Option<(&mut Header, &mut [u8])> {
    let (header, rest) = view_mut::<Header>(datagram)?;
    let payload = header.payload(rest.len())?;
    Some((header, rest.get_mut(payload)?))
}

/// Sets the header checksum of a datagram, if its header is all there.
pub fn seal(datagram: &mut [u8]) {
    let Some((header, rest)) = view_mut::<Header>(datagram) else { return };
    let Some(options) = rest.get(..header.header_len().saturating_sub(LEN)) else { return };
    header.checksum = Be16::new(0);
    let sum = checksum::sum(bytemuck::bytes_of(header)) + checksum::sum(options);
    header.checksum = Be16::new(!checksum::fold(sum));
}
