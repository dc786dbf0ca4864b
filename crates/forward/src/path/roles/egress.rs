//! The server's edge, where a HIP and an origin ID become an alias, and back.

use wire::ip::End;

use crate::{
    frames::Group,
    path::{
        batches::{FromHosts, FromRouters},
        context::Context,
        headers::write,
        stages::{abuse, aliases, gateway, hosts, hrt, off_link, payload, proofs, size},
    },
    simd::{IpVersion, Lanes, outlined},
};

#[inline(always)]
pub fn forward<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    (mut frames, batch): (Group<L>, &FromRouters<F>),
) {
    let (frames, headers, flows) = (&mut frames, &batch.headers, batch.flows());
    payload::screen_from_routers(cx, frames, batch, End::Source);
    abuse::apply_blocks(cx, frames, flows, None);
    gateway::keep_inside(cx, frames, &batch.flags, &batch.routes);

    // The DRT is slow to read, so its search begins with what the clients will most likely turn out to be.
    let drt = &cx.plane.drt;
    let entries = cx.tables.hrt.find_current::<L>(frames.lanes, &batch.upstreams, None, cx.clock);
    let (mut clients, healthy) =
        proofs::likely_clients::<L>(cx, frames.lanes, entries, &batch.origins);
    let candidates = drt.candidates::<L, F>(frames.lanes, &clients, &headers.destination);
    let mut servers = hosts::find_servers(cx, frames, &headers.destination, &batch.routes);

    proofs::identify_clients(cx, frames, healthy, flows, &mut clients);
    let aliases = &aliases::assign(cx, frames, (&clients, &candidates), flows, &batch.flags);
    off_link::find_next_hops(
        cx,
        frames,
        &batch.routes,
        (aliases, flows.destinations),
        &mut servers,
    );
    abuse::sample(cx, frames.lanes, headers, flows, Some(aliases));
    payload::rename(cx, frames, headers, End::Source, None, Some(aliases));
    write::to_hosts::<L, F, true, false>(cx, frames, headers, aliases, &servers);
}

#[inline(always)]
pub fn reverse<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    (mut frames, batch): (Group<L>, &FromHosts<F>),
) {
    let (frames, headers) = (&mut frames, &batch.headers);
    let aliases = &headers.destination;
    let too_long = size::check_ttl_and_size(cx, frames, headers);
    payload::screen(cx, frames, headers, End::Destination, aliases);
    let (servers, askers) = aliases::resolve(cx, frames, headers);
    let (hips, origins) = proofs::choose_ways_back(cx, frames, &askers, &servers);
    hosts::bind_new(cx, frames, batch, &mut batch.origins.clone());
    let (upstreams, coming_home) = hrt::follow(cx, frames, &hips);

    // For a client on this router, it is the ingress too.
    if !coming_home.is_empty() {
        let frames = &mut frames.take_in_place(coming_home);
        outlined!(L, {
            let mut clients = hosts::find_clients::<L, F>(cx, frames, &origins);
            off_link::route_answers(cx, frames, &mut clients);
            payload::rename(
                cx,
                frames,
                headers,
                End::Destination,
                Some(aliases),
                Some(&clients.addresses),
            );
            write::to_hosts::<L, F, false, true>(
                cx,
                frames,
                headers,
                &clients.addresses,
                &clients.stations,
            );
        });
    }

    payload::rename(cx, frames, headers, End::Destination, Some(aliases), None);
    write::to_previous_hops::<L, F, false>(cx, frames, headers, None, (&upstreams, &origins));
    size::fragment(cx, frames, too_long);
}
