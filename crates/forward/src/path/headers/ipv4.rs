//! IPv4 headers, with their checksum.

use wire::{ethernet, label};

use super::{
    checksum::{sum, swapped},
    columns::{Flags, Headers, IP, Label, Read, before_ip},
};
use crate::{
    frames::Group,
    simd::{IpVersion, Lanes, Mask, Part, Vector},
};

/// It is as it lies in memory.
const ETHER_TYPE: u32 = ethernet::IPV4.swap_bytes() as u32;
/// These two are the header's first byte.
const PLAIN: u32 = 0x45;
const LABELLED: u32 = label::VERSION_AND_LEN as u32;
/// What precedes the flags and AS hops in a label's first word.
const OPTION: u32 = u32::from_be_bytes([label::OPTION, label::LEN as u8, 0, 0]);

/// Returns the EtherType and the header's first byte as they lie in memory, and which bits of a word they are.
pub const fn start(has_label: bool) -> (u32, u32) {
    ((if has_label { LABELLED } else { PLAIN }) << 16 | ETHER_TYPE, 0xff_ffff)
}

#[inline(always)]
pub fn read<L: Lanes, F: IpVersion, const HAS_LABEL: bool>(
    frames: &Group<L>,
    part: Part<L>,
    headers: &mut Headers<F>,
) -> Read<L> {
    let [size, fragment, control, source, destination, option, origin, _] =
        swapped(frames.gather_wide(part, IP));
    part.store(&mut headers.size, size);
    part.store(&mut headers.fragment, fragment);
    part.store(&mut headers.control, control);
    part.store(&mut headers.source.low, source);
    part.store(&mut headers.destination.low, destination);

    let words = [size, fragment, control, source, destination, option, origin];
    let mut wrong = sum(&words[..if HAS_LABEL { 7 } else { 5 }]) ^ 0xffff;
    if HAS_LABEL {
        let fixed = option & !(Flags::REVERSE | Flags::BY_GATEWAY | Flags::AS_HOPS);
        wrong = wrong | fixed ^ (OPTION | Flags::VERSION);
    }
    let reverse = part.lanes((option & Flags::REVERSE).equal(Flags::REVERSE));
    let hip = part.select(reverse, destination, source);
    Read { wrong, label: Label { flags: option & 0xffff, hip, origin } }
}

/// Writes headers so that they end where the old ones did, and returns their datagrams' lengths.
#[inline(always)]
pub fn write_labelled<L: Lanes, F: IpVersion, const HAD_LABEL: bool, const REVERSE: bool>(
    frames: &mut Group<L>,
    place @ (part, _): (Part<L>, Mask),
    headers: &Headers<F>,
    (link, ttl): ([Vector<L>; 3], Vector<L>),
    Label { flags, hip, origin }: Label<L>,
) -> Vector<L> {
    let growth = if HAD_LABEL { 0 } else { label::LEN as u32 };
    let size = (part.load(&headers.size) & 0xff_ffff | LABELLED << 24) + growth;
    let fragment = part.load(&headers.fragment);
    let control = part.load(&headers.control) & 0xff_0000 | ttl << 24;
    let [source, destination] = match REVERSE {
        false => [hip, part.load(&headers.destination.low)],
        true => [part.load(&headers.source.low), hip],
    };
    let option = flags | OPTION;
    let control =
        control | sum(&[size, fragment, control, source, destination, option, origin]) ^ 0xffff;

    let (start, [.., last]) = (-(growth as isize), before_ip(link, ETHER_TYPE));
    let [a, b, c, d, e, f, g] =
        swapped([size, fragment, control, source, destination, option, origin]);
    let macs = (start, [link[0], link[1], link[2], last]);
    frames.scatter_both(place, macs, (start + IP - 4, [last, a, b, c, d, e, f, g]));
    size & 0xffff
}

/// The same without labels. `name` becomes the anonymous end's address.
#[inline(always)]
pub fn write_plain<L: Lanes, F: IpVersion, const HAD_LABEL: bool, const REVERSE: bool>(
    frames: &mut Group<L>,
    place @ (part, _): (Part<L>, Mask),
    headers: &Headers<F>,
    (link, ttl): ([Vector<L>; 3], Vector<L>),
    name: Vector<L>,
) -> Vector<L> {
    let loss = if HAD_LABEL { label::LEN as u32 } else { 0 };
    let size = (part.load(&headers.size) & 0xff_ffff | PLAIN << 24) - loss;
    let fragment = part.load(&headers.fragment);
    let control = part.load(&headers.control) & 0xff_0000 | ttl << 24;
    let [source, destination] = match REVERSE {
        false => [name, part.load(&headers.destination.low)],
        true => [part.load(&headers.source.low), name],
    };
    let control = control | sum(&[size, fragment, control, source, destination]) ^ 0xffff;

    let (start, [first, second, last]) = (loss as isize, before_ip(link, ETHER_TYPE));
    let [a, b, c, d, e] = swapped([size, fragment, control, source, destination]);
    let macs = (start, [link[0], link[1], link[2], last]);
    frames.scatter_both(place, macs, (start + IP - 12, [first, second, last, a, b, c, d, e]));
    size & 0xffff
}
