//! From IPv4 headers to columns and back, with the header checksum.

use wire::{ethernet, ipv4, label};

use super::{
    Batch, Frames, Lanes, Mask, Row,
    lanes::{Part, Vector, parts},
    rules,
};
use crate::{
    Verdicts,
    ids::Interval,
    ports::{Link, Port},
};

const IP: isize = ethernet::LEN as isize;
const LINK_LEN: u32 = ethernet::LEN as u32;
/// As it lies in memory.
const IPV4: u32 = ethernet::IPV4.swap_bytes() as u32;
const PLAIN: u32 = 0x45;
const LABELLED: u32 = label::VERSION_AND_LEN as u32;
/// The first word of a label, without flags or AS hops.
const LABEL: u32 = u32::from_be_bytes([label::OPTION, label::LEN as u8, label::VERSION, 0]);
const REVERSE: u32 = (label::REVERSE as u32) << 8;
pub const BY_GATEWAY: u32 = (label::BY_GATEWAY as u32) << 8;
/// Both edges overwrite the TTL, so that it tells nothing of the path.
const EDGE_TTL: u32 = 64;

#[derive(Default)]
pub struct Parsed {
    /// Whole, intact datagrams for our MAC, with the header that this kind of port expects.
    pub sound: Mask,
    pub reverse: Mask,
}

/// The one's complement sum of 32-bit words, folded.
#[inline(always)]
pub fn sum<L: Lanes>(words: &[Vector<L>]) -> Vector<L> {
    let (mut whole, mut high) = (Vector::from(0), Vector::from(0));
    for &word in words {
        (whole, high) = (whole + word, high + (word >> 16));
    }
    let sum = whole - (high << 16) + high;
    (sum + (sum << 16 | sum >> 16)) >> 16
}

/// To or from network byte order.
#[inline(always)]
pub fn swapped<L: Lanes>([a, b, c, d]: [Vector<L>; 4]) -> [Vector<L>; 4] {
    [a.swap_bytes(), b.swap_bytes(), c.swap_bytes(), d.swap_bytes()]
}

impl Batch {
    /// Reads and checks the headers of datagrams of at most `mtu` bytes for `port`.
    ///
    /// `fetch` gets each destination that may be outside `scope`, so that its route comes from memory while the rest is parsed.
    #[inline(always)]
    pub fn parse<L: Lanes, const HAS_LABEL: bool>(
        &mut self,
        frames: &Frames,
        port: &Port,
        mtu: u32,
        scope: Interval,
        fetch: impl Fn(u32),
    ) -> Parsed {
        let ([a, b, c, d, e, f], id) = (port.mac.0, u32::from(port.id.0));
        let mut parsed = Parsed::default();
        for part in parts::<L>(frames.all()) {
            let [size, fragment, control, source] = swapped(frames.gather(part, IP));
            let [destination, label, origin, _] = swapped(frames.gather(part, IP + 16));
            let words = [size, fragment, control, source, destination, label, origin];
            let (version, count) = if HAS_LABEL { (LABELLED, 7) } else { (PLAIN, 5) };
            part.store(&mut self.size, size);
            part.store(&mut self.fragment, fragment);
            part.store(&mut self.control, control);
            part.store(&mut self.source, source);
            part.store(&mut self.destination, destination);

            // Each term is zero if its field is as it should be.
            let mut wrong = sum(&words[..count]) ^ 0xffff;
            if HAS_LABEL {
                wrong = wrong | (label & !(REVERSE | BY_GATEWAY | 0xff)) ^ LABEL;
                parsed.reverse |= part.lanes((label & REVERSE).equal(REVERSE));
                part.store(&mut self.label, label);
                part.store(&mut self.origin, origin);
            }
            let (len, least) = (size & 0xffff, 4 * count as u32);
            wrong = wrong | (len - least).min(mtu - least) ^ (len - least);
            wrong = wrong | (len + LINK_LEN).min(part.load(frames.lens())) ^ (len + LINK_LEN);
            let link = frames.gather(part, 0);
            wrong = wrong
                | link[0] ^ u32::from_le_bytes([a, b, c, d])
                | (link[1] ^ u32::from_le_bytes([e, f, 0, 0])) << 16
                | (link[3] ^ (version << 16 | IPV4)) << 8;
            parsed.sound |= part.lanes(wrong.equal(0));
            part.store(&mut self.station[0], link[1] >> 16 | link[2] << 16);
            part.store(&mut self.station[1], link[2] >> 16 | id << 16);
            if (destination & !scope.mask).equal(scope.start) != part.bits(Mask::ALL) {
                std::hint::black_box(&self.destination)[part.range()]
                    .iter()
                    .for_each(|&address| fetch(address));
            }
        }
        parsed.sound = parsed.sound & (frames.all() - frames.blank());
        parsed
    }

    /// ICMP and fragments, which an edge must look into.
    #[inline(always)]
    pub fn delicate<L: Lanes>(&self, lanes: Mask) -> Mask {
        self.control.matching::<L>(lanes, 0xff << 16, u32::from(ipv4::ICMP) << 16)
            | self.fragment.with::<L>(lanes, (ipv4::MORE_FRAGMENTS | ipv4::OFFSET).into())
    }

    /// Swaps, sets the distance, and writes headers with labels so that they end where the old ones did.
    /// Returns the lanes whose neighbour is down.
    #[inline(always)]
    pub fn write_labelled<L: Lanes, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        [forward, reverse]: [Mask; 2],
        links: &[Row; 256],
        interval: Interval,
        verdicts: &mut Verdicts,
    ) -> Mask {
        let growth = if HAD_LABEL { 0 } else { label::LEN as u32 };
        let mut down = Mask::NONE;
        for part in parts::<L>(forward | reverse) {
            let link = part.rows(links, part.load(&self.next) & 0xff, 0);
            down |= part.lanes((link[3] >> Link::PORT_SHIFT).equal(u32::from(u8::MAX)));
            let (control, size) = (
                part.load(&self.control),
                (part.load(&self.size) & 0xff_ffff | LABELLED << 24) + growth,
            );
            let (mut source, mut destination) =
                (part.load(&self.source), part.load(&self.destination));
            let mut label =
                if HAD_LABEL { part.load(&self.label) & !0xff } else { Vector::from(LABEL) };
            let (mut swap, mut distance) = (
                link[3] & Link::SWAP_MASK | interval.start & !Link::SWAP_MASK,
                part.load(&self.action) >> 16,
            );
            if !reverse.is_empty() {
                // An answer stays in the sender's interval, and its TTL counts down from 255.
                swap = part.select(reverse, interval.start, swap);
                distance = part.select(
                    reverse,
                    if HAD_LABEL { (control >> 24) - 1 } else { Vector::from(255) },
                    distance,
                );
            }
            if !HAD_LABEL {
                label = part.select(reverse, LABEL | REVERSE, label | part.load(&self.label));
            }
            let hip = rules::swap(part.load(&self.hip), swap, interval.mask);
            let origin = rules::swap(part.load(&self.origin), swap, interval.mask);
            match reverse.is_empty() {
                true => source = hip,
                false => {
                    (source, destination) =
                        (part.select(reverse, source, hip), part.select(reverse, hip, destination))
                }
            }
            let (fragment, label, control) = (
                part.load(&self.fragment),
                label | distance >> 8,
                distance << 24 | control & 0xff_0000,
            );
            let control = control
                | sum(&[size, fragment, control, source, destination, label, origin]) ^ 0xffff;

            let (start, lanes) = (-(growth as isize), (forward | reverse) - down);
            let groups = [
                (start, [link[0], link[1], link[2], IPV4.into()]),
                (start + IP, swapped([size, fragment, control, source])),
                (start + IP + 12, swapped([source, destination, label, origin])),
            ];
            frames.scatter(part, lanes, groups);
            settle(verdicts, part, lanes, [size, link[3] >> Link::PORT_SHIFT], frames, HAD_LABEL);
        }
        verdicts.send |= (forward | reverse) - down;
        verdicts.grown = if HAD_LABEL { Mask::NONE } else { (forward | reverse) - down };
        down & (forward | reverse)
    }

    /// Puts in the anonymous end's new name, and writes headers without labels so that they end where the
    /// old ones did. `links` are the ports' own.
    #[inline(always)]
    pub fn write_plain<L: Lanes, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        [forward, reverse]: [Mask; 2],
        links: &[Row],
        verdicts: &mut Verdicts,
    ) {
        let (lanes, loss) = (forward | reverse, if HAD_LABEL { label::LEN as u32 } else { 0 });
        for part in parts::<L>(lanes) {
            let (low, high, name) =
                (part.load(&self.host[0]), part.load(&self.host[1]), part.load(&self.new_name));
            let link = part.rows(links, high >> 16, 0);
            let size = (part.load(&self.size) & 0xff_ffff | PLAIN << 24) - loss;
            let source = part.select(reverse, part.load(&self.source), name);
            let destination = part.select(reverse, name, part.load(&self.destination));
            let (fragment, control) =
                (part.load(&self.fragment), part.load(&self.control) & 0xff_0000 | EDGE_TTL << 24);
            let control = control | sum(&[size, fragment, control, source, destination]) ^ 0xffff;

            let start = loss as isize;
            let groups = [
                (start, [low, link[1] | high & 0xffff, link[2], IPV4.into()]),
                (start + IP, swapped([size, fragment, control, source])),
                (start + IP + 4, swapped([fragment, control, source, destination])),
            ];
            frames.scatter(part, lanes, groups);
            settle(verdicts, part, lanes, [size, high >> 16], frames, !HAD_LABEL);
        }
        verdicts.send |= lanes;
        verdicts.shrunk = if HAD_LABEL { lanes } else { Mask::NONE };
    }
}

/// Notes each frame's port and length. It ends with its datagram: what followed might tell who sent it.
#[inline(always)]
fn settle<L: Lanes>(
    verdicts: &mut Verdicts,
    part: Part<L>,
    lanes: Mask,
    [size, port]: [Vector<L>; 2],
    frames: &Frames,
    in_place: bool,
) {
    let len = (size & 0xffff) + LINK_LEN;
    let same = if in_place { len.equal(part.load(frames.lens())) } else { 0 };
    verdicts.resized |= part.lanes(part.bits(lanes) & !same);
    part.update(&mut verdicts.details, lanes, port << 16 | len);
}
