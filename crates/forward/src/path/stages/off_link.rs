//! Hosts that are beyond a port's link, and so are reached by a route: outside a gateway, or behind servers.

use super::hosts::{self, Absent};
use crate::{
    fib::{HostHop, Matches, kind},
    frames::Group,
    ids::{PortId, Station},
    path::{context::Context, slow},
    reason::Reason,
    settings::Faces,
    simd::{Addresses, BATCH, IpVersion, Lanes, Mask, outlined},
    stations::Stations,
    tables::bindings::Hosts,
};

/// A source from beyond a link of hosts is accepted only from a next hop of its own route.
#[inline(always)]
pub fn check_sources<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    mut lanes: Mask,
    (sources, senders): (&Addresses<F>, &Stations),
) {
    if !lanes.is_empty() && cx.tables.fib.host_hops.has_servers() {
        lanes -= outlined!(L, {
            let mut routes = Matches::default();
            cx.tables.fib.look_up::<L, F>(lanes, sources, &mut routes, cx.guard);
            let routed = routes.actions.via_servers::<L>(lanes);
            frames.slow_path(cx, routed, |cx, lane, _| {
                let (source, sender) = (sources.get(lane), senders.get(lane));
                slow::hosts::check_routed_source(cx, routes.numbers[lane], source, sender)
            });
            routed
        });
    }
    frames.drop_forged(cx, lanes, Reason::SpoofedSource);
}

/// A next hop's own datagram for a prefix behind it would come straight back to it. The edges reset the TTL, so with a
/// NAT there it could circle for ever.
#[inline(always)]
pub fn refuse_hairpins<L: Lanes>(
    cx: &mut Context,
    frames: &mut Group<L>,
    routes: &Matches,
    senders: &Stations,
) {
    frames.slow_path(cx, hosts::via_servers::<L>(cx, frames.lanes, routes), |cx, lane, _| {
        match is_next_hop(cx, routes.numbers[lane], senders.get(lane)) {
            true => Err(Reason::GatewayLoop.into()),
            false => Ok(()),
        }
    });
}

/// Gives `stations` the next hop of each lane that goes via servers. The choice among several goes by the client's alias,
/// which no reroute changes.
#[inline(always)]
pub fn find_next_hops<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    routes: &Matches,
    (aliases, servers): (&Addresses<F>, &Addresses<F>),
    stations: &mut Stations,
) {
    let lanes = hosts::via_servers::<L>(cx, frames.lanes, routes);
    if lanes.is_empty() {
        return;
    }
    outlined!(L, {
        let (hops, mut chosen) = (&cx.tables.fib.host_hops, NextHops::<F>::new());
        for lane in lanes {
            chosen
                .put(lane, hops.choose(routes.numbers[lane], aliases.get(lane), servers.get(lane)));
        }
        frames.drop(cx, lanes - chosen.lanes, Reason::NoRoute);
        cx.trace(chosen.lanes, |found| found.next_hop = chosen.hops[0].map(HostHop::ip));
        stations.copy::<L>(lanes, &chosen.find_stations(cx, frames, Absent::Wait));
    })
}

/// An answer to such a host takes the route to it, as in plain IP, since the station that it last came by may have
/// failed. It does go to that station if the route leaves by another port, where it might meet another NAT.
#[inline(always)]
pub fn route_answers<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    clients: &mut Hosts<F>,
) {
    let lanes = clients.off_link & frames.lanes;
    if lanes.is_empty() {
        return;
    }
    outlined!(L, {
        let (fib, mut routes) = (&cx.tables.fib, Matches::default());
        fib.look_up::<L, F>(lanes, &clients.addresses, &mut routes, cx.guard);
        let (mut chosen, mut unrouted) = (NextHops::<F>::new(), Mask::NONE);
        for lane in lanes {
            let (action, number) = (routes.actions[lane], routes.numbers[lane]);
            let last = clients.stations.get(lane);
            if action.is(kind::GATEWAY) {
                chosen.put(
                    lane,
                    fib.host_hops.of(number).next().filter(|hop| hop.port == last.port()),
                );
            } else if !action.is_via_servers() {
                unrouted |= Mask::when(cx.port(last.port()).faces == Faces::Hosts, lane);
            } else if !is_next_hop(cx, number, last) {
                chosen.put(lane, fib.host_hops.choose(number, clients.addresses.get(lane), 0));
            }
        }
        // The server that had the prefix may have given the address to another host.
        frames.drop(cx, unrouted, Reason::NoBinding);
        let found = chosen.find_stations(cx, frames, Absent::GoOn);
        let known = chosen.lanes - found.high.matching::<L>(chosen.lanes, !0, Stations::NONE);
        clients.stations.copy::<L>(known, &found);
    })
}

fn is_next_hop(cx: &Context, number: u32, station: Station) -> bool {
    let hops = cx.tables.fib.host_hops.of(number).filter(|hop| hop.port == station.port());
    hops.filter_map(|hop| slow::hosts::binding_of(cx, hop)).any(|it| it.station == station)
}

/// The next hops of some lanes.
struct NextHops<F: IpVersion> {
    lanes: Mask,
    hops: [Option<HostHop>; BATCH],
    /// The lanes whose next hop is of their own family, and its address.
    of_family: Mask,
    addresses: Addresses<F>,
}

impl<F: IpVersion> NextHops<F> {
    #[inline(always)]
    fn new() -> Self {
        Self {
            lanes: Mask::NONE,
            hops: [None; BATCH],
            of_family: Mask::NONE,
            addresses: Addresses::default(),
        }
    }

    #[inline(always)]
    fn put(&mut self, lane: usize, hop: Option<HostHop>) {
        if let Some(HostHop { address, family, .. }) = hop {
            self.lanes |= Mask::of(lane);
            self.hops[lane] = hop;
            self.of_family |= Mask::when(family == F::FAMILY, lane);
            self.addresses.put(lane, address);
        }
    }

    #[inline(always)]
    fn find_stations<L: Lanes>(
        &self,
        cx: &mut Context,
        frames: &mut Group<L>,
        absent: Absent,
    ) -> Stations {
        let port = |lane: usize| self.hops[lane].map_or(PortId(0), |hop| hop.port);
        let mut stations =
            hosts::find_stations(cx, frames, self.of_family, (&self.addresses, port), absent);
        let others = (self.lanes - self.of_family, |lane: usize| self.hops[lane]);
        hosts::find_each_station(cx, frames, others, absent, &mut stations);
        stations
    }
}
