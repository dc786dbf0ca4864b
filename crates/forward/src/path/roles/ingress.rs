//! The client's edge, where a host's address becomes an origin ID, and back.

use wire::ip::End;

use crate::{
    fib::{Flows, kind},
    frames::Group,
    ids::{NeighborId, SenderId, Upstream},
    path::{
        batches::{FromHosts, FromRouters},
        context::Context,
        headers::{
            Flags,
            write::{self, Names},
        },
        stages::{abuse, aliases, gateway, hosts, hrt, off_link, payload, size},
    },
    settings::Faces,
    simd::{Column, IpVersion, Lanes, outlined},
    tables::drt::batch::Clients,
};

#[inline(always)]
pub fn forward<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    (mut frames, batch): (Group<L>, &FromHosts<F>),
    faces: Faces,
) {
    let (frames, headers) = (&mut frames, &batch.headers);
    let too_long = size::check_ttl_and_size(cx, frames, headers);
    let flags = &Column::filled(Flags::entering(faces == Faces::Gateway));
    let (mut origins, mut outside_hosts) = (batch.origins, None);
    if faces == Faces::Gateway {
        gateway::keep_inside(cx, frames, flags, &batch.routes);
        outside_hosts = Some(gateway::admit_outside_hosts(cx, frames, batch, &mut origins));
    }
    let clients = outside_hosts.as_ref().unwrap_or(&headers.source);
    payload::screen(cx, frames, headers, End::Source, clients);
    hosts::bind_new(cx, frames, batch, &mut origins);

    // All our hosts send under our own HIP.
    let hip = cx.tables.hrt.own_hip;
    let (hips, upstreams) =
        (Column::filled(hip), &Column::filled(Upstream::new(NeighborId::LOCAL, hip)));
    let flows = Flows { upstreams, origins: &origins, destinations: &headers.destination };
    let next_hops =
        &cx.tables.fib.next_hops::<L, F>(frames.lanes, &batch.routes, flows, cx.neighbors);
    abuse::apply_blocks(cx, frames, flows, Some(next_hops));

    // For a server on this router, it is the egress too.
    let arriving = batch.routes.actions.of_kind::<L>(frames.lanes, kind::ATTACHED);
    if !arriving.is_empty() {
        let frames = &mut frames.take_in_place(arriving);
        outlined!(L, {
            off_link::refuse_hairpins(cx, frames, &batch.routes, &batch.stations);
            let mut servers = hosts::find_servers(cx, frames, &headers.destination, &batch.routes);
            let senders = Clients { senders: Column::filled(SenderId(hip.0)), origins, hips };
            let candidates =
                cx.plane.drt.candidates::<L, F>(frames.lanes, &senders, flows.destinations);
            let aliases = &aliases::assign(cx, frames, (&senders, &candidates), flows, flags);
            off_link::find_next_hops(
                cx,
                frames,
                &batch.routes,
                (aliases, flows.destinations),
                &mut servers,
            );
            abuse::sample(cx, frames.lanes, headers, flows, Some(aliases));
            payload::rename(cx, frames, headers, End::Source, Some(clients), Some(aliases));
            write::to_hosts::<L, F, false, false>(cx, frames, headers, aliases, &servers);
        });
    }

    hrt::record_own::<L>(cx, frames.lanes, next_hops);
    abuse::sample(cx, frames.lanes, headers, flows, None);
    payload::rename(cx, frames, headers, End::Source, Some(clients), None);
    let names = Names { flags, hips: &hips, origins: &origins };
    write::to_next_hops::<L, F, false>(cx, frames, headers, names, next_hops);
    size::fragment(cx, frames, too_long);
}

#[inline(always)]
pub fn reverse<L: Lanes, F: IpVersion>(
    cx: &mut Context,
    (mut frames, batch): (Group<L>, &FromRouters<F>),
) {
    let (frames, headers) = (&mut frames, &batch.headers);
    payload::screen_from_routers(cx, frames, batch, End::Destination);
    let mut clients = hosts::find_clients::<L, F>(cx, frames, &batch.origins);
    off_link::route_answers(cx, frames, &mut clients);
    payload::rename(cx, frames, headers, End::Destination, None, Some(&clients.addresses));
    write::to_hosts::<L, F, true, true>(cx, frames, headers, &clients.addresses, &clients.stations);
}
