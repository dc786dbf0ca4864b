//! Writes the Ethernet and IP headers of frames that have passed every check, and gives them their verdict.
//!
//! Each function takes all frames out of their group.

use wire::ethernet;

use super::{
    columns::{Flags, Headers, Label},
    ipv4, ipv6,
};
use crate::{
    fib::Action,
    frames::Group,
    ids::{Hip, OriginId, Upstream},
    path::context::Context,
    ports::Link,
    reason::Reason,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, Part, Vector, parts},
    stations::Stations,
    verdict::{PORT_SHIFT, Shift},
};

/// Both edges overwrite the TTL, so that it tells nothing of the path.
const EDGE_TTL: u32 = 64;
/// An answer leaves its egress with this TTL.
const FIRST_ANSWER_TTL: u32 = 255;

/// The labels of forward datagrams, before the swap.
#[derive(Clone, Copy)]
pub struct Names<'a> {
    pub flags: &'a Column<Flags>,
    pub hips: &'a Column<Hip>,
    pub origins: &'a Column<OriginId>,
}

/// Swaps both names into each next hop's interval, and sets our distance.
#[inline(always)]
pub fn to_next_hops<L: Lanes, F: IpVersion, const HAD_LABEL: bool>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
    names: Names,
    next_hops: &Column<Action>,
) {
    let (interval, mut sent) = (cx.tables.interval, Sent::default());
    for part in parts::<L>(frames.lanes) {
        let link = cx.neighbors.links.rows(part, next_hops.target(part));
        let key = link[3] & Link::SWAP_MASK | interval.start & !Link::SWAP_MASK;
        let distance = next_hops.distance(part);
        let label = Label {
            flags: part.load(names.flags) & !Flags::AS_HOPS | distance >> 8,
            hip: interval.swap(part.load(names.hips), key),
            origin: interval.swap(part.load(names.origins), key),
        };
        let fields = (link, distance & 0xff, label);
        to_routers::<L, F, HAD_LABEL, false>(cx, frames, part, headers, fields, &mut sent);
    }
    sent.settle(cx, frames, if HAD_LABEL || F::IS_V6 { Shift::None } else { Shift::LabelAdded });
}

/// Sends answers to the neighbours of their HRT entries, under those entries' maps. The names stay in our interval.
#[inline(always)]
pub fn to_previous_hops<L: Lanes, F: IpVersion, const HAD_LABEL: bool>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
    flags: Option<&Column<Flags>>,
    (upstreams, origins): (&Column<Upstream>, &Column<OriginId>),
) {
    let (start, mut sent) = (cx.tables.interval.start, Sent::default());
    for part in parts::<L>(frames.lanes) {
        let upstream = part.load(upstreams);
        let link = cx.neighbors.links.rows(part, upstream >> Upstream::MAP_BITS);
        let (flags, ttl) = match flags {
            Some(flags) => (part.load(flags) & !Flags::AS_HOPS, (headers.ttl(part) - 1) & 0xff),
            None => ((Flags::VERSION | Flags::REVERSE).into(), FIRST_ANSWER_TTL.into()),
        };
        let hip = upstream & Upstream::MAP_MASK | start;
        let label = Label { flags, hip, origin: part.load(origins) | start };
        to_routers::<L, F, HAD_LABEL, true>(
            cx,
            frames,
            part,
            headers,
            (link, ttl, label),
            &mut sent,
        );
    }
    sent.settle(cx, frames, if HAD_LABEL || F::IS_V6 { Shift::None } else { Shift::LabelAdded });
}

/// `link` is a row of the neighbours' links. A frame for one that is down is left as it is.
#[inline(always)]
fn to_routers<L: Lanes, F: IpVersion, const HAD_LABEL: bool, const REVERSE: bool>(
    cx: &Context,
    frames: &mut Group<L>,
    part: Part<L>,
    headers: &Headers<F>,
    ([low, middle, high, way], ttl, label): ([Vector<L>; 4], Vector<L>, Label<L>),
    sent: &mut Sent,
) {
    let port = way >> Link::PORT_SHIFT;
    let lanes = frames.lanes - part.lanes(port.equal(u32::from(u8::MAX)));
    let (place, link) = ((part, lanes), ([low, middle, high], ttl));
    let len = match F::IS_V6 {
        false => {
            ipv4::write_labelled::<L, F, HAD_LABEL, REVERSE>(frames, place, headers, link, label)
        }
        true => {
            let name = ipv6::hop_local(label, cx.plane.scope);
            ipv6::write::<L, F, REVERSE>(frames, place, headers, link, name)
        }
    };
    sent.add(frames, place, port, len);
}

/// Takes off any label, and gives the anonymous end its address in `names`: an alias going forward, and else its own.
#[inline(always)]
pub fn to_hosts<L: Lanes, F: IpVersion, const HAD_LABEL: bool, const REVERSE: bool>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
    names: &Addresses<F>,
    stations: &Stations,
) {
    let mut sent = Sent::default();
    for part in parts::<L>(frames.lanes) {
        let (low, high) = (part.load(&stations.low), part.load(&stations.high));
        let port = high >> 16;
        let [_, middle, last, _] = cx.tables.links.rows(part, port);
        let (place, link) =
            ((part, frames.lanes), ([low, middle | high & 0xffff, last], EDGE_TTL.into()));
        let len = match F::IS_V6 {
            false => {
                let name = part.load(&names.low);
                ipv4::write_plain::<L, F, HAD_LABEL, REVERSE>(frames, place, headers, link, name)
            }
            true => ipv6::write::<L, F, REVERSE>(
                frames,
                place,
                headers,
                link,
                ipv6::words_of(part, names),
            ),
        };
        sent.add(frames, place, port, len);
    }
    sent.settle(cx, frames, if HAD_LABEL && !F::IS_V6 { Shift::LabelRemoved } else { Shift::None });
}

/// The frames of a group that have been written.
#[derive(Default)]
struct Sent {
    lanes: Mask,
    /// A frame ends with its datagram, since what followed might tell who sent it.
    of_new_length: Mask,
    ports_and_lens: Column,
}

impl Sent {
    #[inline(always)]
    fn add<L: Lanes>(
        &mut self,
        frames: &Group<L>,
        (part, lanes): (Part<L>, Mask),
        port: Vector<L>,
        datagram_len: Vector<L>,
    ) {
        let len = datagram_len + ethernet::LEN as u32;
        self.lanes |= part.lanes(part.bits(lanes));
        self.of_new_length |= part.lanes(part.bits(lanes) & !len.equal(part.load(frames.lens())));
        part.store(&mut self.ports_and_lens, port << PORT_SHIFT | len);
    }

    /// The frames that were not written are for neighbours that are down.
    #[inline(always)]
    fn settle<L: Lanes>(&self, cx: &mut Context, frames: &mut Group<L>, shift: Shift) {
        let resized = if shift == Shift::None { self.of_new_length } else { self.lanes };
        frames.copy_to_batch(self.lanes, &self.ports_and_lens, &mut cx.verdicts.details);
        cx.verdicts.send_all(frames.in_batch(self.lanes), frames.in_batch(resized), shift);
        frames.lanes -= self.lanes;
        frames.drop(cx, frames.lanes, Reason::NeighborDown);
    }
}
