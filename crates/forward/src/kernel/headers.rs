//! From IPv4 headers to columns and back, with the header checksum.

use wire::{Mac, ethernet, ipv4, label};

use super::{
    Batch, Frames, Lanes, Mask,
    lanes::{Part, Vector, parts},
    rules,
};
use crate::{Verdicts, ids::Interval};

const IP: isize = ethernet::LEN as isize;
const LINK_LEN: u32 = ethernet::LEN as u32;
const PLAIN: u32 = 0x45;
const LABELLED: u32 = label::VERSION_AND_LEN as u32;
/// The first word of a label, without flags or AS hops.
const LABEL: u32 = u32::from_be_bytes([label::OPTION, label::LEN as u8, label::VERSION, 0]);
const REVERSE: u32 = (label::REVERSE as u32) << 8;
const BY_GATEWAY: u32 = (label::BY_GATEWAY as u32) << 8;
/// Both edges overwrite the TTL, so that it tells nothing of the path.
const EDGE_TTL: u32 = 64;

#[derive(Default)]
pub struct Parsed {
    /// Whole, intact datagrams for our MAC, with the header that this kind of port expects.
    pub sound: Mask,
    /// From the same MAC as the first frame.
    pub like_first: Mask,
    /// ICMP and fragments, which an edge must look into.
    pub delicate: Mask,
    pub reverse: Mask,
}

/// The one's complement sum of 32-bit words, folded.
#[inline(always)]
fn sum<L: Lanes>(words: &[Vector<L>]) -> Vector<L> {
    let (mut whole, mut high) = (Vector::from(0), Vector::from(0));
    for &word in words {
        (whole, high) = (whole + word, high + (word >> 16));
    }
    let sum = whole - (high << 16) + high;
    (sum + (sum << 16 | sum >> 16)) >> 16
}

/// To or from network byte order.
#[inline(always)]
fn swapped<L: Lanes>([a, b, c, d]: [Vector<L>; 4]) -> [Vector<L>; 4] {
    [a.swap_bytes(), b.swap_bytes(), c.swap_bytes(), d.swap_bytes()]
}

impl Batch {
    /// Reads and checks the headers of datagrams of at most `mtu` bytes for `mac`.
    #[inline(always)]
    pub fn parse<L: Lanes, const HAS_LABEL: bool>(
        &mut self,
        frames: &Frames,
        mac: Mac,
        mtu: u32,
    ) -> Parsed {
        let ([a, b, c, d, e, f], [g, h, i, j, k, l]) = (mac.0, frames.source_mac(0).0);
        let mut parsed = Parsed::default();
        for part in parts::<L>(frames.all()) {
            let link = frames.gather::<L, 0>(part);
            let [size, fragment, control, source] = swapped(frames.gather::<L, IP>(part));
            let [destination, label, origin, _] = swapped(frames.gather::<L, { IP + 16 }>(part));
            let words = [size, fragment, control, source, destination, label, origin];
            let (version, count) = if HAS_LABEL { (LABELLED, 7) } else { (PLAIN, 5) };

            // Each term is zero if its field is as it should be.
            let mut wrong = link[0] ^ u32::from_le_bytes([a, b, c, d])
                | (link[1] ^ u32::from_le_bytes([e, f, 0, 0])) << 16
                | (link[3] ^ (version << 16 | u32::from(ethernet::IPV4.swap_bytes()))) << 8
                | sum(&words[..count]) ^ 0xffff;
            if HAS_LABEL {
                wrong = wrong | (label & !(REVERSE | BY_GATEWAY | 0xff)) ^ LABEL;
                parsed.reverse |= part.lanes((label & REVERSE).equal(REVERSE));
                part.store(&mut self.label, label);
                part.store(&mut self.origin, origin);
            }
            let len = size & 0xffff;
            let unfit = (len - 4 * count as u32).greater(mtu - 4 * count as u32)
                | (len + LINK_LEN).greater(part.load(frames.lens()));
            parsed.sound |= part.lanes(wrong.equal(0) & !unfit);

            let other = link[1] >> 16 ^ u32::from_le_bytes([g, h, 0, 0])
                | link[2] ^ u32::from_le_bytes([i, j, k, l]);
            parsed.like_first |= part.lanes(other.equal(0));
            let is_icmp = (control & 0xff_0000).equal(u32::from(ipv4::ICMP) << 16);
            let is_fragment =
                (fragment & u32::from(ipv4::MORE_FRAGMENTS | ipv4::OFFSET)).greater(0);
            parsed.delicate |= part.lanes(is_icmp | is_fragment);
            part.store(&mut self.size, size);
            part.store(&mut self.fragment, fragment);
            part.store(&mut self.control, control);
            part.store(&mut self.source, source);
            part.store(&mut self.destination, destination);
        }
        parsed.sound = parsed.sound & (frames.all() - frames.blank());
        parsed
    }

    /// Swaps, sets the distance, and writes headers with labels so that they end where the old ones did.
    #[inline(always)]
    pub fn write_labelled<L: Lanes, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        forward: Mask,
        reverse: Mask,
        interval: Interval,
        verdicts: &mut Verdicts,
    ) {
        let (lanes, growth) = (forward | reverse, if HAD_LABEL { 0 } else { label::LEN as u32 });
        for part in parts::<L>(lanes) {
            let (swap, control) = (part.load(&self.swap), part.load(&self.control));
            let hip = rules::swap(part.load(&self.hip), swap, interval.mask);
            let origin = rules::swap(part.load(&self.origin), swap, interval.mask);
            let hops_left = if HAD_LABEL { (control >> 24) - 1 } else { Vector::from(255) };
            let distance = part.select(reverse, hops_left, part.load(&self.action) >> 16);
            let label = if HAD_LABEL {
                part.load(&self.label) & !0xff
            } else {
                part.select(reverse, LABEL | REVERSE, LABEL)
            };
            let label = label | distance >> 8;
            let size = (part.load(&self.size) & 0xff_ffff | LABELLED << 24) + growth;
            let source = part.select(reverse, part.load(&self.source), hip);
            let destination = part.select(reverse, hip, part.load(&self.destination));
            let (fragment, control) =
                (part.load(&self.fragment), distance << 24 | control & 0xff_0000);
            let control = control
                | sum(&[size, fragment, control, source, destination, label, origin]) ^ 0xffff;

            let start = IP - growth as isize;
            let head = (start, swapped([size, fragment, control, source]));
            frames.scatter(
                part,
                lanes,
                [head, (start + 12, swapped([source, destination, label, origin]))],
            );
            resize(verdicts, part, lanes, size, frames, HAD_LABEL);
        }
        verdicts.grown = if HAD_LABEL { Mask::NONE } else { lanes };
    }

    /// Writes headers without labels, so that they end where the old ones did.
    #[inline(always)]
    pub fn write_plain<L: Lanes, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        lanes: Mask,
        verdicts: &mut Verdicts,
    ) {
        let loss = if HAD_LABEL { label::LEN as u32 } else { 0 };
        for part in parts::<L>(lanes) {
            let size = (part.load(&self.size) & 0xff_ffff | PLAIN << 24) - loss;
            let (source, destination) = (part.load(&self.source), part.load(&self.destination));
            let (fragment, control) =
                (part.load(&self.fragment), part.load(&self.control) & 0xff_0000 | EDGE_TTL << 24);
            let control = control | sum(&[size, fragment, control, source, destination]) ^ 0xffff;

            let start = IP + loss as isize;
            let head = (start, swapped([size, fragment, control, source]));
            frames.scatter(
                part,
                lanes,
                [head, (start + 4, swapped([fragment, control, source, destination]))],
            );
            resize(verdicts, part, lanes, size, frames, !HAD_LABEL);
        }
        verdicts.shrunk = if HAD_LABEL { lanes } else { Mask::NONE };
    }
}

/// A frame ends with its datagram: whatever followed that might tell who sent it.
#[inline(always)]
fn resize<L: Lanes>(
    verdicts: &mut Verdicts,
    part: Part<L>,
    lanes: Mask,
    size: Vector<L>,
    frames: &Frames,
    in_place: bool,
) {
    let len = (size & 0xffff) + LINK_LEN;
    let same = if in_place { part.lanes(len.equal(part.load(frames.lens()))) } else { Mask::NONE };
    verdicts.resized |= part.lanes(part.bits(lanes - same));
    let len = part.select(lanes, len, part.load(&verdicts.lens));
    part.store(&mut verdicts.lens, len);
}
