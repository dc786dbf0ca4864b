//! From one router to the next. Nothing here reads past the IP header.

use crate::{
    frames::Group,
    path::{
        batches::FromRouters,
        context::Context,
        headers::write::{self, Names},
        stages::{abuse, hrt},
    },
    reason::Reason,
    simd::{IpVersion, Lanes},
};

#[inline(always)]
pub fn forward<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    (mut frames, batch): (Group<L>, &FromRouters<F>),
) {
    let (frames, flows) = (&mut frames, batch.flows());
    let next_hops =
        &cx.tables.fib.next_hops::<L, F>(frames.lanes, &batch.routes, flows, cx.neighbors);
    abuse::apply_blocks(cx, frames, flows, Some(next_hops));
    let hips = &hrt::record(cx, frames, &batch.upstreams, next_hops);
    abuse::sample(cx, frames.lanes, &batch.headers, flows, None);
    let names = Names { flags: &batch.flags, hips, origins: &batch.origins };
    write::to_next_hops::<L, F, true>(cx, frames, &batch.headers, names, next_hops);
}

#[inline(always)]
pub fn reverse<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    (mut frames, batch): (Group<L>, &FromRouters<F>),
) {
    let FromRouters { headers, flags, upstreams, origins, .. } = batch;
    frames.drop(cx, headers.expired::<L>(frames.lanes), Reason::TtlExpired);
    write::to_previous_hops::<L, F, true>(
        cx,
        &mut frames,
        headers,
        Some(flags),
        (upstreams, origins),
    );
}
