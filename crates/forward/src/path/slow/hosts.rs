//! Learns and refreshes bindings, and asks for the MACs of hosts.

use std::net::IpAddr;

use wire::{Mac, arp, ndp};

use super::exit::Exit;
use crate::{
    family::unscoped,
    ids::{OriginId, PortId, Station},
    path::context::Context,
    reason::Reason,
    tables::bindings::Claim,
};

/// Refreshes the station's binding, and returns its origin ID. Returns `None` if the station may yet learn the address.
pub fn claim(cx: &Context, address: u128, station: Station) -> Result<Option<OriginId>, Reason> {
    match cx.plane.bindings.claim(address, station, cx.clock) {
        Claim::Bound(origin) => Ok(Some(origin)),
        Claim::Free if cx.port(station.port()).may_learn(cx.plane.family, address, station) => {
            Ok(None)
        }
        Claim::Free | Claim::Taken => Err(Reason::SpoofedSource),
    }
}

pub fn bind(cx: &mut Context, address: u128, station: Station) -> Result<OriginId, Exit> {
    let slab = &mut cx.shard.bindings[cx.plane.family as usize];
    Ok(cx.plane.bindings.learn(slab, address, station, cx.clock)?)
}

/// Returns the origin ID of a host that is bound behind `port`, and leaves its binding as it is.
pub fn outside_origin(cx: &Context, address: u128, port: PortId) -> Result<OriginId, Reason> {
    let oldest = cx.tables.oldest_answered_binding(cx.clock);
    let binding = cx.plane.bindings.peek(address);
    let binding = binding.filter(|it| it.station.port() == port && it.stamp >= oldest);
    Ok(binding.ok_or(Reason::NoBinding)?.origin)
}

/// Asks a silent host on `port` for its MAC. The frame goes on if the host's binding `is_live`, and else waits.
pub fn ask_for_mac(
    cx: &mut Context,
    address: u128,
    port: PortId,
    is_live: bool,
) -> Result<(), Exit> {
    let (port, family) = (cx.port(port), cx.plane.family);
    let is_hopeless = !port.learns(family, address) || cx.arrival.last_try && !is_live;
    if is_hopeless {
        return if is_live { Ok(()) } else { Err(Exit::Unresolved) };
    }
    let asked = &mut cx.scratch.asked[usize::from(address as u8)];
    if *asked != (address, cx.clock.now) && port.requests.allows(cx.clock) {
        *asked = (address, cx.clock.now);
        let host = family.address(unscoped(address));
        match (port.address_for(host), host) {
            (IpAddr::V4(own), IpAddr::V4(host)) => (cx.emit)(
                port.id,
                &arp::frame(arp::REQUEST, (port.mac, own), (Mac::BROADCAST, host)),
            ),
            (IpAddr::V6(own), IpAddr::V6(host)) => {
                (cx.emit)(port.id, &ndp::solicitation((port.mac, own), host))
            }
            _ => {}
        }
    }
    if is_live { Ok(()) } else { Err(Exit::AwaitMac(address as u32)) }
}
