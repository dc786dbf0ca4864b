//! Where the domain meets ordinary IP.

use super::provenance;
use crate::{
    fib::{Matches, kind},
    frames::Group,
    ids::OriginId,
    path::{batches::FromHosts, context::Context, headers::Flags, slow},
    reason::Reason,
    settings::Faces,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, outlined},
};

/// The source is neither local-scope nor one of the domain's own: its route is by a gateway, or the default, or there
/// is none.
#[inline(always)]
pub fn check_outside_sources<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    sources: &Addresses<F>,
) {
    outlined!(L, {
        let mut routes = Matches::default();
        cx.tables.fib.look_up::<L, F>(frames.lanes, sources, &mut routes, cx.guard);
        let actions = &routes.actions;
        let mut outside = actions.of_kind::<L>(frames.lanes, kind::GATEWAY | kind::DEFAULT)
            | actions.without_route::<L>(frames.lanes);
        if let Some(loopbacks) = cx.plane.loopbacks {
            outside -= sources.within::<L>(outside, loopbacks);
        }
        // Whoever was bound to another gateway's upstream address would get all that leaves there.
        for port in cx.policy.ports.iter().filter(|port| port.faces != Faces::Linux) {
            for &subnet in &port.subnets[F::FAMILY as usize] {
                let inside = sources.within::<L>(outside, subnet);
                outside -= inside - frames.ports().matching::<L>(inside, !0, port.id.0.into());
            }
        }
        frames.drop_forged(cx, frames.lanes - outside, Reason::SpoofedSource);
    })
}

/// Gives the origin IDs of outside hosts that write to our servers, and returns those hosts' addresses.
///
/// An error about an answer goes under the origin ID of the host that it quotes, and makes no state.
#[inline(always)]
pub fn admit_outside_hosts<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    batch: &FromHosts<F>,
    origins: &mut Column<OriginId>,
) -> Addresses<F> {
    outlined!(L, {
        let (mut hosts, mut errors) = (batch.headers.source, Mask::NONE);
        for lane in batch.headers.needs_slow_path::<L>(frames.lanes) {
            if let Some(quoted) = slow::payload::quoted_destination(frames.frame(lane).datagram()) {
                hosts.put(lane, quoted);
                errors |= Mask::of(lane);
            }
        }
        frames.lanes -= errors;
        *origins = provenance::check_bindings(cx, frames, &hosts, &batch.stations);
        frames.lanes |= errors;
        frames.slow_path(cx, errors, |cx, lane, frame| {
            origins[lane] = slow::hosts::outside_origin(cx, hosts.get(lane), frame.port)?;
            Ok(())
        });
        hosts
    })
}

/// What came in by a gateway never leaves by one. The edges reset the TTL, so it could circle for ever.
#[inline(always)]
pub fn keep_inside<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    flags: &Column<Flags>,
    routes: &Matches,
) {
    let leaving = routes.actions.of_kind::<L>(frames.lanes, kind::GATEWAY);
    frames.drop(cx, flags.by_gateway::<L>(leaving), Reason::GatewayLoop);
}
