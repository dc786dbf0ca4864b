//! The router's own traffic: what is for Linux or the control plane, and plain IP between loopbacks.

use std::{mem::offset_of, net::IpAddr, sync::atomic::Ordering::Relaxed};

use wire::{arp, control::Layout, ethernet, ip, ipv4, ipv6, ndp};

use super::{
    classify::{Local, Transit, classify, is_loopback},
    exit::Exit,
    hosts,
};
use crate::{
    family::{Family, is_link_local, scoped},
    fib::kind,
    frames::{Frame, HEADROOM},
    ids::Station,
    path::context::Context,
    reason::Reason,
    settings::Faces,
};

/// Takes a frame that is no sound datagram of the kind that its port expects.
pub fn receive(cx: &mut Context, frame: &mut Frame) -> Exit {
    if cx.arrival.may_have_tags && ethernet::has_priority_tag(frame.bytes()) {
        return Exit::Untag;
    }
    let local = classify(cx, frame).inspect_err(|&reason| {
        if reason == Reason::Oversized {
            cx.counters.oversized_ports.fetch_or(1 << frame.port.0, Relaxed);
        }
    });
    let outcome = local.map_err(Exit::from).and_then(|local| match local {
        Local::InTransit(transit) => Ok(relay_plain(cx, frame, transit)?),
        Local::Control => Ok(charge_control_frame(cx, frame).map(|()| Exit::Kernel)?),
        Local::ForKernel(None) => Ok(give_to_kernel(cx, frame)),
        Local::ForKernel(Some(sender)) if is_arp_from_outside(cx, frame, sender) => {
            Ok(give_to_kernel(cx, frame))
        }
        Local::ForKernel(Some(sender)) => {
            check_sender(cx, station_of(frame, sender)?, sender)?;
            Ok(give_to_kernel(cx, frame))
        }
    });
    outcome.unwrap_or_else(|exit| exit)
}

pub fn give_to_kernel(cx: &mut Context, frame: &mut Frame) -> Exit {
    let checked = check_neighbor_discovery(cx, frame);
    let charged = checked.and_then(|()| Ok(cx.port(frame.port).to_kernel.take(cx.clock)?));
    charged.err().unwrap_or(Exit::Kernel)
}

fn station(frame: &Frame) -> Result<Station, Reason> {
    frame.station().ok_or(Reason::Malformed)
}

/// Returns the station that a frame gives for `address`. That is its sender, unless ARP or neighbour discovery names a
/// virtual router's MAC, which may come from the physical one (RFC 9568, 8.1.2 and 8.2.2).
fn station_of(frame: &Frame, address: IpAddr) -> Result<Station, Reason> {
    let datagram = frame.bytes().get(ethernet::LEN..).unwrap_or_default();
    let is_about_it = |message: &ndp::Message| {
        message.kind != ndp::ADVERTISEMENT || message.target.map(IpAddr::V6) == Some(address)
    };
    let named = match arp::Message::in_frame(frame.bytes()) {
        Some(message) => Some(message.sender_mac),
        None => ndp::Message::of(datagram).filter(is_about_it).and_then(|it| it.macs().next()),
    };
    match named.filter(|mac| mac.is_virtual_router()) {
        Some(mac) => Ok(Station::new(frame.port, mac)),
        None => station(frame),
    }
}

fn charge_control_frame(cx: &Context, frame: &Frame) -> Result<(), Reason> {
    let neighbor = cx.neighbors.at(station(frame)?.halves());
    let budget = neighbor.map(|(id, _)| &cx.tables.control_budgets[id.index()]);
    let rate = match (budget, Layout::of(frame.bytes())) {
        (None, _) => &cx.port(frame.port).control_from_strangers,
        (Some(budget), Some(Layout::Unicast)) => &budget.unicasts,
        (Some(budget), _) => &budget.hellos,
    };
    rate.take(cx.clock)
}

/// Neighbour discovery may give only its sender's MAC or a virtual router's, and claim only an address that is the sender's.
fn check_neighbor_discovery(cx: &mut Context, frame: &mut Frame) -> Result<(), Exit> {
    let sender = station(frame)?;
    if cx.plane.family == Family::V6
        && let Some(message) = frame.bytes().get(ethernet::LEN..).and_then(ndp::Message::of)
    {
        if message.macs().any(|mac| mac != sender.mac() && !mac.is_virtual_router()) {
            return Err(Reason::SpoofedSource.into());
        }
        if let (ndp::ADVERTISEMENT, Some(target)) = (message.kind, message.target) {
            check_sender(cx, station_of(frame, target.into())?, target.into())?;
        }
    }
    Ok(())
}

/// An upstream Linux router asks for our MAC in the name of whichever of its addresses has a datagram to send. That binds
/// nothing, and Linux uses only its entries for addresses on the link.
fn is_arp_from_outside(cx: &Context, frame: &Frame, sender: IpAddr) -> bool {
    let route = cx.tables.fib.look_up_one(sender, cx.guard).1;
    arp::Message::in_frame(frame.bytes()).is_some()
        && route.is(kind::GATEWAY)
        && route.port() == frame.port
        && !cx.port(frame.port).is_on_link(cx.plane.family, ip::bits(sender))
}

/// The kernel would answer a forged source, and learn a forged MAC.
fn check_sender(cx: &mut Context, station: Station, sender: IpAddr) -> Result<(), Exit> {
    let port = cx.port(station.port());
    let address = scoped(ip::bits(sender), port.id);
    let may_be_next_hop = port.faces == Faces::Gateway
        || cx.tables.fib.host_hops.is_link_local_server(address, cx.guard);
    let is_genuine = match port.faces {
        _ if sender == port.mac.link_local() => false,
        // Nothing is forwarded from it or to it, so it needs no binding unless it is a next hop's.
        _ if is_link_local(address) && !(may_be_next_hop && port.learn) => true,
        Faces::Routers
            if is_loopback(cx, sender) && cx.neighbors.at(station.halves()).is_none() =>
        {
            false
        }
        Faces::Routers => {
            let action = cx.tables.fib.look_up_one(sender, cx.guard).1;
            let is_server = action.is(kind::ATTACHED) && !action.is(kind::GATEWAY);
            !action.is(kind::SCOPE | kind::OWN) && !is_server
        }
        _ if !port.is_on_link(cx.plane.family, address) => {
            let (number, action) = cx.tables.fib.look_up_one(sender, cx.guard);
            if action.is_via_servers() {
                hosts::check_routed_source(cx, number, address, station)?;
            }
            action.is_via_servers()
        }
        _ => {
            if hosts::claim(cx, address, station)?.is_none() {
                hosts::bind(cx, address, station)?;
            }
            // A virtual router lends its address to any station, which may also have taken it over for good.
            if let Some(binding) =
                cx.plane.bindings.peek(address).filter(|it| it.station != station)
            {
                hosts::report_conflict(cx, address, binding.station, station);
            }
            true
        }
    };
    if is_genuine { Ok(()) } else { Err(Reason::SpoofedSource.into()) }
}

/// As any IP router would: routers must know each other's real addresses, for iBGP above all.
fn relay_plain(cx: &Context, frame: &mut Frame, transit: Transit) -> Result<Exit, Reason> {
    let Transit { source, destination, len } = transit;
    cx.neighbors.at(station(frame)?.halves()).ok_or(Reason::UnknownNeighbor)?;
    let sender = [ip::bits(source) as u32, 0];
    let next = cx.tables.fib.next_hop(sender, destination, cx.neighbors, cx.guard);
    let link = cx.neighbors.link(next.ok_or(Reason::NoRoute)?);
    let port = link.port().ok_or(Reason::NeighborDown)?;
    if len > cx.port(port).mtu.into() {
        return Err(Reason::NeedsFragmenting);
    }
    let datagram = frame.datagram();
    let at = match source {
        IpAddr::V4(_) => offset_of!(ipv4::Header, ttl),
        IpAddr::V6(_) => offset_of!(ipv6::Header, hop_limit),
    };
    *datagram.get_mut(at).filter(|ttl| **ttl > 1).ok_or(Reason::TtlExpired)? -= 1;
    if source.is_ipv4() {
        ipv4::seal(datagram);
    }
    frame.buffer.iter_mut().skip(HEADROOM).zip(link.macs()).for_each(|(byte, new)| *byte = new);
    Ok(Exit::Send(port, ethernet::LEN + len))
}
