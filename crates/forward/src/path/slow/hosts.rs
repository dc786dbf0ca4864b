//! Learns and refreshes bindings, and asks for the MACs of hosts.

use super::exit::Exit;
use crate::{
    clock::Clock,
    family::unscoped,
    fib::HostHop,
    ids::{OriginId, PortId, Station},
    path::context::Context,
    reason::Reason,
    reports::Conflict,
    settings::Faces,
    tables::bindings::{Binding, Claim},
};

/// Refreshes the station's binding, and returns its origin ID. Returns `None` if the station may yet learn the address.
pub fn claim(cx: &Context, address: u128, station: Station) -> Result<Option<OriginId>, Reason> {
    match cx.plane.bindings.claim(address, station, cx.clock) {
        Claim::Bound(origin) => Ok(Some(origin)),
        Claim::Free if cx.port(station.port()).may_learn(cx.plane.family, address, station) => {
            Ok(None)
        }
        Claim::Free => Err(Reason::SpoofedSource),
        Claim::Taken(holder) => {
            report_conflict(cx, address, holder, station);
            Err(Reason::SpoofedSource)
        }
    }
}

/// Has the control plane find out whether the address has moved.
#[inline(never)]
pub fn report_conflict(cx: &Context, address: u128, holder: Station, claimant: Station) {
    let family = cx.plane.family;
    if holder.port() == claimant.port()
        && cx.port(holder.port()).may_learn(family, address, claimant)
    {
        let conflict = Conflict {
            port: holder.port(),
            address: family.address(unscoped(address)),
            holder: holder.mac(),
            claimant: claimant.mac(),
        };
        // If there is no room, the claimant's next frame reports it.
        let _ = cx.counters.conflicts.push(conflict);
    }
}

pub fn bind(cx: &mut Context, address: u128, station: Station) -> Result<OriginId, Exit> {
    let is_on_link = cx.port(station.port()).is_on_link(cx.plane.family, address);
    let slab = &mut cx.shard.bindings[cx.plane.family as usize];
    Ok(cx.plane.bindings.learn(slab, (address, is_on_link), station, cx.clock)?)
}

/// Checks a source whose route, which has this `number`, goes via servers. The sender must be one of those. The frame
/// waits while some have yet to give their MACs.
pub fn check_routed_source(
    cx: &mut Context,
    number: u32,
    source: u128,
    sender: Station,
) -> Result<(), Exit> {
    let (family, clock) = (cx.plane.family, cx.clock);
    // A wide prefix may cover addresses that are the domain's own.
    if cx.plane.loopbacks.is_some_and(|block| block.contains(source))
        || cx
            .policy
            .ports
            .iter()
            .any(|it| it.faces == Faces::Routers && it.is_on_link(family, source))
    {
        return Err(Reason::SpoofedSource.into());
    }
    let on_port = cx.tables.fib.host_hops.of(number).filter(|hop| hop.port == sender.port());
    let mut unknown = None;
    for hop in on_port.clone() {
        match binding_of(cx, hop).filter(|it| clock.is_live(it.stamp)) {
            Some(binding) if binding.station.stands_for(sender) => {
                return match binding.stamp < heard_lately(clock) {
                    true => ask_for_mac(cx, hop, true),
                    false => Ok(()),
                };
            }
            Some(_) => {}
            None => unknown = Some(hop),
        }
    }
    // One of them may have a new MAC, and have said nothing of it.
    for hop in on_port {
        if binding_of(cx, hop).is_none_or(|it| it.stamp < clock.now) {
            ask_for_mac(cx, hop, true)?;
        }
    }
    match unknown
        .filter(|hop| !cx.arrival.last_try && cx.port(hop.port).learns(hop.family, hop.address))
    {
        Some(hop) => Err(Exit::AwaitMac(hop.address as u32)),
        None => Err(Reason::SpoofedSource.into()),
    }
}

/// Returns the oldest stamp of a host that need not be asked for its MAC. One that only listens is asked twice a minute,
/// as Linux would ask it. So its binding lives on, and a move that nobody announces is noticed.
#[inline(always)]
pub fn heard_lately(clock: Clock) -> u32 {
    clock.now.saturating_sub((clock.idle_time / 2).min(30))
}

/// Returns the origin ID of a host that is bound behind `port`, and leaves its binding as it is.
pub fn outside_origin(cx: &Context, address: u128, port: PortId) -> Result<OriginId, Reason> {
    let oldest = cx.tables.oldest_answered_binding(cx.clock);
    let binding = cx.plane.bindings.peek(address);
    let binding = binding.filter(|it| it.station.port() == port && it.stamp >= oldest);
    Ok(binding.ok_or(Reason::NoBinding)?.origin)
}

pub fn binding_of(cx: &Context, hop: HostHop) -> Option<Binding> {
    cx.tables.planes[hop.family as usize].bindings.peek(hop.address)
}

/// Finds the station of one next hop, of either family. A frame that `has_another` station does not wait for this one.
pub fn station_of(
    cx: &mut Context,
    hop: HostHop,
    has_another: bool,
) -> Result<Option<Station>, Exit> {
    let live = binding_of(cx, hop).filter(|it| cx.clock.is_live(it.stamp));
    if live.is_none_or(|it| it.stamp < heard_lately(cx.clock)) {
        ask_for_mac(cx, hop, live.is_some() || has_another)?;
    }
    Ok(live.map(|it| it.station))
}

/// Asks a silent host for its MAC. The frame goes on if the host's binding `is_live`, and else waits.
pub fn ask_for_mac(cx: &mut Context, host: HostHop, is_live: bool) -> Result<(), Exit> {
    let (port, HostHop { address, family, .. }) = (cx.port(host.port), host);
    let is_hopeless = !port.learns(family, address) || cx.arrival.last_try && !is_live;
    if is_hopeless {
        return if is_live { Ok(()) } else { Err(Exit::Unresolved) };
    }
    let asked = &mut cx.scratch.asked[usize::from(address as u8)];
    if *asked != (address, cx.clock.now) && port.requests.allows(cx.clock) {
        *asked = (address, cx.clock.now);
        port.ask_for_mac(host.ip(), None, |frame| (cx.emit)(port.id, frame));
    }
    if is_live { Ok(()) } else { Err(Exit::AwaitMac(address as u32)) }
}
