//! The ways in which frames leave their group before they are sent.

use wire::icmp;

use super::{
    context::Context,
    slow::{self, Exit},
};
use crate::{
    frames::{Frame, Group},
    ids::Upstream,
    reason::Reason,
    simd::{Column, Lanes, Mask},
};

impl<L: Lanes> Group<'_, L> {
    #[inline(always)]
    pub(super) fn drop(&mut self, cx: &mut Context, lanes: Mask, reason: Reason) {
        let lanes = lanes & self.lanes;
        if !lanes.is_empty() {
            self.lanes -= lanes;
            cx.count_drops(self.in_batch(lanes), reason);
        }
    }

    /// Drops the frames, and tells their senders.
    #[inline(always)]
    pub(super) fn reject(
        &mut self,
        cx: &mut Context,
        lanes: Mask,
        reason: Reason,
        error: icmp::Error,
    ) {
        for lane in lanes & self.lanes {
            slow::errors::send(cx, &self.frame(lane), error);
        }
        self.drop(cx, lanes, reason);
    }

    /// Drops frames that cannot show where they came from, and counts them against their port.
    #[inline(always)]
    pub(super) fn drop_forged(&mut self, cx: &mut Context, lanes: Mask, reason: Reason) {
        let mut rest = lanes & self.lanes;
        while let Some(first) = rest.lowest() {
            let count = self.next_port(&mut rest).map_or(0, |(_, same)| same.len());
            slow::blame(cx, &self.frame(first), None, reason, count);
        }
        self.drop(cx, lanes, reason);
    }

    /// The same for frames from known neighbours, which they count against.
    #[inline(always)]
    pub(super) fn drop_forged_by(
        &mut self,
        cx: &mut Context,
        lanes: Mask,
        reason: Reason,
        upstreams: &Column<Upstream>,
    ) {
        let mut rest = lanes & self.lanes;
        while let Some(first) = rest.lowest() {
            let neighbor = upstreams[first].neighbor();
            let same = upstreams.matching::<L>(
                rest,
                !Upstream::MAP_MASK,
                upstreams[first].0 & !Upstream::MAP_MASK,
            );
            rest -= same;
            slow::blame(cx, &self.frame(first), Some(neighbor), reason, same.len());
        }
        self.drop(cx, lanes, reason);
    }

    /// Takes each of `lanes` through a step of the slow path, which may give it its verdict.
    #[inline(always)]
    pub(super) fn slow_path(
        &mut self,
        cx: &mut Context,
        lanes: Mask,
        step: impl FnMut(&mut Context, usize, &mut Frame) -> Result<(), Exit>,
    ) {
        if !(lanes & self.lanes).is_empty() {
            let left = self.step_through(cx, lanes & self.lanes, step);
            self.lanes -= left;
        }
    }

    /// Returns the lanes that have left.
    #[inline(never)]
    fn step_through(
        &mut self,
        cx: &mut Context,
        lanes: Mask,
        mut step: impl FnMut(&mut Context, usize, &mut Frame) -> Result<(), Exit>,
    ) -> Mask {
        let mut left = Mask::NONE;
        for lane in lanes {
            let frame = &mut self.frame(lane);
            if let Err(exit) = step(cx, lane, frame) {
                slow::settle(cx, frame, exit);
                left |= Mask::of(lane);
            }
        }
        left
    }
}
