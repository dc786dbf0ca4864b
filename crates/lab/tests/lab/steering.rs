//! `pearctl port` and `clear`, the counts of bytes, and what a datagram for a client is told.

use serde_json::Value;

use crate::support::{Network, SQUARE, UNKNOWN_MAC, discarded, eventually, watch};

fn port(network: &Network, router: &str, name: &str) -> Value {
    network
        .show(router, "ports")
        .as_array()
        .unwrap()
        .iter()
        .find(|it| it["name"] == name)
        .unwrap()
        .clone()
}

#[test]
fn traffic_goes_round_a_port_that_is_down_until_it_is_set_up_again() {
    let network = Network::with_bird(SQUARE);
    network.fail("a", "pearctl port nowhere down", "there is no port \"nowhere\"");
    network.run("a", "pearctl port to-b down");
    network.shell("pear-lab restart a");
    network.expect_log("a", "port \"to-b\" stays down");
    assert!(network.run("a", "pearctl show ports").contains("admin-down"));
    let sent = port(&network, "a", "to-b")["sent"].clone();
    for network in network.families() {
        network.expect_route("a", "$d", "c 3 kernel");
        network.expect_route("z", "$s", "c 3 kernel");
        network.expect_path("h", "d");
    }
    assert_eq!(port(&network, "a", "to-b")["sent"], sent);
    eventually("what b sends is dropped", || network.drops("a", "link-down") != 0);

    network.run("a", "pearctl port to-b up");
    network.expect_adjacency("a", "b");
    network.families().for_each(|network| network.expect_route("a", "$d", "b,c 3 kernel"));
}

#[test]
fn hosts_neighbors_and_counters_can_be_cleared() {
    let network = Network::with_bird(SQUARE);
    for network in network.families() {
        let flow = network.udp_flow("h", "d");
        let alias = flow.exchange(b"first");
        network.run("a", "pearctl clear host $h");
        network.fail("a", "pearctl clear host $h", "has no learnt binding");
        network.expect_more_drops("a", "no-binding", 1, || {
            _ = flow.server.send_to(b"late", alias).unwrap()
        });
        assert_ne!(flow.exchange(b"second").ip(), alias.ip());
    }

    network.fail("z", "pearctl clear neighbor nobody", "nobody");
    network.run("z", "pearctl clear neighbor b; pearctl clear neighbor c");
    network.expect_log("z", "it was cleared with pearctl");
    network.families().for_each(|network| network.expect_path("h", "d"));

    let before = port(&network, "a", "to-h")["received"].as_u64().unwrap();
    network.run("a", "pearctl clear counters");
    assert_eq!(network.drops("a", "no-binding"), 0);
    assert!(port(&network, "a", "to-h")["received"].as_u64().unwrap() < before);
}

#[test]
fn bytes_are_counted_beside_frames() {
    let network = Network::up("paper");
    network.configure("y", "metrics = '127.0.0.1:9100'");
    network.run("y", "ip link set lo up");
    // The other end of the link counts the same frames.
    let counts = || {
        let linux = network.run("d", "cat /sys/class/net/to-y/statistics/{tx,rx}_bytes");
        let ours = port(&network, "y", "to-d");
        let ours = ["received_bytes", "sent_bytes"].map(|key| ours[key].as_i64().unwrap());
        let linux = Vec::from_iter(linux.lines().map(|line| line.parse::<i64>().unwrap()));
        (ours, [linux[0] - ours[0], linux[1] - ours[1]])
    };
    network.families().for_each(|network| network.expect_path("h", "d"));
    eventually("both ends have counted alike", || {
        let before = counts();
        network
            .families()
            .for_each(|network| _ = network.run("h", "ping -c 5 -i 0.01 -s 1000 -w 60 $d"));
        let after = counts();
        assert!((0..2).all(|way| after.0[way] >= before.0[way] + 5 * (1042 + 1062)));
        after.1 == before.1
    });
    let metrics = network.run("y", "curl -q -sS --noproxy '*' http://127.0.0.1:9100/metrics");
    let sent = metrics
        .lines()
        .find_map(|it| it.strip_prefix(r#"pear_port_sent_bytes_total{port="to-d"} "#));
    assert!(sent.unwrap().parse::<u64>().unwrap() >= 5 * (1042 + 1062));

    // Hellos are all that there is on a router link.
    let top: Value =
        serde_json::from_str(&network.run("y", "pearctl top -n 1 -i 2 --json")).unwrap();
    let link = top["ports"].as_array().unwrap().iter().find(|it| it["name"] == "to-n").unwrap();
    let [frames, bytes] = ["sent", "sent_bytes"].map(|key| link[key].as_f64().unwrap());
    assert!(frames > 0.0 && (42.0..400.0).contains(&(bytes / frames)), "{link}");
}

#[test]
fn a_datagram_for_a_client_is_told_that_clients_cannot_be_addressed() {
    let network = Network::up("paper");
    for network in network.families() {
        let neighbor = network.subnet("h").hosts().nth(20).unwrap();
        for client in [network.ip("g"), neighbor] {
            let source = network.subnet("h").hosts().nth(21).unwrap();
            let frame = discarded((UNKNOWN_MAC, source), (network.mac("p", "h"), client));
            network.expect_more_drops("p", "client-address", 1, || {
                let line = format!("pearctl trace --count 1 --address {client}");
                let trace = watch(&network, "p", &line, || network.send("h", "p", &frame));
                assert!(trace.contains("clients cannot be addressed"), "{trace}");
            });
        }
    }
    network.expect_log("p", "clients cannot be addressed");
}
