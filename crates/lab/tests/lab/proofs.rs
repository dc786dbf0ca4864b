//! An ingress proves each path to the egress, and hosts have no part in that.

use std::{
    collections::BTreeSet,
    fs,
    net::IpAddr,
    thread,
    time::{Duration, Instant},
};

use serde_json::{Value, json};
use testdata::Backbone;
use wire::build;

use crate::support::{
    Family, Network, UdpFlow,
    blocks::{OneWayFlow, expect_no_blocks, traceback},
    containing,
    datagrams::Datagram,
    drain, eventually,
    proofs::{Kind, PROTOCOL, assert_none_reached},
    workloads,
};

const TRIANGLE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/topologies/triangle.gml");

/// Gives p new secrets, so that y has no proof for its traffic. Then h sends one datagram, once.
/// Returns its flow, and what crossed y's link meanwhile.
fn first_exchange(network: &Network) -> (UdpFlow, Vec<Vec<u8>>) {
    network.run("p", "pearctl rekey");
    network.expect_adjacency("p", "i");
    let mut link = network.capture("y", "n");
    let flow = network.udp_flow("h", "d");
    flow.exchange(b"the first question");
    (flow, link.finish().unwrap())
}

/// The HIP of a datagram between routers, in either direction.
fn hip_of(datagram: &Datagram) -> Option<&[u8]> {
    [&datagram.source, &datagram.destination].into_iter().find_map(|address| match address[..] {
        [100, 64..128, _, _] => Some(&address[..]),
        [0xfd, 0x70, ..] => address.get(8..12),
        _ => None,
    })
}

/// Repeats `traffic` until no challenge or proof takes the path of its question. By itself an egress
/// challenges paths that have died, and one whose keep-alive is late on a busy machine.
#[track_caller]
fn expect_no_challenge_from(network: &Network, mut traffic: impl FnMut()) {
    eventually("the traffic draws no challenge", || {
        let mut link = network.capture("y", "n");
        traffic();
        let frames = link.finish().unwrap();
        let question = Datagram::of(containing(b"question", &frames)[0]).unwrap();
        let messages = [Kind::Challenge, Kind::Proof].map(|kind| kind.among(&frames)).concat();
        messages.iter().all(|message| hip_of(message) != hip_of(&question))
    });
}

#[test]
fn the_first_datagram_waits_for_one_exchange_and_later_ones_for_none() {
    let mut hosts = 10..250;
    for network in Network::up("paper").families() {
        let (flow, frames) = first_exchange(&network);
        let first = Datagram::of(containing(b"the first question", &frames)[0]).unwrap();
        let name = |datagram: Datagram| match Kind::of(&datagram) {
            Some(Kind::Challenge) => Some("challenge"),
            Some(Kind::Proof) => Some("proof"),
            Some(Kind::KeepAlive) => None,
            None if datagram.source == first.source => Some("question"),
            None => Some("answer"),
        };
        let datagrams = frames.iter().filter_map(|frame| Datagram::of(frame));
        let on_its_path = datagrams.filter(|it| hip_of(it) == hip_of(&first));
        let order: Vec<_> = on_its_path.filter_map(name).collect();
        // On a busy machine a challenge may be repeated, and each is answered.
        let steps = ["question", "challenge", "proof", "answer"];
        let places = steps.map(|step| order.iter().position(|&it| it == step).expect(step));
        assert!(places.is_sorted(), "{order:?}");

        // The one proof serves the router's other hosts and the other family too.
        expect_no_challenge_from(&network, || {
            flow.exchange(b"a later question");
            let nth = hosts.next().expect("each try needs a new host");
            network.families().for_each(|it| _ = flow_of_a_new_host(&it, nth).exchange(b"hello"));
            thread::sleep(Duration::from_millis(200));
        });
    }
}

fn flow_of_a_new_host(network: &Network, nth: usize) -> UdpFlow {
    let address = network.subnet("h").hosts().nth(nth).unwrap();
    network.run(
        "h",
        &format!("ip address add {address} dev to-p {}", network.family.pick("", "nodad")),
    );
    let client = network.socket_at("h", (address, 0).into());
    let server = network.socket("d");
    client.connect(server.local_addr().unwrap()).unwrap();
    UdpFlow { client, server }
}

#[test]
fn a_server_can_neither_make_nor_see_nor_provoke_a_challenge() {
    for network in Network::up("paper").families() {
        let mut at_server = network.capture("d", "y");
        let mut at_client = network.capture("h", "p");
        let (flow, frames) = first_exchange(&network);
        let alias = flow.exchange(b"before").ip();
        let challenge = recorded(&network, Kind::Challenge, &frames);
        let proof = recorded(&network, Kind::Proof, &frames);

        expect_no_challenge_from(&network, || {
            // The recording goes out as it is. In IPv4 its label is an option, which no host may send.
            let recording = [&challenge.header[..], &challenge.payload].concat();
            network.expect_more_drops(
                "y",
                network.family.pick("ip-options", "malformed"),
                1,
                || {
                    network.send_datagram("d", "y", &recording);
                },
            );
            for body in [&challenge.payload[..], &[b'x'; 64]] {
                network.expect_forgeries_dropped("d", "y", alias, body);
            }
            network.expect_forgeries_dropped("h", "p", network.ip("d"), &proof.payload);
            network.expect_more_drops("y", "no-drt-entry", 1, || {
                let unknown = network.either("100.68.0.1", "fd70:6561:7200::6444:1");
                flow.server.send_to(b"to nobody", (unknown, 9)).unwrap();
            });
            assert_eq!(flow.exchange(b"a later question").ip(), alias);
        });

        assert_eq!(network.drops("p", "bad-proof") + network.drops("y", "bad-proof"), 0);
        assert_none_reached(&network, "d", &at_server.finish().unwrap());
        assert_none_reached(&network, "h", &at_client.finish().unwrap());
    }
}

/// Returns the last message of this kind in the network's family.
#[track_caller]
fn recorded(network: &Network, kind: Kind, frames: &[Vec<u8>]) -> Datagram {
    let found = kind.among(frames).into_iter().rfind(|it| it.family() == network.family);
    found.unwrap_or_else(|| panic!("no {kind:?} crossed the link"))
}

#[test]
fn hosts_may_use_the_experimental_protocol_and_a_challenge_in_it_is_only_data() {
    for network in Network::up("paper").families() {
        let (flow, frames) = first_exchange(&network);
        let alias = flow.exchange(b"before").ip();
        let body = recorded(&network, Kind::Challenge, &frames).payload;
        let mut link = network.capture("y", "n");
        let captures = [("h", network.capture("h", "p")), ("d", network.capture("d", "y"))];

        let server = network.ip("d");
        network.send_datagram("d", "y", &build::datagram(server, alias, PROTOCOL, &body));
        network.send_datagram("h", "p", &build::datagram(network.ip("h"), server, PROTOCOL, &body));
        flow.exchange(b"after");

        for (host, mut capture) in captures {
            let frames = capture.finish().unwrap();
            let datagrams = frames.iter().filter_map(|frame| Datagram::of(frame));
            let whole = datagrams.filter(|it| it.protocol == PROTOCOL && it.payload == body);
            assert_eq!(whole.count(), 2, "{host} should have sent one and received one");
        }
        assert_eq!(Kind::Proof.among(&link.finish().unwrap()).len(), 0);
    }
}

#[test]
fn two_egresses_that_pool_their_tables_find_no_common_name() {
    let network = Network::up(TRIANGLE);
    let [first, second] = [("r1", "s1"), ("r7", "s7")].map(|(egress, server)| {
        let mut names = BTreeSet::new();
        for network in network.families() {
            let alias = network.udp_flow("c0", server).exchange(b"hello").ip();
            network.expect_proof(egress, alias, "proven");
            let entry = network.drt_entry(egress, alias);
            for key in ["alias", "hip", "origin_id", "pseudonym", "stable_id"] {
                assert_ne!(entry[key], Value::Null, "{key} in {entry}");
                names.insert(entry[key].to_string());
            }
        }
        let paths = network.show(egress, "hrt");
        let pseudonyms = paths.as_array().unwrap().iter().map(|it| &it["proof"]["pseudonym"]);
        names.extend(pseudonyms.filter(|it| it.is_string()).map(Value::to_string));
        names
    });
    assert_eq!(first.intersection(&second).collect::<Vec<_>>(), Vec::<&String>::new());
}

/// Moves h's traffic in the ring from r2 to r5.
fn reroute(network: &Network) {
    for network in network.families() {
        network.run("r1", &format!("pearctl route add {} via r5 distance 4", network.subnet("d")));
    }
}

#[test]
fn an_operator_sees_two_paths_of_one_ingress_and_a_traceback_follows_the_new_one() {
    let network = Network::up("ring");
    let open = |network: Network| {
        let flow = network.udp_flow("h", "d");
        let alias = flow.exchange(b"by r2").ip();
        assert_eq!(traceback(&network, "r3", alias).0, "r3 r2 r1");
        (network, alias)
    };
    let aliases: Vec<_> = network.families().map(open).collect();
    let pseudonym = network.drt_entry("r3", aliases[0].1)["pseudonym"].take();
    assert!(pseudonym.is_string(), "{pseudonym}");

    // h sends nothing more, so only keep-alives can show r3 the new path.
    reroute(&network);

    eventually("the old path has lapsed and the new one is proven", || {
        let paths = network.show("r3", "proofs");
        let its =
            paths.as_array().unwrap().iter().filter(|it| it["proof"]["pseudonym"] == pseudonym);
        let states: BTreeSet<_> =
            its.map(|it| (it["neighbor"].as_str(), it["proof"]["state"].as_str())).collect();
        states == [(Some("r2"), Some("lapsed")), (Some("r4"), Some("proven"))].into()
    });
    for (network, alias) in aliases {
        let (routers, trace) = traceback(&network, "r3", alias);
        assert_eq!(routers, "r3 r4 r5 r1");
        assert_eq!(trace["host"]["address"], json!(network.ip("h")));
    }
}

#[test]
fn a_block_follows_its_alias_to_a_new_path_though_the_ingress_refuses_blocks() {
    let network = Network::up("ring");
    network.configure("r1", "accept_blocks = []");
    let block = |network: Network| {
        let flow = OneWayFlow::to_d(&network, "h");
        let alias = flow.expect_open("hello");
        network.run("r3", &format!("pearctl block {alias} --to $d"));
        flow.expect_dropped_at(&network, "r2");
        drain(&flow.server).for_each(drop);
        (flow, alias)
    };
    let blocked: Vec<_> = network.families().map(block).collect();

    reroute(&network);

    for (flow, alias) in &blocked {
        // The block goes back along the new path, as far as the last router that accepts it.
        flow.expect_dropped_at(&network, "r5");
        assert_eq!(blocked_paths(&network, *alias), ["r2", "r4"]);
    }
    assert_eq!(network.show("r1", "blocks"), json!([]));
    for (network, (flow, alias)) in network.families().zip(&blocked) {
        OneWayFlow::to_d(&network, "g").expect_open("from another client");
        assert_eq!(drain(&flow.server).collect::<Vec<_>>(), [], "the block leaked");
        network.run("r3", &format!("pearctl unblock {alias} --to $d"));
    }
    expect_no_blocks(&network, &["r2", "r3", "r4", "r5"]);
    for (flow, alias) in &blocked {
        assert_eq!(flow.expect_open("unblocked"), *alias);
    }
}

/// The neighbours from which r3 blocks an alias.
fn blocked_paths(network: &Network, alias: IpAddr) -> Vec<String> {
    let blocks = network.show("r3", "blocks");
    let rows = blocks.as_array().unwrap().iter().filter(|row| row["alias"] == json!(alias));
    let mut neighbors: Vec<String> =
        rows.map(|row| row["neighbor"].as_str().unwrap().into()).collect();
    neighbors.sort();
    neighbors
}

#[test]
#[ignore = "measures time: see docs/testing.md"]
fn an_idle_router_of_a_backbone_stays_under_three_percent_of_a_core() {
    const PERIOD: Duration = Duration::from_secs(20);
    let map = Backbone::GEANT.map();
    let network = Network::up(map.path());
    network.families().for_each(|it| workloads::all_pairs(&it, map.routers));
    let routers = names_of(&network, "router");
    let processes: Vec<_> = routers.iter().map(|it| network.process(it, "peard")).collect();
    thread::sleep(Duration::from_secs(3));

    let before: Vec<_> = processes.iter().map(|&it| cpu_time(it)).collect();
    thread::sleep(PERIOD);
    let share = |(&process, before)| (cpu_time(process) - before).div_duration_f64(PERIOD) * 100.0;
    let mut shares: Vec<f64> = processes.iter().zip(before).map(share).collect();

    // The figure counts only if every path was being kept alive.
    for router in &routers {
        let paths = network.show(router, "hrt");
        let proven = paths.as_array().unwrap().iter().filter(|it| it["proof"]["state"] == "proven");
        let pseudonyms = proven.filter_map(|it| it["proof"]["pseudonym"].as_str());
        assert_eq!(pseudonyms.collect::<BTreeSet<_>>().len(), map.routers - 1, "at {router}");
    }
    shares.sort_by(f64::total_cmp);
    let median = shares[shares.len() / 2];
    let busiest = shares[shares.len() - 1];
    println!("Of one core, the median router takes {median:.2}% and the busiest {busiest:.2}%.");
    assert!(busiest < 3.0);
}

/// The time that all threads of a process have run.
fn cpu_time(process: u32) -> Duration {
    let of_thread = |thread: fs::DirEntry| {
        let text = fs::read_to_string(thread.path().join("schedstat")).unwrap();
        Duration::from_nanos(text.split_once(' ').unwrap().0.parse().unwrap())
    };
    fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten().map(of_thread).sum()
}

fn names_of(network: &Network, role: &str) -> Vec<String> {
    let nodes = network.lab.plan().unwrap().nodes.into_iter();
    nodes.filter(|node| node.role.to_string() == role).map(|node| node.name).collect()
}

#[test]
#[ignore = "measures time: see docs/testing.md"]
fn a_first_exchange_takes_one_round_trip_more_than_later_ones() {
    const ROUNDS: usize = 50;
    // Workers that have just had a frame do not sleep, which would favour later exchanges.
    const PAUSE: Duration = Duration::from_millis(100);
    let network = Network::up("paper");
    for family in Family::BOTH {
        let flow = network.over(family).udp_flow("h", "d");
        let time = || {
            thread::sleep(PAUSE);
            let start = Instant::now();
            flow.exchange(b"timed");
            start.elapsed()
        };
        let mut first = Vec::new();
        let mut later = Vec::new();
        for _ in 0..ROUNDS {
            network.run("p", "pearctl rekey");
            network.expect_adjacency("p", "i");
            first.push(time());
            later.push(time());
        }
        let [first, later] = [first, later].map(|mut times| {
            times.sort();
            times[ROUNDS / 2]
        });
        println!(
            "Over {family}, the median first exchange takes {first:.1?}, and a later {later:.1?}."
        );
        // Two round trips for the proof would make it three times as long.
        assert!(first < later * 3);
    }
}
