//! An address goes to another MAC.

use wire::Mac;

use crate::support::{LANS, Network, UNKNOWN_MAC, discarded, receive};

/// Gives a node's link to its router another MAC. Linux announces that only if it is told to.
fn change_mac(network: &Network, node: &str, router: &str, mac: Mac, announces: bool) {
    let (link, flag) = (format!("to-{router}"), u8::from(announces));
    network.run(
        node,
        &format!(
            "sysctl -qw net.ipv4.conf.{link}.arp_notify={flag} net.ipv6.conf.{link}.ndisc_notify={flag}
             ip link set {link} address {mac}"
        ),
    );
}

#[test]
fn a_server_and_an_upstream_router_are_followed_to_their_new_macs() {
    let network = Network::with_bird(LANS);
    for (mac, (node, beyond)) in
        [([2, 0, 0, 0, 7, 1], ("d", "d")), ([2, 0, 0, 0, 7, 2], ("nat", "u"))]
    {
        let flows = Vec::from_iter(network.families().map(|network| {
            network.expect_path("h", beyond);
            network.udp_flow("h", beyond)
        }));
        let aliases = Vec::from_iter(flows.iter().map(|flow| flow.exchange(b"before")));
        let old = network.mac(node, "z");
        change_mac(&network, node, "z", Mac(mac), true);
        for ((network, flow), alias) in network.families().zip(flows).zip(aliases) {
            let address = network.next_hop("z", node);
            network.expect_log("z", &format!("{address} has moved from {old} to {}", Mac(mac)));
            network.expect_path("h", beyond);
            assert_eq!(flow.exchange(b"after"), alias);
        }
    }
    // Outside hosts came by the old MAC before.
    network.families().for_each(|network| network.expect_path("u", "s"));
}

#[test]
fn a_clients_successor_gets_the_address_unannounced_but_none_of_the_old_answers() {
    let network = Network::with_bird(LANS);
    let flows = Vec::from_iter(network.families().map(|network| network.udp_flow("h", "d")));
    let aliases = Vec::from_iter(flows.iter().map(|flow| flow.exchange(b"the first holder")));
    change_mac(&network, "h", "a", UNKNOWN_MAC, false);
    for ((network, flow), old) in network.families().zip(flows).zip(aliases) {
        network.expect_exchange(("h", network.ip("h")), ("d", network.ip("d")));
        network.expect_log("a", &format!("{} has moved", network.ip("h")));
        assert_ne!(flow.exchange(b"the second holder").ip(), old.ip());
        network.expect_more_drops("a", "no-binding", 1, || {
            _ = flow.server.send_to(b"late", old).unwrap()
        });
        flow.exchange(b"nothing has come between");
    }
}

#[test]
fn a_holder_that_answers_keeps_its_address_and_the_conflict_is_logged() {
    let network = Network::with_bird(LANS);
    for network in network.families() {
        let flow = network.udp_flow("h", "d");
        let alias = flow.exchange(b"before");
        for (node, router) in [("h", "a"), ("d", "z"), ("nat", "z")] {
            network.expect_path("h", "u");
            let address =
                if node == "nat" { network.next_hop("z", node) } else { network.ip(node) };
            let server = (network.mac(router, node), network.ip("s"));
            network.send(node, router, &discarded((UNKNOWN_MAC, address), server));
            let holder = network.mac(node, router);
            network.expect_log(
                router,
                &format!("{UNKNOWN_MAC} uses {address}, which {holder} still holds"),
            );
        }
        flow.server.send_to(b"still yours", alias).unwrap();
        assert_eq!(receive(&flow.client).0, b"still yours");
    }
    assert!(!(network.log("a") + &network.log("z")).contains("has moved"));
}
