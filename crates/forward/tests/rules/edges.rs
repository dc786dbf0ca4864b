//! Checksums, ICMP errors, sizes and fragments.

use wire::{arp, build, ipv4};

use crate::{
    net::{Net, SERVERS, ip, port_mac, server},
    packets::*,
};

#[test]
fn a_client_and_a_server_on_one_router_pass_both_edges() {
    let mut net = Net::line(1);
    for client in [net.client(0, 0), server(0, 1)] {
        let alias = net.ask(client, server(0, 0));
        assert!(net.nodes[0].settings.interval.contains(&alias) && alias > net.local(0, 255));
        net.assert_answer_reaches(server(0, 0), alias, client);
    }
}

#[test]
fn every_checksum_that_covers_an_address_is_right_at_the_far_end() {
    let mut net = Net::line(3);
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask(client, server);
    for protocol in [ipv4::TCP, ipv4::UDP, ipv4::UDP_LITE, ipv4::DCCP] {
        let made = |from, to| build::datagram(from, to, protocol, &[0x50; 21]);
        let there = net.deliver(client, server, &made(client.address, server.address));
        assert_intact(&there);
        assert_eq!(there, made(alias, server.address));
        assert_eq!(
            net.deliver(server, client, &made(server.address, alias)),
            made(server.address, client.address)
        );
    }
}

#[test]
fn udp_keeps_zero_for_no_checksum_alone() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let unchecked = with(udp(client.address, server.address, b"x"), 26, &[0, 0]);
    let seen = net.deliver(client, server, &unchecked);
    assert_eq!(word(&seen, 26), 0);
    // These payloads make the checksum zero on the link, and at the server.
    for name in [NOBODY, source(&seen)] {
        let payload = word(&udp(name, server.address, &[0, 0]), 26).to_be_bytes();
        let seen = net.deliver(client, server, &udp(client.address, server.address, &payload));
        assert_intact(&seen);
        assert!(word(&seen, 26) != 0 && word(net.crossed[0].datagram(), 34) != 0);
    }
}

#[test]
fn a_checksum_that_an_offload_left_is_finished() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    for (datagram, at) in [
        (udp(client.address, server.address, b"odd"), 26),
        (syn(client.address, server.address, &[]), 36),
    ] {
        let partial = sum(&pseudo_header(&datagram));
        assert_intact(&net.deliver(client, server, &with(datagram, at, &partial.to_be_bytes())));
    }
}

#[test]
fn the_mss_is_clamped_both_ways_at_any_alignment() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let alias = net.ask(client, server);
    let (even, odd) =
        (|[a, b]: [u8; 2]| vec![2, 4, a, b], |[a, b]: [u8; 2]| vec![3, 3, 7, 2, 4, a, b, 0]);
    for (asked, given) in [(1460u16, 1452u16), (1400, 1400)] {
        let (asked, given) = (asked.to_be_bytes(), given.to_be_bytes());
        let there = net.deliver(client, server, &syn(client.address, server.address, &even(asked)));
        assert_eq!(there, syn(alias, server.address, &even(given)));
        let back = net.deliver(server, client, &syn(server.address, alias, &odd(asked)));
        assert_eq!(back, syn(server.address, client.address, &odd(given)));
    }
}

#[test]
fn port_unreachable_reaches_each_side_as_if_the_other_had_made_it() {
    for routers in [1, 3] {
        let mut net = Net::line(routers);
        let (client, server) = (net.client(0, 0), server(routers - 1, 0));
        let question = udp(client.address, server.address, b"question");
        let seen = net.deliver(client, server, &question);
        assert_eq!(net.deliver(server, client, &refusal(&seen)), refusal(&question));

        let answer = with(udp(server.address, source(&seen), b"answer"), 8, &[64]);
        let seen = net.deliver(server, client, &answer);
        assert_eq!(net.deliver(client, server, &refusal(&seen)), refusal(&answer));
    }
}

#[test]
fn an_error_goes_by_the_datagram_that_it_quotes() {
    let mut net = Net::line(2);
    let (client, server, other) = (net.client(0, 0), server(1, 0), server(1, 1));
    let alias = net.ask(client, server);
    let error = |quoted: &[u8]| icmp(other.address, alias, [11, 0], &quoted[..28]);
    assert_intact(&net.deliver(other, client, &error(&udp(alias, server.address, b"question"))));
    assert_eq!(net.send(other, &error(&udp(alias, other.address, b"never sent"))), []);
    assert_eq!(net.drops(), [(1, "no-drt-entry", 1)]);
}

#[test]
fn what_would_carry_an_address_unread_is_dropped() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let answer = udp(server.address, client.address, &[0; 64]);
    let error = |kind, quoted: &[u8]| icmp(client.address, server.address, [kind, 0], quoted);
    let unreadable = [
        error(5, &answer),
        error(3, &answer[..19]),
        error(3, &udp(server.address, net.client(0, 1).address, b"")),
        error(3, &icmp(server.address, client.address, [3, 3], &answer)),
        with(error(3, &answer), 22, &[1, 2]),
        cut(&error(3, &answer), 48).remove(0),
    ];
    for datagram in
        unreadable.iter().chain(&cut(&syn(client.address, server.address, &[1; 12]), 16))
    {
        assert_eq!(net.send(client, datagram), []);
    }
    assert_eq!(
        (net.drops(), net.state(0)),
        (vec![(0, "tiny-fragment", 2), (0, "bad-icmp", 6)], [0; 3])
    );
}

#[test]
fn a_datagram_past_the_mtu_is_refused_at_its_edge_or_cut() {
    let mut net = Net::line(3);
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask(client, server);
    for (from, name, to, seen_from) in
        [(client, server.address, server, alias), (server, alias, client, server.address)]
    {
        let fits = dont_fragment(udp(from.address, name, &[7; 1492 - 28]));
        net.deliver(from, to, &fits);
        assert!(net.crossed.iter().all(|sent| sent.datagram().len() == 1500));

        let too_long = dont_fragment(udp(from.address, name, &[7; 1493 - 28]));
        let error = net.deliver(from, from, &too_long);
        assert_intact(&error);
        assert_eq!(
            (&error[20..22], word(&error, 26), &error[28..]),
            (&[3, 4][..], 1492, &too_long[..548])
        );
        assert_eq!(net.crossed, []);

        let text: Vec<_> = (0..8000).map(|at| at as u8).collect();
        let pieces = cut(&udp(from.address, name, &text), 1480);
        let out: Vec<_> = pieces.iter().rev().flat_map(|piece| net.send(from, piece)).collect();
        assert!(out.iter().all(|sent| sent.is_for(to) && sent.datagram().len() <= 1492));
        assert!(out.iter().all(|sent| sum(header(sent.datagram())) == 0xffff));
        let whole = reassemble(out.iter().map(|sent| sent.datagram().to_vec()).collect());
        assert_eq!(whole, udp(seen_from, to.address, &text));
    }
}

#[test]
fn errors_about_a_forward_datagram_come_back_by_the_hrt() {
    let mut net = Net::line(3);
    let client = net.client(0, 0);
    net.route(0, "203.0.113.0/24", &[1], 9);
    net.route(1, "203.0.113.0/24", &[2], 8);
    net.last_try = true;
    for (to, code) in [(ip("203.0.113.1"), 0), (server(2, 77).address, 1)] {
        let sent = udp(client.address, to, b"question");
        assert_eq!(
            net.deliver(client, client, &sent),
            icmp(ip("192.0.0.8"), client.address, [3, code], &sent)
        );
    }
    let last_hop = with(udp(client.address, server(2, 0).address, b""), 8, &[1]);
    assert_eq!(
        net.deliver(client, client, &last_hop),
        icmp(net.local(0, 1), client.address, [11, 0], &last_hop)
    );
    assert_eq!(net.drops(), [(0, "ttl-expired", 1), (2, "no-route", 1), (2, "unresolved", 1)]);
    assert_eq!(net.state(2), [0; 3]);
}

#[test]
fn no_error_is_about_an_error_and_errors_have_a_rate() {
    let mut net = Net::line(1);
    let client = net.client(0, 0);
    assert_eq!(net.send(client, &refusal(&udp(ip("203.0.113.1"), client.address, b""))), []);
    let lost = udp(client.address, ip("203.0.113.1"), b"");
    assert_eq!((0..1500).map(|_| net.send(client, &lost).len()).sum::<usize>(), 1000);
}

#[test]
fn a_datagram_waits_while_its_server_is_asked_for() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 77));
    let question = udp(client.address, server.address, b"");
    let asked = net.send(client, &question);
    let request = arp::Message::in_frame(&asked[0].frame).unwrap();
    assert_eq!((request.sender, request.target), (ip("198.18.1.1").into(), server.address.into()));
    assert_eq!(net.send(client, &question), []);
    assert_eq!(net.held, [server.address; 2]);

    let before = net.nodes[1].forwarders[0].host_arrivals();
    let reply = arp::frame(
        arp::REPLY,
        (server.mac, server.address),
        (port_mac(1, SERVERS), ip("198.18.1.1")),
    );
    net.inject(1, SERVERS, reply.to_vec());
    assert_ne!(net.nodes[1].forwarders[0].host_arrivals(), before);
    net.ask(client, server);
    // A server that never sends is asked again in good time, and still gets the datagram.
    net.wait(301);
    assert_eq!(
        net.send(client, &question).iter().map(|sent| sent.frame[13]).collect::<Vec<_>>(),
        [0, 6]
    );
}
