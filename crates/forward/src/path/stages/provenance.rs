//! No source can be forged, because each router checks the hop before it.

use super::off_link;
use crate::{
    frames::Group,
    ids::{OriginId, Upstream},
    path::{context::Context, headers::Parsed, slow},
    reason::Reason,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, parts},
    stations::Stations,
};

/// The sender is a neighbour on this port, and the HIP and origin ID lie in the right interval: ours going forward, and
/// the sender's in `answers`. Gives each sender with its HIP, and each origin ID, as offsets into our own interval.
#[inline(always)]
pub fn check_labels<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    parsed: &Parsed,
    answers: Mask,
    upstreams: &mut Column<Upstream>,
    origins: &mut Column<OriginId>,
) {
    // Most links have one neighbour.
    let only = parsed.stations.only::<L>(frames.lanes).and_then(|it| cx.neighbors.at(it.halves()));
    let (ours, mut known, mut inside) = (cx.tables.interval, Mask::NONE, Mask::NONE);
    for part in parts::<L>(frames.lanes) {
        let (are_neighbors, neighbor, swap_key) = match only {
            Some((neighbor, key)) => {
                (part.bits(Mask::ALL), u32::from(neighbor.0).into(), key.into())
            }
            None => cx.neighbors.at_each(part, &parsed.stations),
        };
        known |= part.lanes(are_neighbors);
        let key = part.select(answers, swap_key, ours.start);
        let (hip, origin) = (part.load(&parsed.hips), part.load(&parsed.origins));
        inside |= part.lanes(((hip ^ key | origin ^ key) & !ours.mask).equal(0));
        // This is the inverse of the swap.
        let [hip, origin] = [(hip - key) & ours.mask, (origin - key) & ours.mask];
        part.store(upstreams, neighbor << Upstream::MAP_BITS | hip);
        part.store(origins, origin);
    }
    frames.drop_forged(cx, frames.lanes - known, Reason::UnknownNeighbor);
    frames.drop_forged_by(cx, frames.lanes - inside, Reason::OutsideInterval, upstreams);
    cx.trace(frames.lanes, |found| found.neighbor = Some(upstreams[0].neighbor()));
}

/// The source lies in a subnet of its port or behind its sender, and is bound to its station or free to be. Returns the origin IDs.
#[inline(always)]
pub fn check_hosts<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    sources: &Addresses<F>,
    stations: &Stations,
) -> Column<OriginId> {
    let (mut rest, mut on_link) = (frames.lanes, Mask::NONE);
    while let Some((port, lanes)) = frames.next_port(&mut rest) {
        for &subnet in &cx.port(port).subnets[F::FAMILY as usize] {
            on_link |= sources.within::<L>(lanes - on_link, subnet);
        }
    }
    off_link::check_sources(cx, frames, frames.lanes - on_link, (sources, stations));
    check_bindings(cx, frames, sources, stations)
}

/// The same for sources that may be on their port's link or beyond it.
#[inline(always)]
pub fn check_bindings<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    sources: &Addresses<F>,
    stations: &Stations,
) -> Column<OriginId> {
    let bindings = cx.plane.bindings.of_addresses::<L, F>(frames.lanes, sources);
    let holders = &bindings.stations;
    let mut genuine = holders.standing_for::<L>(bindings.lanes, stations);
    genuine |= bindings.off_link;
    let taken = bindings.stamps.at_least::<L>(bindings.lanes - genuine, cx.clock.oldest_live());
    if let Some(lane) = taken.lowest()
        && cx.port(frames.port(lane)).conflicts.allows(cx.clock)
    {
        slow::hosts::report_conflict(cx, sources.get(lane), holders.get(lane), stations.get(lane));
    }
    frames.drop_forged(cx, taken, Reason::SpoofedSource);

    let current = bindings.stamps.at_least::<L>(genuine, cx.clock.now);
    let mut origins = bindings.origins;
    frames.slow_path(cx, frames.lanes - current, |cx, lane, _| {
        let origin = slow::hosts::claim(cx, sources.get(lane), stations.get(lane))?;
        origins[lane] = origin.unwrap_or(OriginId::UNBOUND);
        Ok(())
    });
    origins
}
