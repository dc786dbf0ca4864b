//! The domain meets ordinary IP, at gateways b and c.
//!
//! The NAT is 198.51.100.2 to b and 198.51.100.6 to c, and sends what is for our servers to b.

use std::{
    collections::BTreeSet,
    net::{Ipv4Addr, UdpSocket},
};

use crate::support::{Conversation, Network, errands, eventually, holding, receive};

/// Traffic leaves and enters by b.
fn with_static_routes(changes_to_b: &str) -> Network {
    let network = Network::without_routes("gateway");
    let default = "route = [{ prefix = '0.0.0.0/0', via = '198.51.100.2', distance = 1 }]";
    network.configure("b", &format!("{default}\n{changes_to_b}"));
    network.expect_adjacency("a", "b");
    network.run("a", "pearctl route add 0.0.0.0/0 via b");
    network.run("b", "pearctl route add 198.18.0.0/28 via a distance 2");
    network.expect_path("h", "w");
    network
}

#[test]
fn clients_reach_outside_servers_through_the_nat_by_either_gateway() {
    let network = Network::with_bird("gateway");
    network.check_documented("b");
    network.expect_route("a", "$w", "b,c 2 kernel");
    network.expect_path("w", "d");
    assert_eq!(network.conversation("h", "w").exchange(b"out").ip().to_string(), "203.0.113.1");
    assert_ne!(network.conversation("w", "d").exchange(b"in").ip(), network.address("w"));

    network.shell("pear-lab link b nat down");
    network.expect_route("a", "$w", "c 2 kernel");
    let mut upstream = network.capture("nat", "c");
    network.conversation("h", "w").exchange(b"by c");
    // The NAT sees an alias from c's interval.
    assert_eq!(holding(b"by c", &upstream.finish().unwrap())[0][14 + 12..][..2], [100, 66]);
}

#[test]
fn path_mtu_discovery_works_for_clients_and_for_outside_hosts() {
    let network = with_static_routes("");
    errands::discover_the_domains_mtu(&network, "h", "w");
    network.run("w", "ip route flush cache");
    errands::discover_the_domains_mtu(&network, "w", "d");

    // Now the narrowest link lies outside, and the NAT's errors must find their way in.
    network.run("nat", "ip link set to-w mtu 1400");
    let Conversation { client, server } = network.conversation("h", "w");
    errands::learn_the_mtu(&network, "h", [&client, &server], 1450, 1400);

    let conversation = network.conversation("w", "d");
    conversation.server.connect(conversation.exchange(b"hello")).unwrap();
    errands::learn_the_mtu(&network, "d", [&conversation.server, &conversation.client], 1450, 1400);
}

#[test]
fn outside_hosts_get_origin_ids_of_their_own_within_a_quota() {
    let network = with_static_routes("limits.hosts = 8");
    network.conversation("h", "w").exchange(b"before");
    let server = network.socket("d");
    network
        .run("w", "for host in $(seq 3 14); do ip address add 203.0.113.$host/28 dev to-nat; done");
    let hosts = (2..=14).map(|host| {
        let bind = || Ok(UdpSocket::bind((Ipv4Addr::new(203, 0, 113, host), 0))?);
        network.lab.within("w", bind).unwrap()
    });
    let hosts: Vec<UdpSocket> = hosts.collect();

    let mut aliases = BTreeSet::new();
    server.set_nonblocking(true).unwrap();
    for host in &hosts {
        let refused = network.drops("b", "hosts-full");
        host.send_to(b"hello", server.local_addr().unwrap()).unwrap();
        eventually("it arrives or is refused", || match server.recv_from(&mut [0]) {
            Ok((_, alias)) => aliases.insert(alias.ip()),
            Err(_) => network.drops("b", "hosts-full") > refused,
        });
    }
    assert!((2..=8).contains(&aliases.len()), "{aliases:?}");

    // Those that are in, and our own clients, lose nothing by it.
    network.conversation("w", "d").exchange(b"still in");
    network.conversation("h", "w").exchange(b"after");
}

#[test]
fn an_outside_source_cannot_be_one_of_ours() {
    let network = with_static_routes("");
    let server = network.socket("d");
    network.conversation("w", "d").exchange(b"hello");
    // A client's, one of a server's subnet, and a loopback. The NAT would rewrite the first.
    network.run("nat", "nft flush ruleset");
    for forged in ["$h", "198.18.0.3", "$c"] {
        network.run(
            "w",
            &format!("ip address add {forged}/32 dev lo; ! ping -c 1 -W 0.1 -I {forged} $d"),
        );
    }
    network.expect_drops("b", "spoofed-source", 3);
    network.socket("w").send_to(b"genuine", server.local_addr().unwrap()).unwrap();
    assert_eq!(receive(&server).0, b"genuine");
}

#[test]
fn no_datagram_circles_through_two_gateways_and_a_nat_with_a_wrong_route() {
    let network = with_static_routes("");
    network.run("nat", "ip route add 192.0.2.0/24 via 198.51.100.5");
    let links = ["b", "c"].map(|gateway| network.capture("nat", gateway));
    let client = network.socket("h");

    // The NAT hides the alias, so c sees an outside host. It would send that straight out again.
    network.run("c", "pearctl route add 0.0.0.0/0 via 198.51.100.6 distance 1");
    client.send_to(b"short circle", "192.0.2.1:9").unwrap();
    network.expect_drops("c", "gateway-loop", 1);

    // Or across the domain to b, at ever smaller distances, where TFR has nothing to object to.
    network.run("c", "pearctl route add 192.0.2.0/24 via a distance 3");
    network.run("a", "pearctl route add 192.0.2.0/24 via b distance 2");
    client.send_to(b"long circle", "192.0.2.1:9").unwrap();
    network.expect_drops("b", "gateway-loop", 1);

    for frames in links.map(|mut link| link.finish().unwrap()) {
        assert_eq!(
            [&b"short circle"[..], b"long circle"].map(|it| holding(it, &frames).len()),
            [1, 1]
        );
    }
}

#[test]
fn gateways_whose_intervals_overlap_are_reported() {
    let network = Network::without_routes("gateway");
    let quickly = "domain.hello_interval = 200";
    // a has no gateway, so it may share b's interval. c may not.
    for router in ["a", "b", "c"] {
        network.configure(router, &format!("interval = '100.64.0.0/16'\n{quickly}"));
    }
    network.expect_log("b", "the gateway at 198.51.100.5");
    network.expect_log("c", "intervals overlap");
    assert!(!network.log("a").contains("overlap"));
}

#[test]
fn routers_on_one_server_lan_whose_intervals_overlap_are_reported() {
    let network = Network::without_routes("paper");
    let lan = |port, address| {
        format!(
            "interval = '100.99.0.0/16'\n[port.{port}]\nfaces = 'hosts'\naddresses = ['{address}']"
        )
    };
    network.configure("n", &lan("to-y", "198.18.9.1/24"));
    network.configure("y", &lan("to-n", "198.18.9.2/24"));
    for router in ["n", "y"] {
        network.expect_log(router, "intervals overlap");
    }
}
