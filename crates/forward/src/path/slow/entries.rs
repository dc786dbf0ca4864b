//! Makes and refreshes the entries of the HRT and the DRT.

use super::{exit::Exit, payload, proofs};
use crate::{
    fib::Action,
    frames::Frame,
    ids::{Hip, NeighborId, Upstream},
    path::context::Context,
    reason::Reason,
    tables::{
        drt::{ClientFlow, Way},
        reach::Reach,
    },
};

/// Returns the entry's HIP. Without a `next_hop`, the datagram ends here.
pub fn enter_in_hrt(
    cx: &mut Context,
    upstream: Upstream,
    next_hop: Option<Action>,
) -> Result<Hip, Exit> {
    let hrt = &cx.tables.hrt;
    let reach = Reach(next_hop.map_or(0, Action::distance));
    let hip = match hrt.find(upstream, cx.clock) {
        Some(hip) => hip,
        None => {
            if next_hop.is_none() {
                cx.plane.drt.check_room(&cx.policy.of(cx.plane.family).drt, upstream.neighbor())?;
            }
            hrt.insert(&mut cx.shard.hrt, upstream, reach, cx.clock)?
        }
    };
    if let Some(next_hop) = next_hop {
        hrt.extend(hip, upstream.neighbor(), reach)?;
        hrt.forward_to(hip, next_hop.neighbor());
    }
    Ok(hip)
}

/// Returns the low bits of the alias, for a datagram that came from `neighbor` and has `hip` here.
pub fn enter_in_drt(
    cx: &mut Context,
    frame: &mut Frame,
    flow: ClientFlow,
    (neighbor, hip): (NeighborId, Hip),
    is_by_gateway: bool,
) -> Result<u32, Exit> {
    let (tables, drt) = (cx.tables, &cx.plane.drt);
    // Anyone outside can send an error in a host's name, so that makes and refreshes nothing.
    if is_by_gateway && payload::quoted_destination(frame.datagram()).is_some() {
        let entry = drt.peek(flow, &tables.senders);
        let entry = entry.filter(|it| tables.is_answered(it.flow.sender, it.stamp, cx.clock));
        return Ok(entry.ok_or(Reason::NoDrtEntry)?.alias);
    }
    if let Some(alias) = drt.refresh(flow, hip, &tables.senders, cx.clock) {
        return Ok(alias);
    }
    proofs::check_new_alias(cx, frame, hip)?;
    let way = Way { neighbor, hip, rank: tables.hrt.rank(hip) };
    let slab = &mut cx.shard.drt[cx.plane.family as usize];
    Ok(drt.insert(
        (slab, &cx.policy.of(cx.plane.family).drt),
        flow,
        way,
        &tables.senders,
        cx.clock,
    )?)
}
