//! ICMP (RFC 792) and ICMPv6 (RFC 4443).

use bytemuck::{Pod, Zeroable};

use crate::{Be16, checksum, ip::Outline, view_mut};

pub const LEN: usize = size_of::<Header>();

pub const ECHO_REPLY: u8 = 0;
pub const UNREACHABLE: u8 = 3;
pub const SOURCE_QUENCH: u8 = 4;
pub const REDIRECT: u8 = 5;
pub const ECHO: u8 = 8;
pub const TIME_EXCEEDED: u8 = 11;
pub const PARAMETER_PROBLEM: u8 = 12;

pub mod v6 {
    pub const UNREACHABLE: u8 = 1;
    pub const PACKET_TOO_BIG: u8 = 2;
    pub const TIME_EXCEEDED: u8 = 3;
    pub const ECHO: u8 = 128;
    pub const ECHO_REPLY: u8 = 129;

    /// Whether messages of this type quote a datagram.
    #[inline]
    pub fn is_error(kind: u8) -> bool {
        kind < ECHO
    }

    /// Neighbour and multicast listener discovery, which name addresses of one link.
    pub fn is_for_one_link(kind: u8) -> bool {
        matches!(kind, 130..=137 | 141..=143)
    }
}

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

/// What a router may have to say of a datagram.
#[derive(Clone, Copy, Debug)]
pub enum Error {
    NoRoute,
    HostUnreachable,
    TtlExceeded,
    /// With the MTU.
    TooBig(u16),
}

impl Error {
    /// Without its checksum.
    pub fn header(self, is_ipv6: bool) -> Header {
        let ([ipv4, ipv6], mtu) = match self {
            Self::NoRoute => ([(UNREACHABLE, 0), (v6::UNREACHABLE, 0)], 0),
            Self::HostUnreachable => ([(UNREACHABLE, 1), (v6::UNREACHABLE, 3)], 0),
            Self::TtlExceeded => ([(TIME_EXCEEDED, 0), (v6::TIME_EXCEEDED, 0)], 0),
            Self::TooBig(mtu) => ([(UNREACHABLE, 4), (v6::PACKET_TOO_BIG, 0)], mtu),
        };
        let (kind, code) = if is_ipv6 { ipv6 } else { ipv4 };
        Header { kind, code, mtu: Be16::new(mtu), ..Header::zeroed() }
    }
}

/// Whether messages of this type quote a datagram.
#[inline]
pub fn is_error(kind: u8) -> bool {
    matches!(kind, UNREACHABLE | SOURCE_QUENCH | REDIRECT | TIME_EXCEEDED | PARAMETER_PROBLEM)
}

/// Sets the checksum of a whole message, which is the payload of `outline`.
pub fn seal(outline: &Outline, message: &mut [u8]) {
    let Some((header, body)) = view_mut::<Header>(message) else { return };
    header.checksum = Be16::new(0);
    let sum =
        outline.pseudo_sum() + checksum::sum(bytemuck::bytes_of(header)) + checksum::sum(body);
    header.checksum = Be16::new(!checksum::fold(sum));
}

/// The same, for the message in a datagram.
pub fn seal_in(datagram: &mut [u8]) {
    if let Ok(outline) = Outline::of(datagram) {
        seal(&outline, outline.payload_mut(datagram));
    }
}
