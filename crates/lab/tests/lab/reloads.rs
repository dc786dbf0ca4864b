//! A reload applies hosts, addresses and quotas, and ends no connection that the new file allows.

use crate::support::{Network, SQUARE, UNKNOWN_MAC, eventually};

#[test]
fn a_host_is_configured_moved_and_released() {
    let network = Network::with_bird(SQUARE);
    for network in network.families() {
        let (address, flow) = (network.ip("h"), network.udp_flow("h", "d"));
        let alias = flow.exchange(b"learnt");
        let state = || {
            let hosts = network.show("a", "hosts");
            let row = hosts
                .as_array()
                .unwrap()
                .iter()
                .find(|it| it["address"] == *address.to_string())
                .cloned();
            row.map(|row| [&row["mac"], &row["state"]].map(|it| it.as_str().unwrap().to_owned()))
        };
        let mac = network.mac("h", "a");
        network.reload("a", &format!("host = [{{ address = '{address}', mac = '{mac}' }}]"));
        assert_eq!(state(), Some([mac.to_string(), "permanent".into()]));
        assert_eq!(flow.exchange(b"configured"), alias);
        network.reload("a", "host = ''");
        assert_eq!(state(), Some([mac.to_string(), "live".into()]));
        assert_eq!(flow.exchange(b"released"), alias);

        network
            .reload("a", &format!("host = [{{ address = '{address}', mac = '{UNKNOWN_MAC}' }}]"));
        assert_eq!(state(), Some([UNKNOWN_MAC.to_string(), "permanent".into()]));
        network.expect_more_drops("a", "no-binding", 1, || {
            _ = flow.server.send_to(b"late", alias).unwrap()
        });
    }
}

#[test]
fn a_subnet_comes_and_goes_and_one_that_is_added_by_hand_gets_a_warning() {
    let network = Network::with_bird(SQUARE);
    let link = network.interface("z", "d");
    let set = |more: &str| {
        network.reload(
            "z",
            &format!("port.to-d.addresses = ['{}', '{}', {more}]", link.address, link.address6),
        )
    };
    let flows = Vec::from_iter(network.families().map(|network| network.udp_flow("h", "d")));
    let aliases = || Vec::from_iter(flows.iter().map(|flow| flow.exchange(b"on the old subnet")));
    let first = aliases();

    set("'192.0.2.1/24', '2001:db8:9::1/64'");
    for network in network.families() {
        network.add_address("d", "to-z", network.family.pick("192.0.2.2/24", "2001:db8:9::2/64"));
        // BIRD finds the subnet on the TAP, and announces it.
        network.expect_exchange(
            ("h", network.ip("h")),
            ("d", network.either("192.0.2.2", "2001:db8:9::2")),
        );
        network
            .run("d", &format!("ping -c 1 -w 60 {}", network.either("192.0.2.1", "2001:db8:9::1")));
    }
    assert_eq!(aliases(), first);

    set("");
    for network in network.families() {
        let gone = network.family.pick("192.0.2.2", "2001:db8:9::2");
        ["z", "a"].iter().for_each(|router| network.expect_route(router, gone, "none"));
    }
    assert_eq!(aliases(), first);
    assert!(!network.log("z").contains("not in the configuration"));
    for network in network.families() {
        let stray = network.family.pick("203.0.113.1/24", "2001:db8:8::1/64");
        network.add_address("z", "sv-d", stray);
        network.expect_log(
            "z",
            &format!("has the address {stray}, which is not in the configuration"),
        );
    }
}

#[test]
fn a_quota_is_lowered_and_raised() {
    let network = Network::with_bird(SQUARE);
    for network in network.families() {
        network.reload("z", "limits.drt_per_host = 1");
        let client = network.subnet("h").hosts().nth(20).unwrap();
        network.add_address("h", "to-a", client);
        network.expect_exchange(("h", client), ("d", network.ip("d")));
        let before = network.drops("z", "drt-quota");
        network
            .socket_at("h", (client, 0).into())
            .send_to(b"one too many", (network.ip("e"), 9))
            .unwrap();
        eventually("it is refused", || network.drops("z", "drt-quota") > before);

        network.reload("z", "limits.drt_per_host = ''");
        network.expect_exchange(("h", client), ("e", network.ip("e")));
    }
    network.expect_log("z", "raise limits.drt_per_host, and reload");
    network.edit("z", "limits.drt = 4096");
    network.fail("z", "pearctl reload", "only a restart can change limits.drt");
}
