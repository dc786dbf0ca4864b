//! Links and routes change while the routers run.

use std::{collections::BTreeSet, thread};

use crate::support::{Network, SQUARE, eventually};

#[test]
fn traffic_stops_while_a_link_is_down_and_then_resumes_under_the_same_alias() {
    let network = Network::up("paper");
    let conversation = network.conversation("h", "d");
    let alias = conversation.exchange(b"before");

    for link in ["i n", "p h", "d y"] {
        network.shell(&format!("pear-lab link {link} down"));
        network.run("h", "! ping -c 2 -i 0.2 -W 0.3 $d");

        network.shell(&format!("pear-lab link {link} up"));
        network.expect_path("h", "d");
        assert_eq!(conversation.exchange(b"after"), alias, "{link}");
    }
}

#[test]
fn what_is_sent_into_a_cut_link_is_counted_and_never_arrives_late() {
    let network = Network::up("paper");
    let conversation = network.conversation("h", "d");
    network.shell("pear-lab link i n down");
    eventually("i notices", || network.log("i").contains(r#""to-n": link down"#));
    let before = network.drops("i", "link-down");

    // More than the hellos, which are counted too, could add up to.
    for _ in 0..100 {
        conversation.client.send(b"stale").unwrap();
    }
    eventually("i counts them", || network.drops("i", "link-down") >= before + 100);
    // This follows them through p and i.
    network.run("p", "pearctl route add 198.18.255.0/24 via i distance 9");
    network.fail("h", "ping -n -c 1 -w 60 198.18.255.1", "Unreachable");

    network.shell("pear-lab link i n up");
    network.expect_path("h", "d");
    conversation.exchange(b"fresh");
}

#[test]
fn a_cut_link_leaves_the_others_alone() {
    let network = Network::up("paper");
    network.shell("pear-lab link q i down");
    network.run("g", "! ping -c 1 -W 0.3 $d");
    network.run("h", "ping -c 1 -w 60 $d");
}

#[test]
fn a_deleted_route_is_unreachable_until_it_is_added_again() {
    let network = Network::up("paper");
    network.run("p", "pearctl route del 198.18.0.0/28");
    network.fail("h", "ping -c 1 -w 60 $d", "Destination Net Unreachable");
    assert!(network.drops("p", "no-route") > 0);

    network.run("p", "pearctl route add 198.18.0.0/28 via i distance 4");
    network.run("h", "ping -c 1 -w 60 $d");
    let route = &network.show("p", "routes $d")[0];
    assert_eq!((&route["via"][0], &route["distance"]), (&"i".into(), &4.into()));
}

#[test]
fn no_datagram_is_lost_while_routes_change() {
    let network = Network::up(SQUARE);
    let conversation = network.conversation("h", "d");
    network.run("a", "pearctl route add 198.18.0.16/28 via b distance 3");

    let mut aliases = BTreeSet::new();
    thread::scope(|scope| {
        let changes = scope.spawn(|| {
            let script = "for round in $(seq 30); do
                pearctl route add $d/32 via c distance 3
                pearctl route add $d/32 via b,c distance 3
                pearctl route del $d/32
            done";
            network.run("a", script)
        });
        // Each datagram is sent once and must come back.
        for count in (0u32..).take_while(|_| !changes.is_finished()) {
            aliases.insert(conversation.exchange(&count.to_be_bytes()));
        }
    });
    for next_hop in ["b", "c"] {
        network.run("a", &format!("pearctl route add $d/32 via {next_hop} distance 3"));
        aliases.insert(conversation.exchange(b"settled"));
    }
    assert_eq!(aliases.len(), 2, "one alias for each path");
}
