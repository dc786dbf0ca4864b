//! Where the domain meets ordinary IP. The gateway is the last router's port for servers, and the
//! upstream router is server 0 there.

use std::net::Ipv4Addr;

use forward::{
    Route, Source, Target,
    settings::{Faces, Port},
};
use wire::Distance;

use crate::{
    net::{Host, Net, SERVERS, ip, prefix, server},
    packets::*,
};

const FAR: Ipv4Addr = Ipv4Addr::new(203, 0, 113, 7);

fn open_gateway(net: &mut Net, router: usize) {
    let route = Route::new(
        Target::Gateway(SERVERS, server(router, 0).address.into()),
        Distance::ATTACHED,
        Source::Config,
    );
    net.nodes[router].routes.apply([(prefix("0.0.0.0/0"), Some(&route))]).unwrap();
}

/// Three routers in a row, and the far host as it looks from the gateway.
fn domain(gateways: &[usize]) -> (Net, Host) {
    let mut net = Net::line_with(3, 16, |router, settings| {
        settings.limits.hosts = 3 + 4 * 5;
        if gateways.contains(&router) {
            settings.ports[SERVERS.index()].faces = Faces::Gateway;
        }
    });
    net.route(0, "0.0.0.0/0", &[1], 3);
    net.route(1, "0.0.0.0/0", &[2], 2);
    open_gateway(&mut net, 2);
    (net, Host { address: FAR, ..server(2, 0) })
}

#[test]
fn a_client_reaches_outside_under_an_alias_and_hears_of_the_path_mtu() {
    let (mut net, far) = domain(&[2]);
    let client = net.client(0, 0);
    let alias = net.ask(client, far);
    net.assert_answer_reaches(far, alias, client);
    let error = |to| icmp(ip("192.0.2.1"), to, [3, 4], &udp(to, FAR, b"question"));
    assert_eq!(net.deliver(far, client, &error(alias)), error(client.address));
    assert_eq!((net.state(2), net.drops()), ([1, 1, 0], vec![]));
}

#[test]
fn outside_hosts_reach_a_server_under_origin_ids_of_their_own_within_a_quota() {
    let (mut net, far) = domain(&[2]);
    // They may have three quarters of the 20 free places.
    let hosts =
        Vec::from_iter((0..16).map(|last| Host { address: [203, 0, 113, 1 + last].into(), ..far }));
    let aliases: Vec<_> = hosts[..15].iter().map(|&host| net.ask(host, server(0, 0))).collect();
    assert_eq!(net.crossed[0].datagram()[22], 0x12);
    let error =
        net.deliver(hosts[15], hosts[15], &udp(hosts[15].address, server(0, 0).address, b""));
    assert_eq!(error[20..22], [3, 1], "host unreachable");
    for (&host, alias) in hosts.iter().zip(aliases) {
        net.assert_answer_reaches(server(0, 0), alias, host);
    }
    // Those on the gateway's own link have room of their own.
    net.ask(server(2, 50), server(0, 0));
    assert_eq!(net.drops(), [(2, "hosts-full", 1)]);
}

#[test]
fn an_error_from_outside_goes_as_the_host_that_it_quotes_and_makes_no_state() {
    let (mut net, far) = domain(&[2]);
    let (server, other) = (server(0, 0), server(0, 1));
    let alias = net.ask(far, server);
    let error =
        |from, to: Host, about| icmp(from, to.address, [3, 4], &udp(to.address, about, b"answer"));
    assert_eq!(
        net.deliver(far, server, &error(ip("192.0.2.1"), server, FAR)),
        error(alias, server, alias)
    );
    assert_eq!(net.send(far, &error(FAR, server, ip("203.0.113.99"))), []);
    assert_eq!(net.send(far, &error(FAR, other, FAR)), []);
    assert_eq!(net.drops(), [(0, "no-drt-entry", 1), (2, "no-binding", 1)]);
    assert_eq!([net.state(0), net.state(2)], [[1, 1, 0], [0, 0, 1]]);
}

#[test]
fn no_source_from_outside_may_be_local_or_the_domains_own() {
    let (mut net, far) = domain(&[2]);
    for forged in
        [net.client(0, 0).address, server(1, 0).address, ip("198.18.2.1"), ip("127.0.0.1")]
    {
        assert_eq!(net.send(far, &udp(forged, server(0, 0).address, b"")), []);
    }
    assert_eq!((net.drops(), net.state(2)), (vec![(2, "spoofed-source", 4)], [0; 3]));
}

#[test]
fn no_source_from_outside_may_be_on_another_link() {
    let mut net = Net::line_with(2, 16, |_, settings| {
        settings.ports[0] =
            Port::new(Faces::Gateway, settings.ports[0].mac, vec![prefix("192.0.2.1/24")]);
        settings.ports[1].faces = Faces::Gateway;
    });
    for forged in ["192.0.2.2", "10.0.2.2"] {
        assert_eq!(net.send(server(0, 0), &udp(ip(forged), server(1, 0).address, b"")), []);
    }
    assert_eq!(net.drops(), [(0, "spoofed-source", 2)]);
}

#[test]
fn what_came_in_by_a_gateway_leaves_by_none() {
    let (mut net, far) = domain(&[0, 2]);
    let elsewhere = udp(FAR, ip("192.0.2.1"), b"");
    assert_eq!(net.send(far, &elsewhere), []);
    assert_eq!(net.send(server(0, 0), &elsewhere), []);
    assert_eq!((net.drops(), net.state(2)), (vec![(2, "gateway-loop", 2)], [0; 3]));
}
