//! Bindings say at which port and MAC each host is.

use crate::{
    family::unscoped,
    fib::{Matches, kind},
    frames::Group,
    ids::OriginId,
    path::{batches::FromHosts, context::Context, slow},
    reason::Reason,
    simd::{Addresses, Column, IpVersion, Lanes},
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
    let mut next_hops = *destinations;
    for lane in routes.actions.of_kind::<L>(frames.lanes, kind::GATEWAY) {
        if let Some(gateway) = cx.tables.fib.gateway(routes, lane) {
            next_hops.put(lane, gateway);
        }
    }
    cx.trace(frames.lanes, |found| {
        found.next_hop = Some(F::FAMILY.address(unscoped(next_hops.get(0))))
    });

    let (bindings, clock) =
        (cx.plane.bindings.of_addresses::<L, F>(frames.lanes, &next_hops), cx.clock);
    // A server that only listens is asked again before its binding expires.
    let lately = clock.now.saturating_sub(clock.idle_time / 2);
    let silent = frames.lanes - bindings.stamps.at_least::<L>(bindings.lanes, lately);
    let live = bindings.stamps.at_least::<L>(bindings.lanes & silent, clock.oldest_live());
    frames.slow_path(cx, silent, |cx, lane, _| {
        slow::hosts::ask_for_mac(
            cx,
            next_hops.get(lane),
            routes.actions[lane].port(),
            live.has(lane),
        )
    });
    cx.trace(frames.lanes, |found| found.next_hop_mac = Some(bindings.stations.get(0).mac()));
    bindings.stations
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
