//! Where a datagram goes: forward by the FIB and TFR, and in reverse by the HRT.

use wire::icmp;

use super::hrt;
use crate::{
    family::Subnet,
    fib::{BLACKHOLE, Matches, kind},
    frames::Group,
    ids::Upstream,
    path::{batches::FromRouters, context::Context, headers::Headers},
    reason::Reason,
    reports::TfrDrop,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, parts},
};

#[inline(always)]
pub fn require_routes<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    lanes: Mask,
    routes: &Matches,
) {
    let (lanes, actions) = (lanes & frames.lanes, &routes.actions);
    let routed = actions.of_kind::<L>(lanes, kind::VIA | kind::MULTIPATH | kind::ATTACHED);
    if routed != lanes {
        let never_routed = actions.of_kind::<L>(lanes, kind::MARTIAN | kind::SCOPE);
        frames.drop(cx, actions.with::<L>(never_routed, BLACKHOLE.into()), Reason::Blackhole);
        frames.drop(cx, never_routed, Reason::Martian);
        frames.reject(cx, lanes - routed, Reason::NoRoute, icmp::Error::NoRoute);
    }
    cx.trace(routed, |found| found.route = Some(actions[0]));
}

/// The TTL-based FIB rule: a datagram may only move strictly closer, in AS hops and then router hops.
///
/// Refusals are silent: in a loop that routes will soon repair, an error would only end connections.
#[inline(always)]
pub fn apply_tfr<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    lanes: Mask,
    batch: &FromRouters<F>,
) {
    let lanes = lanes & frames.lanes;
    let (mut distances, mut closer) = (Column::<u32>::default(), Mask::NONE);
    for part in parts::<L>(lanes) {
        let carried = batch.flags.as_hops(part) << 8 | batch.headers.ttl(part);
        closer |= part.lanes(carried.greater(batch.routes.actions.distance(part)));
        part.store(&mut distances, carried);
    }
    cx.trace(lanes, |found| found.carried = Some(distances[0] as u16));
    if let Some(lane) = (lanes - closer).lowest() {
        cx.counters.last_tfr.set(TfrDrop {
            destination: batch.headers.destination.ip(lane),
            neighbor: batch.upstreams[lane].neighbor(),
            carried: distances[lane] as u16,
        });
        frames.drop(cx, lanes - closer, Reason::Tfr);
    }
}

/// An answer is accepted only from a neighbour that its HRT entry has forwarded to.
///
/// For `answers`, `upstreams` has that neighbour and our HIP before, and the entry's upstream after. Returns those
/// whose HIP is our own.
#[inline(always)]
pub fn retrace<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    answers: Mask,
    headers: &Headers<F>,
    upstreams: &mut Column<Upstream>,
) -> Mask {
    if answers.is_empty() {
        return answers;
    }
    frames.drop(cx, headers.source.within::<L>(answers, cx.plane.scope), Reason::Martian);
    let found = cx.tables.hrt.ways_back::<L>(answers & frames.lanes, upstreams, cx.clock);
    frames.drop(cx, answers - found.live, Reason::NoHrtEntry);
    frames.drop_forged_by(cx, answers - found.expected, Reason::WrongNeighbor, upstreams);
    let answers = answers & frames.lanes;
    for part in parts::<L>(answers) {
        part.update(upstreams, answers, part.load(&found.upstreams));
    }
    hrt::coming_home::<L>(cx, answers, upstreams)
}

/// Returns the lanes that are for the scope, and not for the router itself. They need no route.
#[inline(always)]
pub fn for_aliases<L: Lanes, F: IpVersion>(
    cx: &Context,
    lanes: Mask,
    destinations: &Addresses<F>,
) -> Mask {
    let mut in_scope = destinations.within::<L>(lanes, cx.plane.scope);
    for &own in &cx.policy.of(F::FAMILY).addresses_in_scope {
        in_scope -= destinations.within::<L>(in_scope, Subnet::only(own));
    }
    in_scope
}
