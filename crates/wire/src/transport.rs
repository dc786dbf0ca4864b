//! The little that an edge router needs of transport headers: their checksum, and TCP's MSS.
//!
//! Each function takes the start of a segment, which may be cut short, and leaves alone what is not there.

use crate::{checksum, ip::Outline, ipv4, ipv6};

pub const TCP_LEN: usize = 20;
pub const UDP_LEN: usize = 8;
/// The byte of a TCP header that has the flags, and one of those.
pub const TCP_FLAGS: usize = 13;
pub const SYN: u8 = 0x02;

/// The checksum, for protocols whose checksum covers the IP addresses.
#[inline]
fn field<'a>(outline: &Outline, segment: &'a mut [u8]) -> Option<&'a mut [u8; 2]> {
    const OSPF: u8 = 89;
    const PIM: u8 = 103;
    const VRRP: u8 = 112;
    const MOBILITY: u8 = 135;
    const HOST_IDENTITY: u8 = 139;
    let offset = match (outline.protocol, outline.is_ipv6()) {
        (ipv4::TCP, _) => 16,
        (ipv4::UDP | ipv4::UDP_LITE | ipv4::DCCP, _) | (VRRP, true) => 6,
        (ipv6::ICMP | PIM, true) => 2,
        (MOBILITY | HOST_IDENTITY, true) => 4,
        (OSPF, true) => 12,
        _ => return None,
    };
    segment.get_mut(offset..)?.first_chunk_mut()
}

/// UDP keeps zero for "no checksum", and sends the other form of it.
#[inline]
fn encode(protocol: u8, checksum: u16) -> [u8; 2] {
    let reserved = checksum == 0 && matches!(protocol, ipv4::UDP | ipv4::UDP_LITE);
    if reserved { [0xff; 2] } else { checksum.to_be_bytes() }
}

/// Updates the checksum for a part of its sum, such as an address's, changing from `old` to `new`.
#[inline]
pub fn replace(outline: &Outline, segment: &mut [u8], old: u32, new: u32) {
    let Some(field) = field(outline, segment) else { return };
    if *field != [0; 2] || outline.protocol != ipv4::UDP {
        *field = encode(outline.protocol, checksum::replace(u16::from_be_bytes(*field), old, new));
    }
}

/// Computes the checksum of a whole segment.
pub fn seal(outline: &Outline, segment: &mut [u8]) {
    let Some(old) = field(outline, segment) else { return };
    *old = [0; 2];
    let sum = outline.pseudo_sum() + checksum::sum(segment);
    if let Some(new) = field(outline, segment) {
        *new = encode(outline.protocol, !checksum::fold(sum));
    }
}

/// Finishes a TCP or UDP checksum that the sender left to an offload which never ran.
///
/// Such a field holds the pseudo-header's sum, or zero. If it does so by chance, it is computed again
/// to the same value.
#[inline]
pub fn finish(outline: &Outline, segment: &mut [u8]) {
    let partial = checksum::fold(outline.pseudo_sum()).to_be_bytes();
    let unfinished = match (outline.protocol, field(outline, segment)) {
        (ipv4::TCP, Some(field)) => *field == partial || *field == [0; 2],
        (ipv4::UDP, Some(field)) => *field == partial,
        _ => false,
    };
    if unfinished && !outline.is_fragment {
        seal(outline, segment);
    }
}

/// Lowers the maximum segment size that a TCP SYN announces to `limit`.
#[inline]
pub fn clamp_mss(outline: &Outline, segment: &mut [u8], limit: u16) {
    if outline.protocol == ipv4::TCP && segment.len() >= TCP_LEN && segment[TCP_FLAGS] & SYN != 0 {
        clamp_options(outline, segment, limit);
    }
}

fn clamp_options(outline: &Outline, segment: &mut [u8], limit: u16) {
    const END: u8 = 0;
    const NOP: u8 = 1;
    const MSS: u8 = 2;
    let end = segment.len().min(usize::from(segment[12] >> 4) * 4);
    let mut at = TCP_LEN;
    while let Some(option) = segment.get(at..end) {
        at += match *option {
            [NOP, ..] => 1,
            [MSS, 4, high, low, ..] if u16::from_be_bytes([high, low]) > limit => {
                segment[at + 2..at + 4].copy_from_slice(&limit.to_be_bytes());
                // At an odd offset the two bytes fall in opposite halves of the sum's words.
                let summed = |value: u16| u32::from(value.rotate_left(8 * (at as u32 % 2)));
                replace(outline, segment, summed(u16::from_be_bytes([high, low])), summed(limit));
                4
            }
            [kind, len @ 2..=255, ..] if kind != END => usize::from(len),
            _ => return,
        };
    }
}
