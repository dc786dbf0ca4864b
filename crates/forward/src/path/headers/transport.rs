//! Changes an address in the checksums of ordinary TCP and UDP. `slow::payload` has the plain twin, which
//! also takes all else.

use wire::{ethernet, ipv4, ipv6, label, transport};

use super::{
    checksum::{sum, swapped},
    columns::Headers,
};
use crate::{
    frames::Group,
    simd::{Addresses, IpVersion, Lanes, Mask, Part, Vector, parts},
};

/// Its place in the word that has the flags.
const SYN: u32 = (transport::SYN as u32) << 16;

/// Returns a word that adds as much to a checksum as the address does. No address counts as zero.
#[inline(always)]
fn summed<L: Lanes, F: IpVersion>(part: Part<L>, addresses: Option<&Addresses<F>>) -> Vector<L> {
    let Some(addresses) = addresses else { return 0.into() };
    match addresses.upper() {
        [a, b, c] => sum(&[part.load(&addresses.low), part.load(a), part.load(b), part.load(c)]),
        _ => part.load(&addresses.low),
    }
}

/// Replaces the `old` name with the `new`. Between routers there is none. Returns the lanes that it left alone: other
/// protocols, fragments, and from a host, SYNs and checksums that may be unfinished.
#[inline(always)]
pub fn rename<L: Lanes, F: IpVersion>(
    frames: &mut Group<L>,
    headers: &Headers<F>,
    old: Option<&Addresses<F>>,
    new: Option<&Addresses<F>>,
) -> Mask {
    let has_label = old.is_none();
    let header = if F::IS_V6 { ipv6::LEN } else { ipv4::LEN + usize::from(has_label) * label::LEN };
    // The 16 bytes after the ports hold both protocols' checksums.
    let offset = (ethernet::LEN + header + 4) as isize;
    let mut done = Mask::NONE;
    for part in parts::<L>(frames.lanes) {
        let [udp, second, flags, tcp] = swapped(frames.gather(part, offset));
        let (protocol, len) = (headers.protocol(part), headers.len(part) - header as u32);
        let is_udp =
            protocol.equal(u32::from(ipv4::UDP)) & len.greater(transport::UDP_LEN as u32 - 1);
        let is_tcp =
            protocol.equal(u32::from(ipv4::TCP)) & len.greater(transport::TCP_LEN as u32 - 1);
        let checksum = part.select(part.lanes(is_udp), udp & 0xffff, tcp >> 16);
        let mut is_simple = is_udp | is_tcp;
        if !F::IS_V6 {
            let cut = part.load(&headers.fragment) & u32::from(ipv4::MORE_FRAGMENTS | ipv4::OFFSET);
            is_simple &= cut.equal(0);
        }
        if !has_label {
            let source = summed(part, Some(&headers.source));
            let pseudo_header =
                sum(&[source, summed(part, Some(&headers.destination)), protocol + len]);
            let is_unfinished = checksum.equal(pseudo_header) | is_tcp & checksum.equal(0);
            is_simple &= !(is_unfinished | is_tcp & (flags & SYN).equal(SYN));
        }
        done |= part.lanes(is_simple) & frames.lanes;

        let changed = sum(&[checksum ^ 0xffff, summed(part, old) ^ !0, summed(part, new)]) ^ 0xffff;
        // UDP keeps zero for "no checksum".
        let for_udp = udp & !0xffff | part.select(part.lanes(changed.equal(0)), 0xffff, changed);
        let udp = part.select(part.lanes(is_udp & !checksum.equal(0)), for_udp, udp);
        let tcp = part.select(part.lanes(is_tcp), tcp & 0xffff | changed << 16, tcp);
        frames.scatter(part, done, offset, swapped([udp, second, flags, tcp]));
    }
    frames.lanes - done
}
