//! The little that an edge router needs of transport headers: their checksum, and TCP's MSS.
//!
//! Each function takes the start of a segment, which may be cut short, and leaves alone what is not there.

use crate::{checksum, ipv4};

pub const TCP_LEN: usize = 20;
pub const UDP_LEN: usize = 8;

/// Where the checksum is, for protocols whose checksum covers the IP addresses.
#[inline]
pub fn checksum_offset(protocol: u8) -> Option<usize> {
    match protocol {
        ipv4::TCP => Some(16),
        ipv4::UDP | ipv4::UDP_LITE | ipv4::DCCP => Some(6),
        _ => None,
    }
}

#[inline]
fn field(protocol: u8, segment: &mut [u8]) -> Option<&mut [u8; 2]> {
    segment.get_mut(checksum_offset(protocol)?..)?.first_chunk_mut()
}

/// UDP keeps zero for "no checksum", and sends the other form of it.
#[inline]
fn encode(protocol: u8, checksum: u16) -> [u8; 2] {
    let reserved = checksum == 0 && matches!(protocol, ipv4::UDP | ipv4::UDP_LITE);
    if reserved { [0xff; 2] } else { checksum.to_be_bytes() }
}

/// Updates the checksum for a value that it covers, such as an address, changing from `old` to `new`.
#[inline]
pub fn replace(protocol: u8, segment: &mut [u8], old: u32, new: u32) {
    let Some(field) = field(protocol, segment) else { return };
    if *field != [0; 2] || protocol != ipv4::UDP {
        *field = encode(protocol, checksum::replace(u16::from_be_bytes(*field), old, new));
    }
}

/// Computes the checksum of a whole segment.
pub fn seal(header: &ipv4::Header, segment: &mut [u8]) {
    let Some(old) = field(header.protocol, segment) else { return };
    *old = [0; 2];
    let sum = header.pseudo_sum(segment.len()) + checksum::sum(segment);
    if let Some(new) = field(header.protocol, segment) {
        *new = encode(header.protocol, !checksum::fold(sum));
    }
}

/// Finishes a TCP or UDP checksum that the sender left to an offload which never ran.
///
/// Such a field holds the pseudo-header's sum, or zero. If it does so by chance, it is computed again
/// to the same value.
#[inline]
pub fn finish(header: &ipv4::Header, segment: &mut [u8]) {
    let partial = checksum::fold(header.pseudo_sum(segment.len())).to_be_bytes();
    let unfinished = match (header.protocol, field(header.protocol, segment)) {
        (ipv4::TCP, Some(field)) => *field == partial || *field == [0; 2],
        (ipv4::UDP, Some(field)) => *field == partial,
        _ => false,
    };
    if unfinished && !header.is_fragment() {
        seal(header, segment);
    }
}

/// Lowers the maximum segment size that a TCP SYN announces to `limit`.
#[inline]
pub fn clamp_mss(segment: &mut [u8], limit: u16) {
    const SYN: u8 = 0x02;
    if segment.len() >= TCP_LEN && segment[13] & SYN != 0 {
        clamp_options(segment, limit);
    }
}

fn clamp_options(segment: &mut [u8], limit: u16) {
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
                replace(ipv4::TCP, segment, summed(u16::from_be_bytes([high, low])), summed(limit));
                4
            }
            [kind, len @ 2..=255, ..] if kind != END => usize::from(len),
            _ => return,
        };
    }
}
