//! What blocks and the search for abusers ask of the packet path.

use crate::{
    fib::{Action, Flows},
    frames::Group,
    path::{context::Context, headers::Headers},
    reason::Reason,
    reports::Sample,
    simd::{Addresses, Column, IpVersion, Lanes, Mask},
};

/// Applies the blocks that go by HIP. Some hold only for one of several `next_hops`.
#[inline(always)]
pub fn apply_blocks<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    flows: Flows<F>,
    next_hops: Option<&Column<Action>>,
) {
    let blocked = cx.plane.blocks.get(cx.guard).of_flows::<L, F>(frames.lanes, flows, next_hops);
    frames.drop(cx, blocked, Reason::Blocked);
}

#[inline(always)]
pub fn sample<F: IpVersion>(
    cx: &mut Context,
    lanes: Mask,
    headers: &Headers<F>,
    flows: Flows<F>,
    aliases: Option<&Addresses<F>>,
) {
    if !cx.shard.sampler.skips(lanes.len() as u32, cx.clock.now) {
        take_samples(cx, lanes, headers, flows, aliases);
    }
}

#[inline(never)]
fn take_samples<F: IpVersion>(
    cx: &mut Context,
    lanes: Mask,
    headers: &Headers<F>,
    flows: Flows<F>,
    aliases: Option<&Addresses<F>>,
) {
    for lane in lanes {
        let Some(packets) = cx.shard.sampler.next(cx.clock.now) else { continue };
        let sample = Sample {
            flow: cx.tables.flow(
                flows.upstreams[lane],
                flows.origins[lane],
                flows.destinations.ip(lane),
            ),
            alias: aliases.map(|aliases| aliases.ip(lane)),
            packets,
            bytes: u64::from(packets) * u64::from(headers.len_of(lane)),
        };
        // If nobody takes them, nobody wants them.
        let _ = cx.counters.samples.push(sample);
    }
}
