//! Carries out an [`Exit`], and keeps count of who sends forgeries.

use std::sync::atomic::Ordering::Relaxed;

use wire::{arp, ethernet, icmp, ip::Outline};

use super::{errors, exit::Exit};
use crate::{
    counters::Failed, family::Family, frames::Frame, ids::NeighborId, path::context::Context,
    reason::Reason, reports::Example, shortage::Shortage, simd::Mask,
};

#[inline(never)]
pub fn settle(cx: &mut Context, frame: &Frame, exit: Exit) {
    let lane = frame.lane_in_batch;
    match exit {
        Exit::Drop(reason) => {
            if reason.is_about_provenance() {
                blame(cx, frame, None, reason, 1);
            }
            cx.count_drops(Mask::of(lane), reason);
        }
        Exit::NoRoom(Shortage { reason, limit }) => {
            if reason.is_for_lack_of_room() {
                cx.shard.sweep_soon(cx.clock);
            }
            cx.counters.refusals[limit as usize].fetch_add(1, Relaxed);
            cx.trace(Mask::of(lane), |found| found.limit = Some(limit));
            errors::send(cx, frame, icmp::Error::HostUnreachable);
            cx.count_drops(Mask::of(lane), reason);
        }
        Exit::Unresolved => {
            errors::send(cx, frame, icmp::Error::HostUnreachable);
            cx.count_drops(Mask::of(lane), Reason::Unresolved);
        }
        Exit::HandOff(shard) => cx.verdicts.hand_off(lane, shard),
        Exit::Untag => cx.verdicts.hand_back_tagged(lane, cx.shard.id),
        Exit::Kernel => cx.verdicts.give_to_kernel(lane),
        Exit::AwaitMac(number) => cx.verdicts.hold(lane, number, false),
        Exit::AwaitProof(number) => cx.verdicts.hold(lane, number, true),
        Exit::Send(port, len) => cx.verdicts.send_one(lane, port, len),
    }
}

/// Counts datagrams like `frame` that could not show where they came from, under their neighbour or else their port.
#[inline(never)]
pub fn blame(cx: &Context, frame: &Frame, sender: Option<NeighborId>, reason: Reason, count: u64) {
    let failed = &cx.counters.failures[Failed::place(frame.port, sender)];
    failed.add(count, cx.clock.now, || example(frame, reason));
}

fn example(frame: &Frame, reason: Reason) -> Option<Example> {
    let (link, rest) = wire::view::<ethernet::Header>(frame.bytes())?;
    let [source, destination] = match link.ether_type.get() {
        ethernet::ARP => {
            let message = arp::Message::in_frame(frame.bytes())?;
            [message.sender, message.target].map(|address| Family::V4.address(address.get().into()))
        }
        _ => Outline::of(rest).ok().map(|outline| [outline.source, outline.destination])?,
    };
    Some(Example { reason, port: frame.port, mac: link.source, source, destination, age: 0 })
}
