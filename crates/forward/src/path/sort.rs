//! Parses frames of one family, checks where they came from, and sorts them by role.
//!
//! Both functions return the frames that are of the other family, as lanes of the batch.

use super::{
    batches::{FromHosts, FromRouters, Sorting},
    context::Context,
    headers::{Headers, Parsed, parse},
    roles::{egress, ingress, relay},
    slow,
    stages::{gateway, provenance, routing},
};
use crate::{
    fib::kind,
    frames::Group,
    ids::OriginId,
    ports::Port,
    reason::Reason,
    settings::Faces,
    simd::{IpVersion, Lanes, Mask, outlined},
};

#[inline(always)]
pub fn from_routers<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    mut frames: Group<L>,
    port: &Port,
    Sorting { parsed, batch, room }: &mut Sorting<FromRouters<F>>,
) -> Mask {
    outlined!(L, {
        parse::<L, F, true>(cx, &frames, port, &mut batch.headers, parsed);
        batch.flags = parsed.flags;
        let other_family = keep_sound(cx, &mut frames, parsed, &batch.headers);
        let answers = batch.flags.reverse::<L>(frames.lanes);
        let forward = frames.lanes - answers;
        let (fib, destinations) = (&cx.tables.fib, &batch.headers.destination);
        let pending = fib.begin::<L, F>(forward, destinations, &mut batch.routes, cx.guard);
        provenance::check_labels(
            cx,
            &mut frames,
            parsed,
            answers,
            &mut batch.upstreams,
            &mut batch.origins,
        );
        fib.finish::<L, F>(pending, destinations, &mut batch.routes, cx.guard);
        routing::require_routes(cx, &mut frames, forward, &batch.routes);
        routing::apply_tfr(cx, &mut frames, forward, batch);
        let arriving = batch.routes.actions.of_kind::<L>(forward, kind::ATTACHED);

        let coming_home =
            routing::retrace(cx, &mut frames, answers, &batch.headers, &mut batch.upstreams);

        if let Some(group) = frames.take(forward - arriving, batch, room) {
            outlined!(L, { relay::forward(cx, group) });
        }
        if let Some(group) = frames.take(arriving, batch, room) {
            outlined!(L, { egress::forward(cx, group) });
        }
        if let Some(group) = frames.take(answers - coming_home, batch, room) {
            outlined!(L, { relay::reverse(cx, group) });
        }
        if let Some(group) = frames.take(coming_home, batch, room) {
            outlined!(L, { ingress::reverse(cx, group) });
        }
        other_family
    })
}

#[inline(always)]
pub fn from_hosts<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    mut frames: Group<L>,
    port: &Port,
    Sorting { parsed, batch, room }: &mut Sorting<FromHosts<F>>,
) -> Mask {
    outlined!(L, {
        parse::<L, F, false>(cx, &frames, port, &mut batch.headers, parsed);
        let other_family = keep_sound(cx, &mut frames, parsed, &batch.headers);
        batch.stations = parsed.stations;
        let (sources, destinations) = (&batch.headers.source, &batch.headers.destination);
        let answers = routing::for_aliases::<L, F>(cx, frames.lanes, destinations);
        let (fib, forward) = (&cx.tables.fib, frames.lanes - answers);
        let pending = fib.begin::<L, F>(forward, destinations, &mut batch.routes, cx.guard);
        if port.faces == Faces::Gateway {
            gateway::check_outside_sources(cx, &mut frames, sources);
            // An outside host needs an origin ID only to ask, so the ingress looks for its binding.
            batch.origins.fill(OriginId(0));
        } else {
            batch.origins = provenance::check_hosts(cx, &mut frames, sources, &batch.stations);
        }
        cx.trace(frames.lanes, |found| found.has_genuine_source = true);

        let blocks = cx.plane.blocks.get(cx.guard);
        let blocked =
            blocks.of_stations::<L, F>(frames.lanes - answers, &batch.stations, destinations);
        frames.drop(cx, blocked, Reason::Blocked);

        fib.finish::<L, F>(pending, destinations, &mut batch.routes, cx.guard);
        let own = batch.routes.actions.of_kind::<L>(forward, kind::OWN);
        frames.slow_path(cx, own, |cx, lane, frame| {
            if batch.origins[lane] == OriginId::UNBOUND {
                slow::hosts::bind(cx, sources.get(lane), batch.stations.get(lane))?;
            }
            Err(slow::local::give_to_kernel(cx, frame))
        });
        routing::require_routes(cx, &mut frames, forward, &batch.routes);

        if let Some(group) = frames.take(answers, batch, room) {
            outlined!(L, { egress::reverse(cx, group) });
        }
        if let Some(group) = frames.take(forward, batch, room) {
            outlined!(L, { ingress::forward(cx, group, port.faces) });
        }
        other_family
    })
}

/// Takes out all frames but sound datagrams. Returns those that are of the other family, as lanes of the batch.
#[inline(always)]
fn keep_sound<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    parsed: &Parsed,
    headers: &Headers<F>,
) -> Mask {
    frames.lanes -= parsed.other_family;
    frames.slow_path(cx, frames.lanes - parsed.sound, |cx, _, frame| {
        Err(slow::local::receive(cx, frame))
    });
    cx.trace(frames.lanes, |found| {
        found.addresses = Some([headers.source.ip(0), headers.destination.ip(0)])
    });
    frames.in_batch(parsed.other_family)
}
