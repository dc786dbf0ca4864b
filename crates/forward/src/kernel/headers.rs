//! From headers to columns and back: the part that is the same for IPv4 and IPv6.

use wire::{ethernet, ipv4, label};

use super::{
    Batch, Frames, Lanes, Mask, Row,
    lanes::{Part, Vector, parts},
    rules,
};
use crate::{
    Verdicts,
    family::Subnet,
    ids::Interval,
    ports::{Link, Port},
};

pub const IP: isize = ethernet::LEN as isize;
const LINK_LEN: u32 = ethernet::LEN as u32;
/// These three are bits of [`Batch::label`].
pub const VERSION: u32 = (label::VERSION as u32) << 8;
pub const REVERSE: u32 = (label::REVERSE as u32) << 8;
pub const BY_GATEWAY: u32 = (label::BY_GATEWAY as u32) << 8;
/// Both edges overwrite the TTL, so that it tells nothing of the path.
const EDGE_TTL: u32 = 64;

/// What one family's headers say.
pub struct Read<L> {
    /// Zero if they are as they should be.
    pub wrong: Vector<L>,
    pub reverse: Mask,
    /// The datagram's length, and the least that it may be.
    pub len: Vector<L>,
    pub least: u32,
    /// What the EtherType and the version must be, as they lie in memory, and which bits they are.
    pub start: u32,
    pub start_mask: u32,
}

/// The new fields of datagrams for routers, as in [`Batch`].
pub struct Labelled<L> {
    pub link: [Vector<L>; 3],
    pub control: Vector<L>,
    pub label: Vector<L>,
    pub hip: Vector<L>,
    pub origin: Vector<L>,
}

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
    /// `fetch` gets each IPv4 destination that may be outside `scope`, so that its route comes from memory
    /// while the rest is parsed.
    #[inline(always)]
    pub fn parse<L: Lanes, const V6: bool, const HAS_LABEL: bool>(
        &mut self,
        frames: &Frames,
        lanes: Mask,
        port: &Port,
        mtu: u32,
        scope: Subnet,
        fetch: impl Fn(u32),
    ) -> Parsed {
        let ([a, b, c, d, e, f], id) = (port.mac.0, u32::from(port.id.0));
        let mut parsed = Parsed::default();
        for part in parts::<L>(lanes) {
            let Read { wrong, reverse, len, least, start, start_mask } = match V6 {
                false => self.read_ipv4::<L, HAS_LABEL>(frames, part),
                true => self.read_ipv6::<L, HAS_LABEL>(frames, part, scope),
            };
            let link = frames.gather(part, 0);
            // Each term is zero if its field is as it should be.
            let wrong = wrong
                | (len - least).min(mtu - least) ^ (len - least)
                | (len + LINK_LEN).min(part.load(frames.lens())) ^ (len + LINK_LEN)
                | link[0] ^ u32::from_le_bytes([a, b, c, d])
                | (link[1] ^ u32::from_le_bytes([e, f, 0, 0])) << 16
                | (link[3] ^ start) & start_mask;
            parsed.sound |= part.lanes(wrong.equal(0));
            parsed.reverse |= reverse;
            part.store(&mut self.station[0], link[1] >> 16 | link[2] << 16);
            part.store(&mut self.station[1], link[2] >> 16 | id << 16);
            let local =
                (part.load(&self.destination.low) & !scope.mask as u32).equal(scope.start as u32);
            if !V6 && local != part.bits(Mask::ALL) {
                std::hint::black_box(&self.destination.low)[part.range()]
                    .iter()
                    .for_each(|&address| fetch(address));
            }
        }
        parsed.sound = parsed.sound & (lanes - frames.blank());
        parsed
    }

    /// ICMP, fragments and extension headers, which an edge must look into.
    #[inline(always)]
    pub fn delicate<L: Lanes, const V6: bool>(&self, lanes: Mask) -> Mask {
        const PROTOCOL: u32 = 0xff << 16;
        if V6 {
            return lanes
                - self.control.matching::<L>(lanes, PROTOCOL, u32::from(ipv4::TCP) << 16)
                - self.control.matching::<L>(lanes, PROTOCOL, u32::from(ipv4::UDP) << 16);
        }
        self.control.matching::<L>(lanes, PROTOCOL, u32::from(ipv4::ICMP) << 16)
            | self.fragment.with::<L>(lanes, (ipv4::MORE_FRAGMENTS | ipv4::OFFSET).into())
    }

    /// Swaps, sets the distance, and writes headers with labels. Returns the lanes whose neighbour is down.
    #[inline(always)]
    pub fn write_labelled<L: Lanes, const V6: bool, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        [forward, reverse]: [Mask; 2],
        links: &[Row; 256],
        (interval, scope): (Interval, Subnet),
        verdicts: &mut Verdicts,
    ) -> Mask {
        let mut down = Mask::NONE;
        for part in parts::<L>(forward | reverse) {
            let [low, middle, high, way] = part.rows(links, part.load(&self.next) & 0xff, 0);
            down |= part.lanes((way >> Link::PORT_SHIFT).equal(u32::from(u8::MAX)));
            let control = part.load(&self.control);
            let label = match HAD_LABEL {
                true => part.load(&self.label) & !0xff,
                false => part.select(reverse, VERSION | REVERSE, part.load(&self.label) | VERSION),
            };
            let (mut swap, mut distance) = (
                way & Link::SWAP_MASK | interval.start & !Link::SWAP_MASK,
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
            let fields = Labelled {
                link: [low, middle, high],
                control: distance << 24 | control & 0xff_0000,
                label: label | distance >> 8,
                hip: rules::swap(part.load(&self.hip), swap, interval.mask),
                origin: rules::swap(part.load(&self.origin), swap, interval.mask),
            };
            let lanes = (forward | reverse) - down;
            let len = match V6 {
                false => {
                    self.write_labelled_ipv4::<L, HAD_LABEL>(frames, part, [lanes, reverse], fields)
                }
                true => self.write_labelled_ipv6(frames, part, [lanes, reverse], fields, scope),
            };
            settle(verdicts, part, lanes, [len, way >> Link::PORT_SHIFT], frames, V6 || HAD_LABEL);
        }
        verdicts.send |= (forward | reverse) - down;
        if !V6 && !HAD_LABEL {
            verdicts.grown = (forward | reverse) - down;
        }
        down & (forward | reverse)
    }

    /// Puts in the anonymous end's new name, and writes headers without labels. `links` are the ports' own.
    #[inline(always)]
    pub fn write_plain<L: Lanes, const V6: bool, const HAD_LABEL: bool>(
        &self,
        frames: &mut Frames,
        [forward, reverse]: [Mask; 2],
        links: &[Row],
        verdicts: &mut Verdicts,
    ) {
        let lanes = forward | reverse;
        for part in parts::<L>(lanes) {
            let (low, high) = (part.load(&self.host[0]), part.load(&self.host[1]));
            let [_, middle, last, _] = part.rows(links, high >> 16, 0);
            let link = [low, middle | high & 0xffff, last];
            let control = part.load(&self.control) & 0xff_0000 | EDGE_TTL << 24;
            let len = match V6 {
                false => self.write_plain_ipv4::<L, HAD_LABEL>(
                    frames,
                    part,
                    [lanes, reverse],
                    link,
                    control,
                ),
                true => self.write_plain_ipv6(frames, part, [lanes, reverse], link, control),
            };
            settle(verdicts, part, lanes, [len, high >> 16], frames, V6 || !HAD_LABEL);
        }
        verdicts.send |= lanes;
        if !V6 && HAD_LABEL {
            verdicts.shrunk = lanes;
        }
    }
}

/// Notes each frame's port and length. It ends with its datagram: what followed might tell who sent it.
#[inline(always)]
fn settle<L: Lanes>(
    verdicts: &mut Verdicts,
    part: Part<L>,
    lanes: Mask,
    [len, port]: [Vector<L>; 2],
    frames: &Frames,
    in_place: bool,
) {
    let len = len + LINK_LEN;
    let same = if in_place { len.equal(part.load(frames.lens())) } else { 0 };
    verdicts.resized |= part.lanes(part.bits(lanes) & !same);
    part.update(&mut verdicts.details, lanes, port << 16 | len);
}
