//! The default limits carry heavy ordinary use, and a refusal says what to raise.

use std::net::IpAddr;

use wire::Mac;

use crate::support::{Network, after, discarded, eventually, watch};

const FUNNEL: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/topologies/funnel.toml");
const EDGES: [(&str, &str); 3] = [("h", "p"), ("g", "q"), ("k", "r")];

/// Each edge has a subnet for 32,000 clients, and nothing outside answers.
fn funnel() -> Network {
    let network = Network::with_bird(FUNNEL);
    for (host, router) in EDGES {
        let link = network.interface(router, host);
        network.reload(
            router,
            &format!(
                "port.to-{host}.addresses = ['{}/17', '{}']",
                link.address.addr(),
                link.address6
            ),
        );
        network.families().for_each(|network| network.expect_path(host, "d"));
    }
    network.run("nat", "sysctl -qw net.ipv4.ip_forward=0 net.ipv6.conf.all.forwarding=0; ip -6 route add blackhole 2001:db9::/32");
    network
}

fn outside(network: &Network, count: u32) -> Vec<IpAddr> {
    let first = network.either("11.0.0.0", "2001:db9::");
    (1..=count).map(|offset| after(first, offset)).collect()
}

/// Each of `clients` made-up hosts on an edge's link writes once to each destination.
fn write(network: &Network, (host, router): (&str, &str), clients: u32, destinations: &[IpAddr]) {
    let (first, to) = (network.subnet(host).addr(), network.mac(router, host));
    let client = move |number: u32| {
        let [_, a, b, c] = number.to_be_bytes();
        (Mac([2, 1, 0, a, b, c]), after(first, 256 + number))
    };
    let to_each =
        |&destination| (0..clients).map(move |number| discarded(client(number), (to, destination)));
    network.send_all(host, router, destinations.iter().flat_map(to_each));
}

/// The same, until y has an entry for each pair. A frame may be lost in a full ring.
fn enter(network: &Network, edge: (&str, &str), clients: u32, destinations: &[IpAddr]) {
    for destinations in destinations.chunks((20_000 / clients).max(1) as usize) {
        let wanted = network.used("y", "drt") + u64::from(clients) * destinations.len() as u64;
        eventually(&format!("y has {wanted} entries"), || {
            write(network, edge, clients, destinations);
            network.used("y", "drt") >= wanted
        });
    }
}

#[test]
fn the_defaults_carry_a_large_office_a_busy_host_and_a_popular_server_at_once() {
    let network = funnel();
    for network in network.families() {
        enter(&network, EDGES[0], 1000, &outside(&network, 500));
        enter(&network, EDGES[1], 1, &outside(&network, 100_000));
        let _sink = network.socket_at("d", (network.ip("d"), 9).into());
        EDGES.into_iter().for_each(|edge| enter(&network, edge, 16_667, &[network.ip("d")]));
    }
    for router in ["p", "q", "r", "i", "y"] {
        let stats = network.show(router, "stats");
        assert!(
            stats["refusals"].as_array().unwrap().iter().all(|it| it["frames"] == 0),
            "{router}: {stats}"
        );
    }
}

#[test]
fn an_abuser_locks_nobody_out_and_everyone_is_told_what_ran_short() {
    let network = funnel();
    network.configure("y", "limits.drt = 4096\nmetrics = '127.0.0.1:9100'");
    network.run("y", "ip link set lo up");
    for network in network.families() {
        network.expect_path("h", "d");
        let (many, before) = (outside(&network, 200), network.drops("y", "drt-quota"));
        // Any number of frames may be lost in full rings, so only a refusal shows that the quota is reached.
        eventually("the abuser has all that it may", || {
            write(&network, EDGES[0], 50, &many);
            network.drops("y", "drt-quota") > before && network.used("y", "drt") >= 2700
        });
        let new = network.subnet("g").hosts().nth(20).unwrap();
        network.add_address("g", "to-q", new);
        network.expect_exchange(("g", new), ("d", network.ip("d")));

        let refused = after(many[0], 1000);
        let unreachable = network.family.pick("Host Unreachable", "Address unreachable");
        let trace =
            watch(&network, "y", &format!("pearctl trace --count 1 --address {refused}"), || {
                eventually("the sender is told", || {
                    let said = network
                        .exec("h", &format!("ping -n -c 1 -W 0.3 {refused}"))
                        .output()
                        .unwrap();
                    String::from_utf8_lossy(&said.stdout).contains(unreachable)
                });
            });
        assert!(
            trace.contains("drt-quota: room is short; raise limits.drt, and restart"),
            "{trace}"
        );
    }
    network.expect_log("y", "help: raise limits.drt, and restart");
    assert!(
        network.run("y", "pearctl doctor || true").contains("for lack of room under limits.drt")
    );
    let metrics = network.run("y", "curl -q -sS --noproxy '*' http://127.0.0.1:9100/metrics");
    let count = metrics
        .lines()
        .find_map(|it| it.strip_prefix(r#"pear_refused_frames_total{limit="limits.drt"} "#));
    assert_eq!(count.unwrap().parse(), Ok(network.drops("y", "drt-quota")));
}

#[test]
fn the_places_of_next_hops_that_have_gone_are_used_again_across_restarts_too() {
    let network = Network::without_routes("paper");
    for round in 0..4 {
        let network = network.families().nth(round % 2).unwrap();
        let prefix = |number| after(network.either("203.0.113.0", "2001:db8:9::"), number);
        let hop =
            |number| after(network.either("10.9.0.0", "fe80::9:0"), 256 * round as u32 + number);
        let routes = |verb: &str| {
            let line = |number| {
                format!(
                    "route {verb} {} via {} dev rt-i metric 2 onlink\n",
                    prefix(number),
                    hop(number)
                )
            };
            network.run(
                "p",
                &format!("ip -batch - <<END\n{}END", String::from_iter((1..=120).map(line))),
            );
        };
        let count = || {
            network
                .show("p", "routes")
                .as_array()
                .unwrap()
                .iter()
                .filter(|it| it["source"] == "kernel")
                .count()
        };
        routes("add");
        eventually("every route is taken", || count() == 120);
        routes("del");
        eventually("they have gone", || count() == 0);
        if round == 1 {
            network.shell("pear-lab restart p");
        }
    }
    network.expect_adjacency("p", "i");
}
