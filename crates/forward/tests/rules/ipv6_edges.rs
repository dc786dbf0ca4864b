//! IPv6 at the edges: checksums, extension headers, fragments, errors and sizes.

use std::net::Ipv6Addr;

use crate::{
    ipv6::line,
    net::{Net, dual_stack, server},
    packets::sum,
    packets6::*,
};

/// What a host might send, as a function of the two addresses.
fn every_kind(from: Ipv6Addr, to: Ipv6Addr) -> Vec<Vec<u8>> {
    // UDP-Lite, DCCP, mobility and PIM have the addresses in their checksums too.
    let mut all = Vec::from(
        [(136, 6), (33, 6), (135, 4), (103, 2)].map(|kind| datagram(from, to, kind, &[0; 21])),
    );
    all.extend([udp(from, to, &[7; 1500 - 48]), echo(from, to), syn(from, to, 1400)]);
    all.extend([refusal(&udp(to, from, b"x")), refusal(&extended(&echo(to, from), &[(60, 8)]))]);
    all.push(extended(
        &udp(from, to, b"odd"),
        &[(0, 8), (60, 448), (60, 8), (60, 8), (60, 8), (60, 8), (60, 8), (44, 8)],
    ));
    all.extend(cut(&udp(from, to, &[1; 8000]), 1448).into_iter().rev());
    all.extend(cut(&extended(&syn(from, to, 1400), &[(60, 8)]), 32));
    all
}

#[test]
fn each_end_gets_what_the_other_would_have_sent_and_links_see_no_name() {
    for routers in [1, 3] {
        let mut net = line(routers);
        let (client, server) = (net.client(0, 0), server(routers - 1, 0));
        let (alias, near, far) = (net.ask6(client, server), client.address6(), server.address6());
        let forward = [(near, far), (alias, far), (NOBODY, far)];
        let reverse = [(far, alias), (far, near), (far, NOBODY)];
        for (from, to, ends) in [(client, server, forward), (server, client, reverse)] {
            let [sent, seen, on_link] = ends.map(|(from, to)| every_kind(from, to));
            for ((sent, seen), on_link) in sent.into_iter().zip(seen).zip(on_link) {
                // The traffic class stays. The flow label and the hop limit do not.
                let sent = with(with(sent, 0, &[0x6b, 0x8f, 0xff, 0xff]), 7, &[9]);
                assert_eq!(net.deliver(from, to, &sent), with(seen, 0, &[0x6b, 0x80]));
                for crossed in net.crossed.iter().map(|sent| sent.datagram()) {
                    assert_eq!(
                        (&crossed[..4], &crossed[40..]),
                        (&[0x6b, 0x80, 0, 0][..], &on_link[40..])
                    );
                }
            }
        }
    }
}

#[test]
fn an_unfinished_checksum_is_finished_and_the_mss_is_clamped() {
    let mut net = line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let (alias, near, far) = (net.ask6(client, server), client.address6(), server.address6());
    let partial = |protocol, len| sum(&pseudo_header(near, far, protocol, len)).to_be_bytes();
    let sent = with(udp(near, far, b"odd"), 46, &partial(17, 11));
    assert_eq!(net.deliver(client, server, &sent), udp(alias, far, b"odd"));
    let sent = with(syn(near, far, 8940), 56, &partial(6, 24));
    assert_eq!(net.deliver(client, server, &sent), syn(alias, far, 1440));
}

#[test]
fn what_would_carry_an_address_unread_is_dropped() {
    let mut net = line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let (near, far) = (client.address6(), server.address6());
    let (plain, answer) = (udp(near, far, b""), udp(far, near, &[0; 64]));
    let chains: [&[_]; 6] = [
        &[(43, 24)],
        &[(51, 8)],
        &[(60, 8), (0, 8)],
        &[(44, 8), (44, 8)],
        &[(60, 8); 9],
        &[(60, 520)],
    ];
    let mut unreadable = Vec::from(chains.map(|chain| extended(&plain, chain)));
    unreadable.push(with(extended(&plain, &[(60, 24)]), 46, &[0xc9, 16]));
    unreadable.extend([
        icmp(near, far, [135, 0], 0, &near.octets()),
        icmp(near, far, [137, 0], 0, &answer),
        icmp(near, far, [1, 4], 0, &answer[..39]),
        icmp(near, far, [1, 4], 0, &udp(far, net.client(0, 1).address6(), b"")),
        icmp(near, far, [1, 4], 0, &crate::packets::udp(server.address, client.address, b"")),
        icmp(near, far, [1, 4], 0, &refusal(&plain)),
        with(refusal(&answer), 42, &[1, 2]),
        cut(&refusal(&answer), 64).remove(0),
        cut(&extended(&plain, &[(60, 16)]), 8).remove(0),
    ]);
    unreadable.extend(cut(&syn(near, far, 1400), 16));
    for datagram in unreadable {
        assert_eq!(net.send(client, &datagram), []);
    }
    let expected = [
        (0, "malformed", 1),
        (0, "extension-headers", 7),
        (0, "tiny-fragment", 2),
        (0, "bad-icmp", 8),
    ];
    assert_eq!((net.drops(), net.state(0)), (expected.into(), [0; 3]));
}

#[test]
fn packet_too_big_comes_from_the_edge_that_takes_a_datagram_in() {
    let mut net = Net::line_with(3, 16, |router, settings| {
        dual_stack(router, settings);
        settings.mtu = 1392;
    });
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask6(client, server);
    for (from, to, router) in
        [(client, server.address6(), "fd70:6561:7200:1::1"), (server, alias, "2001:db8:0:2::1")]
    {
        assert_eq!(net.send(from, &udp(from.address6(), to, &[7; 1400 - 48])).len(), 1);
        let too_long = udp(from.address6(), to, &[7; 1401 - 48]);
        let error = icmp(ip6(router), from.address6(), [2, 0], 1400, &too_long[..1232]);
        assert_eq!((net.deliver(from, from, &too_long), &net.crossed[..]), (error, &[][..]));
    }
}

#[test]
fn errors_about_a_forward_datagram_come_back_by_the_hrt() {
    let mut net = line(3);
    let client = net.client(0, 0);
    net.route(0, "2001:db9::/32", &[1], 9);
    net.route(1, "2001:db9::/32", &[2], 8);
    net.last_try = true;
    for (to, code) in [(ip6("2001:db9::1"), 0), (server(2, 77).address6(), 3)] {
        let sent = echo(client.address6(), to);
        assert_eq!(
            net.deliver(client, client, &sent),
            icmp(ip6("100::8"), client.address6(), [1, code], 0, &sent)
        );
    }
    assert_eq!(net.send(client, &refusal(&udp(ip6("2001:db9::1"), client.address6(), b""))), []);
    assert_eq!(
        (net.drops(), net.state(2)),
        (vec![(2, "no-route", 2), (2, "unresolved", 1)], [0; 3])
    );
}
