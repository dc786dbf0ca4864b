//! The HRT records where each HIP came from, so that answers can go back.

use crate::{
    fib::Action,
    frames::Group,
    ids::{Hip, NeighborId, Upstream},
    path::{context::Context, slow},
    reason::Reason,
    simd::{Column, Lanes, Mask},
};

/// Finds or makes each entry, and returns its HIP. It notes the `next_hops`, which may then answer.
#[inline(always)]
pub fn record<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    upstreams: &Column<Upstream>,
    next_hops: &Column<Action>,
) -> Column<Hip> {
    let (current, mut hips) =
        cx.tables.hrt.find_current::<L>(frames.lanes, upstreams, Some(next_hops), cx.clock);
    frames.slow_path(cx, frames.lanes - current, |cx, lane, _| {
        hips[lane] = slow::entries::enter_in_hrt(cx, upstreams[lane], Some(next_hops[lane]))?;
        Ok(())
    });
    let interval = cx.tables.interval;
    cx.trace(frames.lanes, |found| found.hip = Some(interval.address(hips[0].0)));
    hips
}

/// Notes where our own hosts' datagrams go. No quota applies to that.
#[inline(always)]
pub fn record_own<L: Lanes>(cx: &Context, lanes: Mask, next_hops: &Column<Action>) {
    let hrt = &cx.tables.hrt;
    for lane in lanes - hrt.own_hip_has_forwarded::<L>(lanes, next_hops) {
        hrt.forward_to(hrt.own_hip, next_hops[lane].neighbor());
    }
}

/// Returns the upstream of each answer's HIP, and the lanes whose HIP is our own.
#[inline(always)]
pub fn follow<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    hips: &Column<Hip>,
) -> (Column<Upstream>, Mask) {
    let (live, upstreams) = cx.tables.hrt.upstreams::<L>(frames.lanes, hips, cx.clock);
    frames.drop(cx, frames.lanes - live, Reason::NoHrtEntry);
    let coming_home = coming_home::<L>(cx, live, &upstreams);
    (upstreams, coming_home)
}

/// Returns the answers whose upstream is this router itself.
#[inline(always)]
pub fn coming_home<L: Lanes>(
    cx: &mut Context,
    answers: Mask,
    upstreams: &Column<Upstream>,
) -> Mask {
    let (interval, first) = (cx.tables.interval, upstreams[0]);
    cx.trace(answers, |found| {
        found.way_back = Some((first.neighbor(), interval.address(first.map().0)))
    });
    upstreams.matching::<L>(
        answers,
        !Upstream::MAP_MASK,
        Upstream::new(NeighborId::LOCAL, Hip(0)).0,
    )
}
