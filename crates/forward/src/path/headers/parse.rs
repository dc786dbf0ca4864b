//! Reads and checks the Ethernet and IP headers of a group.

use lpm::support::Steps;
use wire::{ethernet, ipv4 as ipv4_layout, ipv6 as ipv6_layout, label};

use super::{
    columns::{Flags, Headers, Read},
    ipv4, ipv6,
};
use crate::{
    family::Subnet,
    frames::Group,
    path::context::Context,
    ports::Port,
    simd::{Column, IpVersion, Lanes, Mask, Part, parts},
    stations::Stations,
};

/// What parsing finds beside the IP headers.
#[derive(Default)]
pub struct Parsed {
    /// Whole, intact datagrams for our MAC, with the header that this kind of port expects.
    pub sound: Mask,
    /// Frames whose EtherType is for the other family to look at.
    pub other_family: Mask,
    pub stations: Stations,
    /// These three are from labels, if the frames should have any. The names are addresses.
    pub flags: Column<Flags>,
    pub hips: Column,
    pub origins: Column,
}

/// The frames came on ports that are like `port`.
#[inline(always)]
pub fn parse<L: Lanes, F: IpVersion, const HAS_LABEL: bool>(
    cx: &Context,
    frames: &Group<L>,
    port: &Port,
    headers: &mut Headers<F>,
    parsed: &mut Parsed,
) {
    let added = if HAS_LABEL && !F::IS_V6 { label::LEN } else { 0 };
    let shortest = (added + if F::IS_V6 { ipv6_layout::LEN } else { ipv4_layout::LEN }) as u32;
    let longest = u32::from(if HAS_LABEL { cx.plane.mtu + added as u16 } else { port.mtu });
    let (start, start_mask) = if F::IS_V6 { ipv6::START } else { ipv4::start(HAS_LABEL) };
    let [a, b, c, d, e, f] = port.mac.0;

    let routes = (cx.tables.fib.steps(cx.guard), cx.plane.scope);
    let (mut sound, mut ipv6) = (Mask::NONE, Mask::NONE);
    for part in parts::<L>(frames.lanes) {
        let Read { wrong, label } = match F::IS_V6 {
            false => ipv4::read::<L, F, HAS_LABEL>(frames, part, headers),
            true => ipv6::read::<L, F, HAS_LABEL>(frames, part, headers, cx.plane.scope),
        };
        let (link, len) = (frames.gather(part, 0), headers.len(part));
        let frame_len = len + ethernet::LEN as u32;
        // Each term is zero if its field is as it should be.
        let wrong = wrong
            | (len - shortest).min(longest - shortest) ^ (len - shortest)
            | frame_len.min(part.load(frames.lens())) ^ frame_len
            | link[0] ^ u32::from_le_bytes([a, b, c, d])
            | (link[1] ^ u32::from_le_bytes([e, f, 0, 0])) << 16
            | (link[3] ^ start) & start_mask;
        sound |= part.lanes(wrong.equal(0));
        ipv6 |= part.lanes((link[3] & 0xffff).equal(ipv6::ETHER_TYPE));

        part.store(&mut parsed.stations.low, link[1] >> 16 | link[2] << 16);
        part.store(&mut parsed.stations.high, link[2] >> 16 | part.load(frames.ports()) << 16);
        if HAS_LABEL {
            part.store(&mut parsed.flags, label.flags);
            part.store(&mut parsed.hips, label.hip);
            part.store(&mut parsed.origins, label.origin);
        }
        if !F::IS_V6 {
            prefetch_routes(routes, part, &headers.destination.low);
        }
    }
    // A frame without a buffer has a length of zero, and so is not sound.
    parsed.sound = frames.lanes & sound;
    parsed.other_family = if F::IS_V6 { frames.lanes - ipv6 } else { frames.lanes & ipv6 };
}

/// The routes come from memory while the rest is parsed. Answers are for the scope, and need none.
#[inline(always)]
fn prefetch_routes<L: Lanes>(
    (steps, scope): (Steps, Subnet),
    part: Part<L>,
    destinations: &Column,
) {
    let answers = (part.load(destinations) & !scope.mask as u32).equal(scope.start as u32);
    if answers != part.bits(Mask::ALL) {
        // Loading them again is faster than taking them out of the vector.
        std::hint::black_box(destinations)[part.range()]
            .iter()
            .for_each(|&address| steps.begin(address));
    }
}
