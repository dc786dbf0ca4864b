//! ICMP (RFC 792).

use bytemuck::{Pod, Zeroable};

use crate::{Be16, checksum, view_mut};

pub const LEN: usize = size_of::<Header>();

pub const ECHO_REPLY: u8 = 0;
pub const UNREACHABLE: u8 = 3;
pub const SOURCE_QUENCH: u8 = 4;
pub const REDIRECT: u8 = 5;
pub const ECHO: u8 = 8;
pub const TIME_EXCEEDED: u8 = 11;
pub const PARAMETER_PROBLEM: u8 = 12;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub kind: u8,
    pub code: u8,
    pub checksum: Be16,
    unused: Be16,
    /// The next hop's MTU, in "fragmentation needed" (RFC 1191).
    pub mtu: Be16,
}

impl Header {
    pub const NET_UNREACHABLE: Self = Self::new(UNREACHABLE, 0, 0);
    pub const HOST_UNREACHABLE: Self = Self::new(UNREACHABLE, 1, 0);
    pub const TTL_EXCEEDED: Self = Self::new(TIME_EXCEEDED, 0, 0);

    pub const fn fragmentation_needed(mtu: u16) -> Self {
        Self::new(UNREACHABLE, 4, mtu)
    }

    const fn new(kind: u8, code: u8, mtu: u16) -> Self {
        Self { kind, code, checksum: Be16::new(0), unused: Be16::new(0), mtu: Be16::new(mtu) }
    }
}

/// Whether messages of this type quote a datagram.
#[inline]
pub fn is_error(kind: u8) -> bool {
    matches!(kind, UNREACHABLE | SOURCE_QUENCH | REDIRECT | TIME_EXCEEDED | PARAMETER_PROBLEM)
}

/// Sets the checksum of a whole message.
pub fn seal(message: &mut [u8]) {
    let Some((header, body)) = view_mut::<Header>(message) else { return };
    header.checksum = Be16::new(0);
    let sum = checksum::sum(bytemuck::bytes_of(header)) + checksum::sum(body);
    header.checksum = Be16::new(!checksum::fold(sum));
}
