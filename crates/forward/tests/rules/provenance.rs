//! No source can be forged, and nothing is stored for a datagram that fails a check.

use wire::{Mac, arp, build, label::Label};

use crate::{
    net::{CLIENTS, Host, Net, SERVERS, ip, port_mac, server},
    packets::{NOBODY, udp, with},
};

#[test]
fn a_host_cannot_send_from_another_address() {
    let mut net = Net::line(2);
    let (victim, forger, server) = (net.client(0, 0), net.client(0, 1), server(1, 0));
    net.ask(victim, server);
    let router = net.local(0, 1);
    for forged in [
        victim.address,
        router,
        net.local(0, 255),
        net.local(0, 300),
        ip("198.18.0.10"),
        ip("8.8.8.8"),
    ] {
        assert_eq!(net.send(forger, &udp(forged, server.address, b"")), []);
    }
    let moved = Host { port: SERVERS, ..victim };
    assert_eq!(net.send(moved, &udp(victim.address, server.address, b"")), []);
    assert_eq!((net.drops(), net.state(0)), (vec![(0, "spoofed-source", 7)], [0, 0, 1]));
}

#[test]
fn only_configured_hosts_pass_a_port_that_does_not_learn() {
    let mut net =
        Net::line_with(2, 16, |_, settings| settings.ports[SERVERS.index()].learn = false);
    net.ask(server(0, 0), server(1, 0));
    assert_eq!(net.send(server(0, 9), &udp(server(0, 9).address, server(1, 0).address, b"")), []);
    assert_eq!(net.drops(), [(0, "spoofed-source", 1)]);
}

#[test]
fn a_neighbor_must_stay_inside_our_interval() {
    let mut net = Net::line(3);
    for names in [(1 << 16, 5), (5, 1 << 16)] {
        assert_eq!(net.forward((0, 1), names, server(2, 0)), []);
    }
    assert_eq!((net.drops(), net.state(1)), (vec![(1, "outside-interval", 2)], [0; 3]));
    assert_eq!(net.forward((0, 1), (0xffff, 0xffff), server(2, 0)).len(), 1);
}

#[test]
fn a_neighbor_is_known_by_port_and_mac() {
    let mut net = Net::line(3);
    net.ask(net.client(0, 0), server(2, 0));
    let datagram = net.crossed[0].datagram().to_vec();
    let (port, wrong_port) = (net.port(1, 0), net.port(1, 2));
    net.inject(1, port, build::frame(Mac([2, 9, 9, 9, 9, 9]), port_mac(1, port), &datagram));
    net.inject(
        1,
        wrong_port,
        build::frame(port_mac(0, net.port(0, 1)), port_mac(1, wrong_port), &datagram),
    );
    assert_eq!(net.drops(), [(1, "unknown-neighbor", 2)]);
}

#[test]
fn only_a_host_that_was_written_to_can_answer() {
    let mut net = Net::line(2);
    let alias = net.ask(net.client(0, 0), server(1, 0));
    for host in [server(1, 1), server(1, 50), net.client(1, 0)] {
        assert_eq!(net.answer(host, alias), []);
    }
    assert_eq!((net.drops(), net.state(1)), (vec![(1, "no-drt-entry", 3)], [1, 1, 0]));
}

#[test]
fn only_a_neighbor_that_was_forwarded_to_can_answer() {
    // Router 1 has the same interval and ε for 2 and 3, so what 2 sends would be valid from 3.
    let mut net = Net::new(&[(0, 1), (1, 2), (1, 3)], 16, |router, settings| {
        if router == 1 {
            settings.neighbors[2].interval = settings.neighbors[1].interval;
            settings.neighbors.iter_mut().for_each(|neighbor| neighbor.epsilon = Some(7));
        }
    });
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask(client, server);
    net.assert_answer_reaches(server, alias, client);
    let answer = net.crossed[0].datagram().to_vec();
    assert_eq!(net.send_on_link(3, 1, &answer), []);
    assert_eq!(net.send_on_link(2, 1, &with(answer.clone(), 19, &[answer[19] ^ 1])), []);
    assert_eq!(net.send_on_link(2, 1, &with(answer.clone(), 27, &[answer[27] ^ 1])), []);
    assert_eq!(net.send_on_link(2, 1, &with(answer.clone(), 25, &[99])), []);
    assert_eq!(net.send_on_link(2, 1, &with(answer.clone(), 8, &[1])), []);
    assert_eq!(net.send_on_link(2, 1, &with(answer, 12, &client.address.octets())), []);
    let at_relay = ["outside-interval", "martian", "ttl-expired", "no-hrt-entry", "wrong-neighbor"]
        .map(|name| (1, name, 1));
    assert_eq!(net.drops(), [&[(0, "no-binding", 1)][..], &at_relay].concat());
}

#[test]
fn each_kind_of_bad_frame_has_its_reason() {
    let to = server(1, 0).address;
    let client = Net::line(2).client(0, 0);
    let good = udp(client.address, to, b"payload");
    let labelled = build::labelled(
        &udp(NOBODY, to, b""),
        ip("100.64.0.5"),
        Label::forward(ip("100.64.0.5"), 0),
        9,
    );
    let mut damaged = good.clone();
    damaged[8] -= 1;
    let from_host = [
        (client.frame(&good)[..13].to_vec(), "malformed"),
        (client.frame(&good[..30]), "malformed"),
        (client.frame(&with(good.clone(), 2, &[0, 19])), "malformed"),
        (client.frame(&damaged), "bad-checksum"),
        (client.frame(&udp(client.address, to, &[0; 1473])), "oversized"),
        (client.frame(&with(labelled.clone(), 12, &client.address.octets())), "ip-options"),
        (client.frame(&udp(client.address, ip("127.0.0.1"), b"")), "martian"),
        (client.frame(&udp(client.address, ip("198.18.0.255"), b"")), "martian"),
        (build::frame(client.mac, Mac([2; 6]), &good), "not-for-us"),
        (build::frame(client.mac, Mac::BROADCAST, &good), "not-for-us"),
        ([&client.frame(&[])[..12], &[0x88, 0x47], &good].concat(), "not-ip"),
    ];
    for (frame, reason) in from_host {
        let mut net = Net::line(2);
        assert_eq!(net.inject(0, CLIENTS, frame), []);
        assert_eq!((net.drops(), net.state(0)), (vec![(0, reason, 1)], [0; 3]));
    }
    let from_router = [
        (udp(ip("10.1.2.1"), client.address, b""), "unlabelled"),
        (udp(client.address, ip("10.0.2.1"), b""), "spoofed-source"),
        (with(labelled.clone(), 22, &[0x20]), "bad-label"),
        (with(labelled.clone(), 22, &[0x14]), "bad-label"),
        (with(labelled, 16, &client.address.octets()), "martian"),
    ];
    for (datagram, reason) in from_router {
        let mut net = Net::line(2);
        assert_eq!(net.send_on_link(1, 0, &datagram), []);
        assert_eq!((net.drops(), net.state(0)), (vec![(0, reason, 1)], [0; 3]));
    }
}

#[test]
fn the_kernel_gets_its_own_traffic_within_a_rate_for_each_port() {
    let mut net =
        Net::line_with(2, 16, |_, settings| settings.ports[CLIENTS.index()].kernel_rate = 4);
    let (client, router) = (net.client(0, 0), net.local(0, 1));
    let discover = build::udp((NOBODY, 68), ([255; 4], 67), b"");
    let frames = [
        arp::frame(arp::REQUEST, (client.mac, client.address), (Mac::BROADCAST, router)).to_vec(),
        build::frame(Mac([2; 6]), Mac::BROADCAST, &discover),
        build::frame(
            client.mac,
            Mac([1, 0, 0x5e, 0, 0, 5]),
            &udp(client.address, ip("224.0.0.5"), b""),
        ),
        client.frame(&udp(client.address, router, b"")),
    ];
    for frame in frames.iter().chain(&frames) {
        net.inject(0, CLIENTS, frame.clone());
    }
    assert_eq!((&net.to_kernel[..], net.drops()), (&frames[..], vec![(0, "kernel-rate", 4)]));
    net.send_on_link(1, 0, &udp(ip("10.0.2.2"), ip("10.0.2.1"), b""));
    net.wait(1);
    net.inject(0, CLIENTS, frames[0].clone());
    assert_eq!(net.to_kernel.len(), 6);
}

#[test]
fn arp_cannot_take_a_bound_address() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let alias = net.ask(client, server);
    let claim = arp::frame(
        arp::REPLY,
        (Mac([2; 6]), client.address),
        (port_mac(0, CLIENTS), net.local(0, 1)),
    );
    net.inject(0, CLIENTS, claim.to_vec());
    assert_eq!((net.to_kernel.len(), net.drops()), (0, vec![(0, "spoofed-source", 1)]));
    net.assert_answer_reaches(server, alias, client);
}
