//! `pearctl traceroute`.

use serde_json::Value;

use crate::support::{Network, SQUARE, containing, eventually, receive};

/// Returns each hop as in `r2 2 forwards`.
fn traceroute(network: &Network, router: &str, arguments: &str) -> Vec<String> {
    let way: Value = serde_json::from_str(
        &network.run(router, &format!("pearctl traceroute {arguments} --json")),
    )
    .unwrap();
    let describe = |hop: &Value| {
        let words = ["router", "distance", "outcome", "reason"].map(|key| &hop[key]);
        Vec::from_iter(
            words.iter().filter(|it| !it.is_null()).map(|it| it.to_string().replace('"', "")),
        )
        .join(" ")
    };
    way.as_array().unwrap().iter().map(describe).collect()
}

#[test]
fn it_lists_the_way_and_says_where_and_why_it_ends() {
    let network = Network::with_bird("ring");
    for network in network.families() {
        let way = |to: &str| traceroute(&network, "r1", to);
        assert_eq!(way("$d"), ["r1 3 forwards", "r2 2 forwards", "r3 1 delivers"]);
        assert_eq!(way("$g"), ["r1 drops client-address"]);
        assert!(network.run("r1", "pearctl traceroute $g").contains("clients cannot be addressed"));

        let (subnet, nowhere) = (network.subnet("d"), network.either("192.0.2.1", "2001:db8:9::1"));
        let host_route = ipnet::IpNet::from(nowhere);
        network.run("r1", &format!("pearctl route add {host_route} via r2 distance 9"));
        assert_eq!(way(&nowhere.to_string()), ["r1 9 forwards", "r2 drops no-route"]);
        network.run("r2", &format!("pearctl route add {subnet} via r1 distance 2"));
        assert_eq!(way("$d"), ["r1 3 forwards", "r2 2 forwards", "r1 3 drops tfr"]);
        network.run("r2", &format!("pearctl route del {subnet}"));

        let alias = network.udp_flow("h", "d").exchange(b"abuse").ip();
        network.run("r3", &format!("pearctl block {alias} --to $d --for 60"));
        eventually("the block shows", || way("$d --from $h") == ["r1 3 drops blocked"]);
        network.fail("r1", "pearctl traceroute $d --from $g", "--from must be a host");
    }

    network.reload("r3", "accept_traceroute = ['r4']");
    assert_eq!(traceroute(&network, "r1", "$d"), ["r1 3 forwards", "r2 2 forwards", "declines"]);
    network.shell("pear-lab link r1 r2 down");
    network.expect_route("r1", "$d", "r5 4 kernel");
    let long_way = ["r1 4 forwards", "r5 3 forwards", "r4 2 forwards", "r3 1 delivers"];
    eventually("it goes the long way", || traceroute(&network, "r1", "$d") == long_way);
}

#[test]
fn of_equal_paths_it_follows_the_one_that_each_hosts_traffic_takes() {
    let network = Network::with_bird(SQUARE);
    for network in network.families() {
        network.expect_route("a", "$d", "b,c 3 kernel");
        for address in network.subnet("h").hosts().skip(10).take(6) {
            network.add_address("h", "to-a", address);
            let (client, server) =
                (network.socket_at("h", (address, 0).into()), network.socket("d"));
            let mut link = network.capture("b", "a");
            client.send_to(b"which way?", server.local_addr().unwrap()).unwrap();
            receive(&server);
            let relay = if containing(b"which way?", &link.finish().unwrap()).is_empty() {
                "c"
            } else {
                "b"
            };
            assert_eq!(
                traceroute(&network, "a", &format!("$d --from {address}"))[1],
                format!("{relay} 2 forwards")
            );
        }
    }
}
