//! IPv6 headers. The flow label is not kept, and leaves as zero: a host may have derived it from its address.

use wire::{ethernet, ipv6};

use super::{
    checksum::swapped,
    columns::{Flags, Headers, IP, Label, Read, before_ip},
};
use crate::{
    family::Subnet,
    frames::Group,
    simd::{Addresses, IpVersion, Lanes, Mask, Part, Vector},
};

/// It is as it lies in memory.
pub const ETHER_TYPE: u32 = ethernet::IPV6.swap_bytes() as u32;
/// The EtherType and the version as they lie in memory, and which bits of a word they are.
pub const START: (u32, u32) = (0x60 << 16 | ETHER_TYPE, 0xf0_ffff);
const SOURCE: isize = IP + 8;
const DESTINATION: isize = IP + 24;

/// Returns the two words that hold the scope's prefix.
#[inline(always)]
fn prefix(scope: Subnet) -> [u32; 2] {
    [(scope.start >> 96) as u32, (scope.start >> 64) as u32]
}

/// It is not zero for an address that is never forwarded from or to: in `::/32`, or from `fe80::` on.
#[inline(always)]
fn special<L: Lanes>(first_word: Vector<L>) -> Vector<L> {
    (first_word - 1).min(0xfe80_0000 - 2) ^ (first_word - 1)
}

/// Returns the most significant word first, as on the wire.
#[inline(always)]
pub fn words_of<L: Lanes, F: IpVersion>(part: Part<L>, addresses: &Addresses<F>) -> [Vector<L>; 4] {
    let mut words = [part.load(&addresses.low); 4];
    for (at, column) in addresses.upper().iter().enumerate() {
        words[2 - at] = part.load(column);
    }
    words
}

#[inline(always)]
fn store<L: Lanes, F: IpVersion>(part: Part<L>, to: &mut Addresses<F>, words: [Vector<L>; 4]) {
    part.store(&mut to.low, words[3]);
    for (at, column) in to.upper_mut().iter_mut().enumerate() {
        part.store(column, words[2 - at]);
    }
}

#[inline(always)]
pub fn read<L: Lanes, F: IpVersion, const HAS_LABEL: bool>(
    frames: &Group<L>,
    part: Part<L>,
    headers: &mut Headers<F>,
    scope: Subnet,
) -> Read<L> {
    let [first, second, ..] = swapped(frames.gather(part, IP));
    let [a, b, c, d, e, f, g, h] = swapped(frames.gather_wide(part, SOURCE));
    let (source, destination) = ([a, b, c, d], [e, f, g, h]);
    part.store(
        &mut headers.size,
        first >> 4 & 0xff_0000 | ((second >> 16) + ipv6::LEN as u32).min(0xffff),
    );
    part.store(&mut headers.control, second << 24 | (second & 0xff00) << 8);
    store(part, &mut headers.source, source);
    store(part, &mut headers.destination, destination);

    // The hop-local address is the destination of an answer, and else the source.
    let [high, low] = prefix(scope);
    let reverse = part.lanes((destination[0] ^ high | (destination[1] ^ low) >> 16).equal(0));
    let mut hop_local = source;
    for (word, destination) in hop_local.iter_mut().zip(destination) {
        *word = part.select(reverse, destination, *word);
    }
    let mut wrong = special(source[0]) | special(destination[0]);
    if HAS_LABEL {
        let expected = part.select(reverse, Flags::REVERSE, 0) | (low | Flags::VERSION);
        let fixed = hop_local[1] & !(Flags::BY_GATEWAY | Flags::AS_HOPS);
        wrong = wrong | hop_local[0] ^ high | fixed ^ expected;
    }
    Read {
        wrong,
        label: Label { flags: hop_local[1] & 0xffff, hip: hop_local[2], origin: hop_local[3] },
    }
}

/// Returns the words of the address that holds a label.
#[inline(always)]
pub fn hop_local<L: Lanes>(
    Label { flags, hip, origin }: Label<L>,
    scope: Subnet,
) -> [Vector<L>; 4] {
    let [high, low] = prefix(scope);
    [high.into(), flags | low, hip, origin]
}

/// `name` becomes the anonymous end's address. Returns the datagrams' lengths, which stay as they were.
#[inline(always)]
pub fn write<L: Lanes, F: IpVersion, const REVERSE: bool>(
    frames: &mut Group<L>,
    (part, lanes): (Part<L>, Mask),
    headers: &Headers<F>,
    (link, ttl): ([Vector<L>; 3], Vector<L>),
    name: [Vector<L>; 4],
) -> Vector<L> {
    let size = part.load(&headers.size);
    let first = ((size & 0xff_0000) << 4 | 6 << 28).swap_bytes();
    let second = ((size - ipv6::LEN as u32) << 16 | headers.protocol(part) << 8 | ttl).swap_bytes();
    let (macs, [_, middle, last]) =
        ((0, [link[0], link[1], link[2], link[2]]), before_ip(link, ETHER_TYPE));
    let [a, b, c, d] = swapped(name);
    // The rows overlap, and the later one counts.
    if REVERSE {
        frames.scatter(part, lanes, macs.0, macs.1);
        frames.scatter(part, lanes, IP - 8, [middle, last, first, second]);
        frames.scatter(part, lanes, DESTINATION, [a, b, c, d]);
    } else {
        frames.scatter_both(
            (part, lanes),
            macs,
            (IP - 8, [middle, last, first, second, a, b, c, d]),
        );
    }
    size & 0xffff
}
