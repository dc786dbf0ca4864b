//! Bindings say at which port and MAC each host is.

use crate::{
    family::unscoped,
    fib::{HostHop, Matches, kind},
    frames::Group,
    ids::{OriginId, PortId, Station},
    path::{batches::FromHosts, context::Context, slow},
    reason::Reason,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, outlined},
    stations::Stations,
    tables::bindings::Hosts,
};

/// Binds the senders that have no origin ID yet. It comes after the checks, so a dropped datagram binds nobody.
#[inline(always)]
pub fn bind_new<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    batch: &FromHosts<F>,
    origins: &mut Column<OriginId>,
) {
    let unbound = origins.matching::<L>(frames.lanes, !0, OriginId::UNBOUND.0);
    frames.slow_path(cx, unbound, |cx, lane, _| {
        origins[lane] =
            slow::hosts::bind(cx, batch.headers.source.get(lane), batch.stations.get(lane))?;
        Ok(())
    });
}

/// Finds the station of each destination, or of its gateway. A datagram is held while we ask for one.
///
/// The lanes that go via servers are left for `off_link::find_next_hops`.
#[inline(always)]
pub fn find_servers<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    destinations: &Addresses<F>,
    routes: &Matches,
) -> Stations {
    // Traffic to Linux from afar has a rate of its own, so it takes none from a link's routing protocols.
    let for_linux = routes.actions.of_kind::<L>(frames.lanes, kind::OWN);
    frames.slow_path(cx, for_linux, |cx, lane, _| {
        Ok(cx.port(routes.actions[lane].port()).to_kernel.take(cx.clock)?)
    });
    let (mut next_hops, mut of_other_family) = (*destinations, Mask::NONE);
    for lane in routes.actions.of_kind::<L>(frames.lanes, kind::GATEWAY) {
        match cx.tables.fib.gateway(routes, lane) {
            Some(gateway) if gateway.family == F::FAMILY => next_hops.put(lane, gateway.address),
            Some(_) => of_other_family |= Mask::of(lane),
            None => {}
        }
    }
    cx.trace(frames.lanes, |found| {
        found.next_hop = Some(F::FAMILY.address(unscoped(next_hops.get(0))))
    });

    let port = |lane: usize| routes.actions[lane].port();
    let lanes = frames.lanes - via_servers::<L>(cx, frames.lanes, routes) - of_other_family;
    let mut stations = find_stations(cx, frames, lanes, (&next_hops, port), Absent::Wait);
    if !of_other_family.is_empty() {
        let fib = &cx.tables.fib;
        let gateway = |lane| fib.gateway(routes, lane);
        outlined!(L, {
            let lanes = (of_other_family, gateway);
            find_each_station(cx, frames, lanes, Absent::Wait, &mut stations)
        });
    }
    stations
}

/// Does what [`find_stations`] does, one lane at a time, for next hops of the other family.
#[inline(always)]
pub fn find_each_station<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    (lanes, hop): (Mask, impl Fn(usize) -> Option<HostHop>),
    absent: Absent,
    stations: &mut Stations,
) {
    frames.slow_path(cx, lanes, |cx, lane, _| {
        let hop = hop(lane).ok_or(Reason::NoRoute)?;
        let station = slow::hosts::station_of(cx, hop, absent == Absent::GoOn)?;
        [stations.low[lane], stations.high[lane]] =
            station.map_or([0, Stations::NONE], Station::halves);
        if absent == Absent::Wait {
            cx.trace(lanes, |found| {
                (found.next_hop, found.next_hop_mac) = (Some(hop.ip()), station.map(Station::mac))
            });
        }
        Ok(())
    });
}

#[inline(always)]
pub fn via_servers<L: Lanes>(cx: &Context, lanes: Mask, routes: &Matches) -> Mask {
    if cx.tables.fib.host_hops.has_servers() {
        routes.actions.via_servers::<L>(lanes)
    } else {
        Mask::NONE
    }
}

/// What becomes of a frame whose host has no live binding.
#[derive(Clone, Copy, PartialEq)]
pub enum Absent {
    Wait,
    /// The caller has another station for it, and its lane gets none here.
    GoOn,
}

/// Finds the station of each of `hosts`, which are on the links of their ports.
#[inline(always)]
pub fn find_stations<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    lanes: Mask,
    (hosts, port): (&Addresses<F>, impl Fn(usize) -> PortId),
    absent: Absent,
) -> Stations {
    let Hosts { lanes: bound, mut stations, stamps, .. } =
        cx.plane.bindings.of_addresses::<L, F>(lanes, hosts);
    let clock = cx.clock;
    let lately = slow::hosts::heard_lately(clock);
    let silent = lanes - stamps.at_least::<L>(bound, lately);
    let live = stamps.at_least::<L>(bound & silent, clock.oldest_live());
    frames.slow_path(cx, silent, |cx, lane, _| {
        let goes_on = live.has(lane) || absent == Absent::GoOn;
        let host = HostHop { port: port(lane), address: hosts.get(lane), family: F::FAMILY };
        slow::hosts::ask_for_mac(cx, host, goes_on)
    });
    if absent == Absent::GoOn {
        stations.high.set::<L>(silent - live, Stations::NONE);
    } else {
        cx.trace(lanes & frames.lanes, |found| found.next_hop_mac = Some(stations.get(0).mac()));
    }
    stations
}

/// Finds the host that each answer's origin ID stands for.
#[inline(always)]
pub fn find_clients<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    origins: &Column<OriginId>,
) -> Hosts<F> {
    let clients = cx.plane.bindings.of_origins::<L, F>(frames.lanes, origins);
    let oldest = cx.tables.oldest_answered_binding(cx.clock);
    frames.drop(
        cx,
        frames.lanes - clients.stamps.at_least::<L>(clients.lanes, oldest),
        Reason::NoBinding,
    );
    cx.trace(frames.lanes, |found| {
        let address = F::FAMILY.address(unscoped(clients.addresses.get(0)));
        found.client = Some((address, clients.stations.get(0).mac()));
    });
    clients
}
