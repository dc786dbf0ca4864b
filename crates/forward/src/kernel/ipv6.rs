//! From IPv6 headers to columns and back. The columns are those of IPv4, so that the rules see no difference.
//!
//! The flow label is not kept, and leaves as zero: a host may have derived it from its address.

use wire::{ethernet, ipv4, ipv6};

use super::{
    Addresses, Batch, Frames, Lanes, Mask,
    headers::{BY_GATEWAY, IP, Labelled, REVERSE, Read, VERSION, swapped},
    lanes::{Part, Vector},
};
use crate::family::Subnet;

/// As it lies in memory.
const IPV6: u32 = ethernet::IPV6.swap_bytes() as u32;
const SOURCE: isize = IP + 8;
const DESTINATION: isize = IP + 24;

/// The two words that hold the scope's prefix.
#[inline(always)]
fn prefix(scope: Subnet) -> [u32; 2] {
    [(scope.start >> 96) as u32, (scope.start >> 64) as u32]
}

/// Not zero for an address that is never forwarded from or to: in `::/32`, or from `fe80::` on.
#[inline(always)]
fn special<L: Lanes>(first_word: Vector<L>) -> Vector<L> {
    (first_word - 1).min(0xfe80_0000 - 2) ^ (first_word - 1)
}

/// The most significant word first, as on the wire.
#[inline(always)]
fn load<L: Lanes>(part: Part<L>, Addresses { low, upper }: &Addresses) -> [Vector<L>; 4] {
    [part.load(&upper[2]), part.load(&upper[1]), part.load(&upper[0]), part.load(low)]
}

#[inline(always)]
fn store<L: Lanes>(part: Part<L>, to: &mut Addresses, [a, b, c, d]: [Vector<L>; 4]) {
    part.store(&mut to.upper[2], a);
    part.store(&mut to.upper[1], b);
    part.store(&mut to.upper[0], c);
    part.store(&mut to.low, d);
}

impl Batch {
    #[inline(always)]
    pub(super) fn read_ipv6<L: Lanes, const HAS_LABEL: bool>(
        &mut self,
        frames: &Frames,
        part: Part<L>,
        scope: Subnet,
    ) -> Read<L> {
        let [first, second, ..] = swapped(frames.gather(part, IP));
        let (source, destination) =
            (swapped(frames.gather(part, SOURCE)), swapped(frames.gather(part, DESTINATION)));
        let len = (second >> 16) + ipv6::LEN as u32;
        part.store(&mut self.size, first >> 4 & 0xff_0000 | len);
        part.store(&mut self.control, second << 24 | (second & 0xff00) << 8);
        store(part, &mut self.source, source);
        store(part, &mut self.destination, destination);

        let (mut wrong, mut reverse) = (special(source[0]) | special(destination[0]), Mask::NONE);
        if HAS_LABEL {
            let [high, low] = prefix(scope);
            reverse = part.lanes((destination[0] ^ high | (destination[1] ^ low) >> 16).equal(0));
            let label = part.select(reverse, destination[1], source[1]);
            let expected = part.select(reverse, low | VERSION | REVERSE, low | VERSION);
            wrong = wrong
                | part.select(reverse, destination[0], source[0]) ^ high
                | (label & !(BY_GATEWAY | 0xff)) ^ expected;
            part.store(&mut self.label, label);
            part.store(&mut self.hip, part.select(reverse, destination[2], source[2]));
            part.store(&mut self.origin, part.select(reverse, destination[3], source[3]));
        } else {
            // Only its sender may cut an IPv6 datagram.
            part.store(&mut self.fragment, u32::from(ipv4::DONT_FRAGMENT).into());
        }
        Read {
            wrong,
            reverse,
            len,
            least: ipv6::LEN as u32,
            start: 0x60 << 16 | IPV6,
            start_mask: 0xf0_ffff,
        }
    }

    /// Returns the datagrams' lengths, which stay as they were.
    #[inline(always)]
    pub(super) fn write_labelled_ipv6<L: Lanes>(
        &self,
        frames: &mut Frames,
        part: Part<L>,
        masks: [Mask; 2],
        Labelled { link, control, label, hip, origin }: Labelled<L>,
        scope: Subnet,
    ) -> Vector<L> {
        let [high, low] = prefix(scope);
        self.write_ipv6(
            frames,
            part,
            masks,
            link,
            control,
            [high.into(), label & 0xffff | low, hip, origin],
        )
    }

    #[inline(always)]
    pub(super) fn write_plain_ipv6<L: Lanes>(
        &self,
        frames: &mut Frames,
        part: Part<L>,
        masks: [Mask; 2],
        link: [Vector<L>; 3],
        control: Vector<L>,
    ) -> Vector<L> {
        self.write_ipv6(frames, part, masks, link, control, load(part, &self.new_name))
    }

    /// `name` becomes the anonymous end's address.
    #[inline(always)]
    fn write_ipv6<L: Lanes>(
        &self,
        frames: &mut Frames,
        part: Part<L>,
        [lanes, reverse]: [Mask; 2],
        link: [Vector<L>; 3],
        control: Vector<L>,
        name: [Vector<L>; 4],
    ) -> Vector<L> {
        let size = part.load(&self.size);
        let first = ((size & 0xff_0000) << 4 | 6 << 28).swap_bytes();
        let second =
            ((size - ipv6::LEN as u32) << 16 | control >> 8 & 0xff00 | control >> 24).swap_bytes();
        // The Ethernet header and the first two words are 22 bytes: two groups that overlap.
        let groups = [
            (0, [link[0], link[1], link[2], first << 16 | IPV6]),
            (6, [link[1] >> 16 | link[2] << 16, link[2] >> 16 | IPV6 << 16, first, second]),
        ];
        frames.scatter(part, lanes, groups);
        frames.scatter(part, lanes - reverse, [(SOURCE, swapped(name))]);
        frames.scatter(part, lanes & reverse, [(DESTINATION, swapped(name))]);
        size & 0xffff
    }
}
