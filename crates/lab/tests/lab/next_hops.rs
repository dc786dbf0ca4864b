//! Next hops as Linux has them: objects, groups, those of the other family, and those that we cannot use.

use crate::support::{Family, LANS, Network, SQUARE, eventually};

#[test]
fn routes_follow_nexthop_objects_and_groups_with_or_without_the_compatibility_mode() {
    let network = Network::without_routes(SQUARE);
    for (network, mode) in
        [0, 1].into_iter().flat_map(|mode| network.families().map(move |it| (it, mode)))
    {
        let via = |peer| format!("via {} dev rt-{peer}", network.next_hop("a", peer));
        let (to_d, b, c) = (network.subnet("d"), via("b"), via("c"));
        let version = network.family.pick("-4", "-6");
        network.run("a", &format!("sysctl net.ipv4.nexthop_compat_mode={mode}"));
        for (change, route) in [
            (format!("ip nexthop add id 1 {b}; ip route add {to_d} nhid 1 metric 3"), "b 3 kernel"),
            (format!("ip nexthop replace id 1 {c}"), "c 3 kernel"),
            (format!("ip {version} nexthop replace id 1 blackhole"), "blackhole 3 kernel"),
            (format!("ip nexthop replace id 1 {c}; ip nexthop add id 2 {b}"), "c 3 kernel"),
            (
                format!("ip nexthop add id 3 group 1/2; ip route replace {to_d} nhid 3 metric 3"),
                "b,c 3 kernel",
            ),
            ("ip nexthop delete id 1".into(), "b 3 kernel"),
            ("ip nexthop delete id 2".into(), "none"),
        ] {
            network.run("a", &change);
            network.expect_route("a", "$d", route);
        }
    }
    assert!(!network.log("a").contains("left out"));
}

#[test]
fn servers_and_gateways_may_be_next_hops_of_the_other_family() {
    let network = Network::with_bird(LANS);
    let link_local = |node, peer| network.interface(node, peer).peer_link_local();
    network.run(
        "z",
        &format!("ip route add 192.0.2.0/24 via inet6 {} dev sv-d", link_local("z", "d")),
    );
    network.run("z", "pearctl route add 2001:db8:9::/64 via $d");
    network.run("z", "pearctl route add 0.0.0.0/0 via 2001:db8:0:100::2; pearctl route add ::/0 via 198.51.100.2");
    network.expect_route("z", "192.0.2.7", &format!("{} 1 kernel", link_local("z", "d")));
    for network in network.families() {
        let service = network.either("192.0.2.7", "2001:db8:9::7");
        network.add_address("d", "lo", service);
        network.expect_exchange(("h", network.ip("h")), ("d", service));
        network.expect_exchange(("d", service), ("s", network.ip("s")));
        network.udp_flow("h", "u").exchange(b"out");
        network.udp_flow("u", "e").exchange(b"in");
    }

    // Now the link to the upstream has no address but the link-local ones.
    network.configure("z", "port.to-nat.addresses = []");
    let (z, nat) = (link_local("nat", "z"), link_local("z", "nat"));
    network.run("nat", &format!("ip route replace 100.67.0.0/16 via inet6 {z} dev to-z metric 1"));
    network.run("z", &format!("ip -4 route add default via inet6 {nat} dev gw-nat; ip route add default via {nat} dev gw-nat"));
    network.families().for_each(|it| it.expect_path("e", "u"));
}

#[test]
fn each_route_that_is_not_used_is_named_with_the_reason() {
    let network = Network::without_routes(SQUARE);
    let unfit = [
        ("10.1.0.0/16 dev rt-b", "10.1.0.0/16 is left out: it has no next hop"),
        (
            "10.2.0.0/16 tos 0x10 via 198.19.128.2 metric 3",
            "10.2.0.0/16 is left out: it depends on the source or the TOS",
        ),
        ("100.99.0.0/16 via 198.19.128.2 metric 3", "which is the local scope"),
        ("198.19.0.1 via 198.19.128.2 metric 3", "out: 198.19.0.1/32 is an address of this router"),
        ("throw 10.3.0.0/16", "10.3.0.0/16 is left out: it is of the type throw"),
        (
            "10.4.0.0/16 via 169.254.0.1 dev rt-b onlink metric 3",
            "169.254.0.1 stands in for its next hop",
        ),
    ];
    for (route, words) in unfit {
        network.run("a", &format!("ip route add {route}"));
        network.expect_log("a", words);
    }
    network.run("a", "ip route add 10.5.0.0/16 dev lo");
    network.expect_log("a", "10.5.0.0/16 leaves by no port");
    network.expect_doctor("a", "are left out: 6, such as that to 10.1.0.0/16");

    unfit.iter().for_each(|(route, _)| _ = network.run("a", &format!("ip route delete {route}")));
    eventually("doctor is content", || !network.doctor("a").contains("left out"));
}

#[test]
fn the_routers_own_linux_takes_the_routes_from_the_file_and_from_pearctl() {
    let network = Network::up("paper");
    network.families().for_each(|it| it.expect_path("p", "d"));
    network.configure("p", "address = ''\naddress6 = ''");
    network.families().for_each(|it| it.expect_path("p", "d"));

    let in_linux = |family: Family| {
        network.run(
            "p",
            &format!("ip {} route show dev pear metric 4278198272", family.pick("-4", "-6")),
        )
    };
    for network in network.families() {
        let to_d = network.subnet("d");
        network.run("p", &format!("pearctl route del {to_d}"));
        eventually("Linux loses the route", || in_linux(network.family).is_empty());
        network.run("p", &format!("pearctl route add {to_d} via i distance 4"));
        network.expect_path("p", "d");
    }
}
