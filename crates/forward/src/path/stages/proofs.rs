//! Where proofs meet traffic: a HIP becomes a sender, and an answer finds a way back to its sender.

use crate::{
    fib::Flows,
    frames::Group,
    ids::{Hip, OriginId},
    path::{context::Context, slow},
    reports::Subject,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, parts},
    tables::drt::batch::{Askers, Clients},
};

/// Turns each HIP and origin ID into a sender and that sender's origin ID. Returns the lanes for which that is all there
/// is to do: their HRT entry is `current`, and their path healthy.
#[inline(always)]
pub fn likely_clients<L: Lanes>(
    cx: &Context,
    lanes: Mask,
    (current, hips): (Mask, Column<Hip>),
    origins: &Column<OriginId>,
) -> (Clients, Mask) {
    let paths = cx.tables.hrt.paths.of_hips(lanes, &hips);
    let mut shifted = Column::default();
    for part in parts::<L>(lanes) {
        part.store(
            &mut shifted,
            (part.load(origins) - paths.offset(part)) & cx.tables.interval.mask,
        );
    }
    (Clients { senders: paths.senders, origins: shifted, hips }, paths.healthy::<L>(current))
}

/// Finds or makes the HRT entries of all but the `healthy` lanes, and corrects their `clients`. A datagram is held while
/// its HIP has no proof.
#[inline(always)]
pub fn identify_clients<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    healthy: Mask,
    flows: Flows<F>,
    clients: &mut Clients,
) {
    let interval = cx.tables.interval;
    frames.slow_path(cx, frames.lanes - healthy, |cx, lane, _| {
        let hip = slow::entries::enter_in_hrt(cx, flows.upstreams[lane], None)?;
        cx.trace(Mask::of(lane), |found| found.hip = Some(interval.address(hip.0)));
        let subject =
            Subject { origin: flows.origins[lane].0, server: flows.destinations.ip(lane) };
        clients.hips[lane] = hip;
        (clients.senders[lane], clients.origins[lane]) = slow::proofs::identify(cx, hip, subject)?;
        Ok(())
    });
    cx.trace(frames.lanes, |found| found.hip = Some(interval.address(clients.hips[0].0)));
}

/// Turns each answer's sender into a HIP and an origin ID: as a rule, those of its last datagram.
#[inline(always)]
pub fn choose_ways_back<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    Askers { clients, stamps, .. }: &Askers,
    servers: &Addresses<F>,
) -> (Column<Hip>, Column<OriginId>) {
    let paths = cx.tables.hrt.paths.of_hips(frames.lanes, &clients.hips);
    let (mut hips, mut origins) = (clients.hips, Column::<OriginId>::default());
    for part in parts::<L>(frames.lanes) {
        let origin = part.load(&clients.origins) + paths.offset(part);
        part.store(&mut origins, origin & cx.tables.interval.mask);
    }
    let live = stamps.at_least::<L>(frames.lanes, cx.clock.oldest_live());
    let usual = paths.senders.same_as::<L>(paths.answering::<L>(live), &clients.senders);
    frames.slow_path(cx, frames.lanes - usual, |cx, lane, _| {
        let flow = clients.flow(lane, servers.get(lane));
        (hips[lane], origins[lane]) =
            slow::proofs::way_back(cx, flow, clients.hips[lane], stamps[lane])?;
        Ok(())
    });
    cx.trace(frames.lanes, |found| found.asked = Some(servers.ip(0)));
    (hips, origins)
}
