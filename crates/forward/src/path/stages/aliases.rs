//! The DRT gives each client an alias at each server.

use crate::{
    fib::Flows,
    frames::Group,
    path::{
        context::Context,
        headers::{Flags, Headers},
        slow,
    },
    reason::Reason,
    simd::{Addresses, Column, IpVersion, Lanes},
    tables::drt::batch::{Askers, Candidates, Clients},
};

/// Finds or makes each entry, and returns its alias.
#[inline(always)]
pub fn assign<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    (clients, candidates): (&Clients, &Candidates),
    flows: Flows<F>,
    flags: &Column<Flags>,
) -> Addresses<F> {
    let (current, mut low_bits) = cx.plane.drt.find_current::<L, F>(
        frames.lanes,
        clients,
        flows.destinations,
        candidates,
        cx.clock,
    );
    frames.slow_path(cx, frames.lanes - current, |cx, lane, frame| {
        let flow = clients.flow(lane, flows.destinations.get(lane));
        let path = (flows.upstreams[lane].neighbor(), clients.hips[lane]);
        low_bits[lane] =
            slow::entries::enter_in_drt(cx, frame, flow, path, flags[lane].is_by_gateway())?;
        Ok(())
    });
    let (aliases, tables) = (Addresses::with_prefix(cx.plane.aliases.start, low_bits), cx.tables);
    cx.trace(frames.lanes, |found| {
        found.alias = Some(aliases.ip(0));
        let is_proven = || tables.senders.primary(clients.senders[0]).is_some();
        found.is_proven = tables.requires_proofs().then(is_proven);
    });
    aliases
}

/// Finds the entry of each answer's alias and server. Only the host that was written to has one, and an ICMP error goes
/// by the datagram that it quotes. Returns those servers, and the entries.
#[inline(always)]
pub fn resolve<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    frames: &mut Group<L>,
    headers: &Headers<F>,
) -> (Addresses<F>, Askers) {
    let Headers { source, destination, .. } = headers;
    // A client's address must not leave its router, even as the source of an error.
    let plausible = frames.lanes - source.within::<L>(frames.lanes, cx.plane.scope);
    // The DRT has only the low bits of an alias.
    let plausible = destination.within::<L>(plausible, cx.plane.aliases);
    let mut servers = *source;
    for lane in headers.needs_slow_path::<L>(plausible) {
        if let Some(quoted) = slow::payload::quoted_destination(frames.frame(lane).datagram()) {
            servers.put(lane, quoted);
        }
    }
    let askers = cx.plane.drt.of_aliases::<L, F>(plausible, &destination.low, &servers);
    let unknown = frames.lanes - askers.lanes;
    if !unknown.is_empty() {
        let mut clients = unknown - destination.within::<L>(unknown, cx.plane.aliases);
        for &subnet in &cx.policy.of(F::FAMILY).client_subnets {
            clients |= destination.within::<L>(unknown, subnet);
        }
        frames.drop(cx, clients, Reason::ClientAddress);
        frames.drop(cx, unknown - clients, Reason::NoDrtEntry);
    }
    (servers, askers)
}
