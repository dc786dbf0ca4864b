//! The packet path. A batch is parsed and sorted by role into dense groups, and each role is one short function.
//!
//! | read | for |
//! | --- | --- |
//! | `sort` | what is checked of every frame, and which role it then has |
//! | `roles` | relay, ingress and egress, each in both directions |
//! | `stages` | the vector steps that those are made of |
//! | `slow` | what is rare, as plain code for one frame: new entries, ICMP, fragments and the router's own traffic |
//! | `batches` | the columns that `sort` hands to a role |
//! | `headers` | from bytes to columns and back |
//!
//! A stage takes the frames that fail it out of their group, with a verdict. No frame is changed until every check has
//! passed, so one that is handed off or held can simply be run again.

mod batches;
mod context;
mod exits;
mod headers;
mod roles;
mod slow;
mod sort;
mod stages;

use std::sync::atomic::Ordering::Acquire;

use lockfree::Guard;

use self::context::Context;
pub use self::{
    batches::Storage,
    context::{Arrival, Workspace},
};
use crate::{
    family::Family,
    frames::{Frames, Group},
    ids::PortId,
    reason::Reason,
    settings::Faces,
    simd::{Job, Lanes, Mask},
    tables::Tables,
};

/// Leaves a verdict on each frame in `workspace`.
#[inline]
pub fn run(
    tables: &Tables,
    (workspace, storage): (&mut Workspace, &mut Storage),
    arrival: Arrival,
    frames: &mut Frames,
    guard: &Guard,
    emit: &mut dyn FnMut(PortId, &[u8]),
) {
    let mut cx = Context::new(tables, workspace, arrival, frames.all(), guard, emit);
    if tables.is_rekeying.load(Acquire) {
        return cx.count_drops(frames.all(), Reason::Rekeying);
    }
    tables.kernels.run(Batch { cx: &mut cx, frames, storage });
}

struct Batch<'a, 'b, 'c> {
    cx: &'a mut Context<'b>,
    frames: &'a mut Frames<'c>,
    storage: &'a mut Storage,
}

impl Job for Batch<'_, '_, '_> {
    /// Frames are parsed together if they are of one family, and their ports are alike. Most batches take one turn.
    #[inline(always)]
    fn run<L: Lanes>(self) {
        let Self { cx, frames, storage } = self;
        let is_from_trunk = frames.has_own_ports();
        let mut frames = frames.group::<L>(cx.arrival.port);
        while let Some(first) = frames.lanes.lowest() {
            let (port, family) = (cx.port(frames.port(first)), frames.family(first));
            let lanes = match is_from_trunk {
                true => on_alike_ports(cx, &frames, port.first_alike),
                false => frames.lanes,
            };
            cx.plane = &cx.tables.planes[family as usize];
            let Some((group, ())) = frames.take(lanes, &(), &mut storage.of_one_kind) else {
                break;
            };
            let other_family = match (port.faces, family) {
                (Faces::Routers, Family::V4) => {
                    sort::from_routers(cx, group, port, &mut storage.ipv4_from_routers)
                }
                (Faces::Routers, Family::V6) => {
                    sort::from_routers(cx, group, port, &mut storage.ipv6_from_routers)
                }
                (_, Family::V4) => sort::from_hosts(cx, group, port, &mut storage.ipv4_from_hosts),
                (_, Family::V6) => sort::from_hosts(cx, group, port, &mut storage.ipv6_from_hosts),
            };
            frames.lanes |= other_family;
        }
        cx.verdicts.finish::<L>();
    }
}

#[inline(always)]
fn on_alike_ports<L: Lanes>(cx: &Context, frames: &Group<L>, first_alike: PortId) -> Mask {
    let (mut rest, mut alike) = (frames.lanes, Mask::NONE);
    while let Some((port, lanes)) = frames.next_port(&mut rest) {
        if cx.port(port).first_alike == first_alike {
            alike |= lanes;
        }
    }
    alike
}
