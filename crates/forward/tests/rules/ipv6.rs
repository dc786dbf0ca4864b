//! The same rules for IPv6: its wire format, provenance, and what stays on a link.

use std::net::Ipv6Addr;

use forward::{
    PortId, Route, Source, Target,
    settings::{Faces, Port},
};
use wire::{Distance, Mac, build, ndp};

use crate::{
    net::{CLIENTS, Host, Net, SERVERS, dual_stack, port_mac, prefix, server},
    packets::{self, word},
    packets6::*,
};

pub fn line(count: usize) -> Net {
    Net::line_with(count, 16, dual_stack)
}

#[test]
fn the_hop_local_address_holds_what_the_ipv4_label_does() {
    let mut net = line(3);
    let (client, server) = (net.client(0, 0), server(2, 0));
    net.route(0, "2001:db8:0:2::/64", &[1], 256 * 7 + 9);
    net.ask(client, server);
    let hip = packets::source(net.crossed[0].datagram());

    let alias = net.ask6(client, server);
    assert_eq!(alias.segments()[..7], [0xfd70, 0x6561, 0x7200, 0, 0, 0, 0x6442]);
    let there = net.crossed[0].datagram().to_vec();
    let local = source(&there);
    assert_eq!(local.segments()[..4], [0xfd70, 0x6561, 0x7200, 0x1007]);
    assert_eq!((&there[16..20], &there[20..22]), (&hip.octets()[..], &[100, 65][..]));
    let plain = udp(NOBODY, server.address6(), b"question");
    assert_eq!(there, with(with(plain, 7, &[9]), 8, &local.octets()));

    net.assert_answer_reaches6(server, alias, client);
    let plain = udp(server.address6(), NOBODY, b"answer");
    let back = with(with(with(plain, 7, &[254]), 24, &local.octets()), 30, &[0x11, 0]);
    assert_eq!(net.crossed[1].datagram(), back);
    assert_eq!((net.state(1), net.drops()), ([1, 0, 0], vec![]), "one HRT entry serves both");
}

#[test]
fn addresses_that_differ_in_any_one_word_are_told_apart() {
    let mut net = Net::line_with(2, 16, |router, settings| {
        dual_stack(router, settings);
        settings.ports[SERVERS.index()].faces = Faces::Gateway;
    });
    let upstream = server(1, 0);
    let out = Route::new(
        Target::Gateway(SERVERS, upstream.address6().into()),
        Distance::ATTACHED,
        Source::Config,
    );
    net.nodes[1].routes.apply([(prefix("::/0"), Some(&out))]).unwrap();
    net.route(0, "::/0", &[1], 2);
    let (client, far) = (net.client(0, 0), ip6("2001:db9::1"));
    let alias = source(net.send(client, &udp(client.address6(), far, b""))[0].datagram());
    for bit in [0, 32, 64, 96] {
        let flip = |address: Ipv6Addr| Ipv6Addr::from(address.to_bits() ^ 2 << bit);
        assert_eq!(net.send(upstream, &udp(flip(far), alias, b"")), []);
        assert!(
            net.send(upstream, &udp(far, flip(alias), b"")).iter().all(|sent| sent.router == 1)
        );
    }
    assert_eq!(
        net.deliver(upstream, client, &udp(far, alias, b"")),
        udp(far, client.address6(), b"")
    );
}

#[test]
fn forgeries_and_loops_are_dropped_and_counted() {
    let mut net = line(3);
    let (client, forger, server) = (net.client(0, 0), net.client(0, 1), server(2, 0));
    let alias = net.ask6(client, server);
    let there = net.crossed[0].datagram().to_vec();
    for forged in
        [client.address6(), ip6("fd70:6561:7200:1::1"), ip6("2001:db8::9"), source(&there), alias]
    {
        assert_eq!(net.send(forger, &udp(forged, server.address6(), b"")), []);
    }
    // The HIP, the origin ID, the version, the direction, and a distance that is no greater than ours.
    for (at, byte) in [(17, 66), (21, 66), (14, 0x20), (14, 0x11), (7, 2)] {
        assert_eq!(net.send_on_link(0, 1, &with(there.clone(), at, &[byte])), []);
    }
    let stranger = crate::net::server(2, 1);
    assert_eq!(net.send(stranger, &udp(stranger.address6(), alias, b"")), []);
    let expected = [
        (0, "spoofed-source", 5),
        (1, "bad-label", 2),
        (1, "outside-interval", 2),
        (1, "tfr", 1),
        (2, "no-drt-entry", 1),
    ];
    assert_eq!(net.drops(), expected);
}

#[test]
fn link_local_and_multicast_are_never_forwarded() {
    let mut net = line(2);
    let (client, server, link_local) = (net.client(0, 0), server(1, 0), ip6("fe80::9"));
    net.route(0, "::/0", &[1], 9);
    let alias = net.ask6(client, server);
    net.assert_answer_reaches6(server, alias, client);
    let back = net.crossed[0].datagram().to_vec();
    for odd in [link_local, ip6("ff0e::1"), ip6("::1"), ip6("::ffff:1.2.3.4"), NOBODY] {
        assert_eq!(net.send(client, &udp(odd, server.address6(), b"")), []);
        assert_eq!(net.send(client, &udp(client.address6(), odd, b"")), []);
        assert_eq!(net.send_on_link(1, 0, &with(back.clone(), 8, &odd.octets())), []);
    }
    let to_group = |group| {
        build::frame(client.mac, Mac([0x33, 0x33, 0, 0, 0, 2]), &udp(link_local, ip6(group), b""))
    };
    let ours = [
        to_group("ff02::2"),
        client.frame(&echo(link_local, port_mac(0, CLIENTS).link_local())),
        client.frame(&echo(link_local, ip6("fd70:6561:7200:1::1"))),
        client.frame(&echo(client.address6(), ip6("fd70:6561:7200:1::1"))),
    ];
    for frame in ours.iter().chain([&to_group("ff05::2")]) {
        assert_eq!(net.inject(0, CLIENTS, frame.clone()), []);
    }
    assert_eq!(net.to_kernel, ours);
    assert_eq!(net.drops(), [(0, "not-for-us", 1), (0, "martian", 15)]);
}

#[test]
fn a_host_may_have_a_third_of_the_free_bindings() {
    let mut net = Net::line_with(2, 16, |router, settings| {
        dual_stack(router, settings);
        settings.limits.hosts = 3 + 600;
    });
    let (client, server) = (net.client(0, 0), server(1, 0));
    let temporary: Vec<_> =
        (1..=201).map(|n| Host { mac: client.mac, ..net.client(0, n) }).collect();
    let aliases: Vec<_> = temporary[..200].iter().map(|&host| net.ask6(host, server)).collect();
    temporary
        .iter()
        .zip(aliases)
        .for_each(|(&host, alias)| net.assert_answer_reaches6(server, alias, host));
    let refused = temporary[200];
    let error = net.deliver(refused, refused, &udp(refused.address6(), server.address6(), b""));
    assert_eq!(error[40..42], [1, 3], "address unreachable");
    net.ask6(net.client(0, 222), server);
    assert_eq!(net.drops(), [(0, "hosts-full", 1)]);
}

#[test]
fn a_datagram_waits_for_neighbor_discovery_which_cannot_take_a_bound_address() {
    let mut net = line(2);
    let (client, server, router) = (net.client(0, 0), server(1, 77), ip6("2001:db8:0:1::1"));
    let asked = net.send(client, &udp(client.address6(), server.address6(), b""));
    let body = [&server.address6().octets()[..], &[1, 1], &port_mac(1, SERVERS).0].concat();
    let expected = with(icmp(router, ip6("ff02::1:ff12:157"), [135, 0], 0, &body), 7, &[255]);
    assert_eq!(
        asked[0].frame,
        build::frame(port_mac(1, SERVERS), Mac([0x33, 0x33, 0xff, 0x12, 1, 0x57]), &expected)
    );

    // Some hosts answer from their link-local address.
    let advertise = |from: Host, mac: Mac| {
        let body = [&server.address6().octets()[..], &[2, 1], &mac.0].concat();
        icmp(from.mac.link_local(), router, [136, 0], 0x6000_0000, &body)
    };
    net.send(server, &advertise(server, server.mac));
    let thief = crate::net::server(1, 78);
    net.send(thief, &advertise(thief, thief.mac));
    net.send(server, &advertise(server, thief.mac));
    net.ask6(client, server);
    assert_eq!((net.to_kernel.len(), net.drops()), (1, vec![(1, "spoofed-source", 2)]));
}

#[test]
fn two_gateways_may_have_one_link_local_address() {
    let mut net = Net::line_with(1, 16, |router, settings| {
        dual_stack(router, settings);
        settings.ports[SERVERS.index()].faces = Faces::Gateway;
        settings.ports.push(Port::new(
            Faces::Gateway,
            port_mac(0, PortId(2)),
            vec![prefix("2001:db8:1::1/64")],
        ));
    });
    let (client, upstream) = (net.client(0, 0), ip6("fe80::1"));
    let ways = [(SERVERS, "2001:db9::"), (PortId(2), "2001:dba::")];
    for (port, block) in ways {
        let route =
            Route::new(Target::Gateway(port, upstream.into()), Distance::ATTACHED, Source::Kernel);
        net.nodes[0].routes.apply([(prefix(&format!("{block}/32")), Some(&route))]).unwrap();
        let asked = net.send(client, &udp(client.address6(), ip6(block), b""));
        let own = (port_mac(0, port), source(asked[0].datagram()));
        assert_eq!((asked[0].port, own.1), (port, own.0.link_local()));
        net.inject(
            0,
            port,
            ndp::advertisement((Mac([4, 0, 0, 0, 0, port.0]), upstream), own).to_vec(),
        );
    }
    for (port, block) in ways {
        let sent = net.send(client, &udp(client.address6(), ip6(block), b"")).remove(0);
        assert_eq!((sent.port, word(&sent.frame, 4)), (port, port.0.into()));
    }
}

#[test]
fn a_trace_tells_each_stage_and_why_a_frame_was_dropped() {
    let mut net = line(3);
    let trace = |net: &Net, router: usize| {
        let steps = net.nodes[router].forwarders[0]
            .trace()
            .steps(|id| format!("n{}", id.0), |id| format!("p{}", id.0));
        steps.into_iter().map(|(stage, text)| format!("{stage}: {text}")).collect::<Vec<_>>()
    };
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask6(client, server);
    assert_eq!(trace(&net, 0)[2..], ["route: via n0, distance 3", "send: on p2"]);
    assert_eq!(trace(&net, 2)[6..], [format!("drt: alias {alias}"), "send: on p1".into()]);
    net.route(1, "2001:db8:0:2::/64", &[2], 3);
    net.send(client, &udp(client.address6(), server.address6(), b""));
    let refused = [
        "provenance: from n0, inside the interval",
        "route: via n1, distance 3",
        "drop: tfr: carried 3 is not above ours 3",
    ];
    assert_eq!(trace(&net, 1)[1..], refused);
}
