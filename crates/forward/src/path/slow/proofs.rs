//! The messages of proofs, and traffic on paths that are not healthy.

use wire::{
    ip::Outline,
    ipv4,
    transport::{SYN, TCP_FLAGS},
};

use super::exit::Exit;
use crate::{
    clock::Clock,
    frames::Frame,
    ids::{Hip, OriginId, SenderId},
    path::context::Context,
    reason::Reason,
    reports::{Report, Subject},
    settings::HOLD_TIME,
    tables::{drt::ClientFlow, paths::Path},
};

/// Hands a proof or keep-alive that has reached its egress, on `hip`, to the control plane.
pub fn take_proof(cx: &Context, hip: Hip, subject: Subject) -> Exit {
    let is_within_rate =
        cx.tables.hrt.paths.allows_message(hip, cx.tables.hash_of(subject), cx.clock);
    if is_within_rate { Exit::Kernel } else { Reason::KernelRate.into() }
}

/// Hands a challenge that has reached its ingress to the control plane.
pub fn take_challenge(cx: &Context, frame: &Frame) -> Exit {
    let Some((sender, _)) = frame.station().and_then(|station| cx.neighbors.at(station.halves()))
    else {
        return Reason::UnknownNeighbor.into();
    };
    let is_within_rate = cx.tables.control_budgets[sender.index()].challenges.allows(cx.clock);
    if is_within_rate { Exit::Kernel } else { Reason::KernelRate.into() }
}

/// Returns the sender that a HIP stands for, and the subject's origin ID as that sender has it.
pub fn identify(cx: &Context, hip: Hip, subject: Subject) -> Result<(SenderId, OriginId), Exit> {
    let paths = &cx.tables.hrt.paths;
    if !cx.tables.requires_proofs() {
        paths.set(hip, Path::own(hip));
    }
    let path = paths.get(hip);
    if !path.needs_no_report
        && !cx.arrival.is_held
        && cx.counters.reports.push(Report::Datagram { hip, subject }).is_ok()
    {
        paths.mark_reported(hip, path);
    }
    let sender =
        path.sender.filter(|_| path.admits).ok_or_else(|| hold(cx, hip.0, Reason::Unproven))?;
    Ok((sender, OriginId(subject.origin.wrapping_sub(path.offset) & cx.tables.interval.mask)))
}

/// A segment from the middle of a connection would draw a reset if it came under a new alias.
pub fn check_new_alias(cx: &Context, frame: &mut Frame, hip: Hip) -> Result<(), Exit> {
    if !cx.tables.hrt.paths.get(hip).is_tentative {
        return Ok(());
    }
    let datagram = &*frame.datagram();
    let outline = Outline::of(datagram).map_err(Reason::from)?;
    let flags = outline.payload(datagram).get(TCP_FLAGS).filter(|_| outline.offset == 0);
    if outline.protocol == ipv4::TCP && flags.is_some_and(|flags| flags & SYN == 0) {
        return Err(hold(cx, hip.0, Reason::Unproven));
    }
    Ok(())
}

/// Returns the names under which an answer goes back, for an entry that was `last` used on that HIP, at `stamp`.
pub fn way_back(
    cx: &Context,
    flow: ClientFlow,
    last: Hip,
    stamp: u32,
) -> Result<(Hip, OriginId), Exit> {
    let (tables, clock) = (cx.tables, cx.clock);
    if !tables.is_answered(flow.sender, stamp, clock) {
        return Err(Reason::NoDrtEntry.into());
    }
    if let Some(names) = tables.way_back(flow, last) {
        return Ok(names);
    }
    let primary = tables.senders.primary(flow.sender).ok_or(Reason::NoWayBack)?;
    if tables.senders.needs_report(primary) {
        let origin = tables.senders.translate(flow.origin.0, flow.sender, primary);
        let subject = Subject { origin, server: cx.plane.family.address(flow.destination) };
        // If it finds no room, the keep-alives must find the way by themselves.
        let _ = cx.counters.reports.push(Report::Answer { sender: primary, subject });
    }
    // While it was held, its entry could be freed, and the alias go to another host. The extra second is for rounding.
    let later = Clock { now: clock.now.saturating_add(HOLD_TIME + 1), ..clock };
    if !clock.has_rested(stamp) && later.has_rested(stamp) {
        return Err(Reason::NoWayBack.into());
    }
    Err(hold(cx, primary.0, Reason::NoWayBack))
}

/// Holds a frame until a proof comes for the HIP or sender that has `number`, or drops one that has waited enough.
fn hold(cx: &Context, number: u32, reason: Reason) -> Exit {
    if cx.arrival.last_try { reason.into() } else { Exit::AwaitProof(number) }
}
