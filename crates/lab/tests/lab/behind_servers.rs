//! Pods, service addresses and anycast: prefixes that are routed via hosts on a server LAN.

use std::{collections::BTreeSet, net::UdpSocket};

use crate::support::{LANS, Network, after, discarded, drain, eventually, receive};

#[test]
fn a_prefix_is_shared_among_its_servers_and_only_they_may_send_from_it() {
    let network = Network::with_bird(LANS);
    for network in network.families() {
        let (prefix, service) = (
            network.family.pick("192.0.2.0/24", "2001:db8:9::/64"),
            network.either("192.0.2.7", "2001:db8:9::7"),
        );
        let route_via = |servers: &[&str]| {
            let hops: String = servers.iter().map(|it| format!(" nexthop via ${it}")).collect();
            network.run("z", &format!("ip route replace {prefix} metric 1 {hops}"));
            let via = Vec::from_iter(servers.iter().map(|it| network.ip(it).to_string()));
            network.expect_route("z", &service.to_string(), &format!("{} 1 kernel", via.join(",")));
        };
        let [d, e, f] = ["d", "e", "f"].map(|server| {
            network.add_address(server, "lo", service);
            network.socket_at(server, (service, 7).into())
        });
        let clients =
            Vec::from_iter(network.subnet("h").hosts().skip(10).take(24).map(|address| {
                network.add_address("h", "to-a", address);
                network.socket_at("h", (address, 0).into())
            }));
        // Returns the aliases that each server has answered.
        let ask_all = || {
            let mut seen = [BTreeSet::new(), BTreeSet::new()];
            for client in &clients {
                client.send_to(b"who?", (service, 7)).unwrap();
                let answer = |(server, seen): (&UdpSocket, &mut BTreeSet<_>)| {
                    drain(server).any(|(_, alias)| {
                        server.send_to(b"me", alias).is_ok() && seen.insert(alias)
                    })
                };
                eventually("a server is asked", || [&d, &e].into_iter().zip(&mut seen).any(answer));
                assert_eq!(receive(client), (b"me".into(), (service, 7).into()));
            }
            seen
        };

        route_via(&["d", "e"]);
        let shares = ask_all();
        assert!(shares.iter().all(|share| !share.is_empty()), "{shares:?}");
        assert_eq!(ask_all(), shares, "each client stays with its server");
        network.expect_exchange(("e", service), ("s", network.ip("s")));
        let send_from =
            |server: &UdpSocket| _ = server.send_to(b"forged", (network.ip("s"), 9)).unwrap();
        network.expect_more_drops("z", "spoofed-source", 1, || send_from(&f));

        route_via(&["e"]);
        assert_eq!(ask_all(), [BTreeSet::new(), &shares[0] | &shares[1]]);
        network.expect_more_drops("z", "spoofed-source", 1, || send_from(&d));
    }
}

#[test]
fn a_server_may_have_thousands_of_ipv6_addresses() {
    let lab = Network::up("paper");
    let network = lab.families().last().unwrap();
    let (ours, router) =
        (network.mac("d", "y"), (network.mac("y", "d"), network.next_hop("d", "y")));
    let addresses = (1..=5000).map(|offset| after(network.ip("d"), offset));
    eventually("all are bound", || {
        network.send_all(
            "d",
            "y",
            addresses.clone().map(|address| discarded((ours, address), router)),
        );
        network.used("y", "hosts") > 5000
    });
    assert_eq!(network.drops("y", "hosts-full"), 0);
    let last = addresses.clone().next_back().unwrap();
    network.add_address("d", "to-y", last);
    network.expect_exchange(("h", network.ip("h")), ("d", last));
}
