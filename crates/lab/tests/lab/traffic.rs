//! Unmodified hosts talk through PEAR.

use std::fs;

use crate::support::{Network, PAPER, SQUARE, errands, eventually};

fn random_bytes(len: usize) -> Vec<u8> {
    let mut bytes = vec![0; len];
    rand::fill(bytes.as_mut_slice());
    bytes
}

#[test]
fn both_clients_ping_the_server() {
    let network = Network::up("paper");
    for client in ["h", "g"] {
        // The edges overwrite the TTL, so it does not tell how long the path is.
        assert!(network.run(client, "ping -c 3 -i 0.2 -w 60 $d").contains("ttl=64"));
    }
}

#[test]
fn a_host_pings_its_own_router() {
    let network = Network::up("paper");
    network.run("h", "ping -c 1 -w 60 100.64.0.1");
    network.run("d", "ping -c 1 -w 60 198.18.0.1");
}

#[test]
fn curl_fetches_50_mb_with_an_equal_hash() {
    errands::download(&Network::up("paper"), random_bytes(50_000_000));
}

#[test]
fn iperf3_runs_over_tcp_and_udp_in_both_directions() {
    let network = Network::up("paper");
    for direction in ["", "--reverse"] {
        // iperf3 stops counting with the last buffers still on their way, so they must be small.
        let tcp = errands::iperf3(&network, &format!("--bytes 20M --window 128K {direction}"));
        assert!(tcp["sum_received"]["bytes"].as_u64().unwrap() > 18 << 20, "{tcp}");

        // Few enough for the rings and sockets to hold, however long a process waits for a CPU.
        let options = format!("--udp --bitrate 1M --length 200 --blockcount 200 {direction}");
        let udp = errands::iperf3(&network, &options);
        assert!(udp["sum_received"]["bytes"].as_u64().unwrap() > 0, "{udp}");
        assert_eq!(udp["sum_received"]["lost_packets"], 0, "{udp}");
    }
}

#[test]
fn an_8000_byte_ping_crosses_in_fragments() {
    let network = Network::up("paper");
    // Both hosts cut it for an MTU of 1,500, so both edges must cut it again.
    let said = network.run("h", "ping -M dont -s 8000 -p 70656172 -c 1 -w 60 $d");
    assert!(said.contains("8008 bytes from") && !said.contains("wrong data"), "{said}");
}

#[test]
fn path_mtu_discovery_works_in_both_directions() {
    let network = Network::up("paper");
    errands::discover_the_domains_mtu(&network, "h", "d");

    network.fail("g", "ping -M do -s 1465 -c 1 -w 60 $d", "mtu = 1492");
    network.run("g", "ping -M do -s 1464 -c 1 -w 60 $d");
}

#[test]
fn port_unreachable_reaches_each_side() {
    errands::write_to_a_closed_port_of_each_side(&Network::up("paper"), 10);
}

#[test]
fn a_far_routers_error_finds_its_way_back_to_the_client() {
    errands::meet_a_router_without_a_route(&Network::up("paper"));
}

#[test]
fn tshark_finds_no_bad_checksum_on_a_host_link() {
    let network = Network::up("paper");
    let captures = [network.capture("h", "p"), network.capture("d", "y")];
    errands::of_every_kind(&network);

    for mut capture in captures {
        capture.finish().unwrap();
        // Linux itself may write a TCP checksum of zero as 0xffff, which is right but which tshark marks.
        let statuses = network.shell(&format!(
            "tshark -r {} -Y '!tcp.checksum.ffff' -T fields \
             -o ip.check_checksum:TRUE   -e ip.checksum.status  -e icmp.checksum.status \
             -o tcp.check_checksum:TRUE  -e tcp.checksum.status \
             -o udp.check_checksum:TRUE  -e udp.checksum.status",
            capture.path().display()
        ));
        for (column, protocol) in ["IP", "ICMP", "TCP", "UDP"].into_iter().enumerate() {
            let found: String =
                statuses.lines().filter_map(|line| line.split('\t').nth(column)).collect();
            let (good, bad) = (found.contains('1'), found.contains('0'));
            assert!(good && !bad, "{protocol} in {}: {found}", capture.path().display());
        }
    }
}

#[test]
fn hosts_that_leave_checksums_unfinished_work() {
    let network = Network::up("paper");
    network.run("h", "ethtool -K to-p tx on tso off");
    network.run("d", "ethtool -K to-y tx on tso off");
    let mut capture = network.capture("h", "p");

    errands::of_every_kind(&network);

    capture.finish().unwrap();
    let sent = network.shell(&format!("tcpdump -nvvr - src $h <{}", capture.path().display()));
    assert!(sent.contains("(incorrect ->") && sent.contains("bad udp cksum"), "{sent}");
}

#[test]
fn oversized_offload_frames_get_a_log_line_with_the_cure() {
    let network = Network::up("paper");
    network.run("d", "ethtool -K to-y tx on sg on tso on");

    // TCP crawls on, by sending the segments again one by one.
    errands::download(&network, random_bytes(20_000));
    eventually("y logs a cure", || network.log("y").contains("ethtool -K"));
    assert!(network.drops("y", "oversized") > 0);

    // The line is `ethtool -K INTERFACE` and then features, each with `off`.
    let log = network.log("y");
    let words: Vec<&str> = log.split_once("ethtool -K").unwrap().1.split_whitespace().collect();
    let features = words[1..].chunks_exact(2).take_while(|pair| pair[1].starts_with("off"));
    let features: String = features.map(|pair| format!(" {} off", pair[0])).collect();
    network.run("d", &format!("ethtool -K to-y{features}"));

    let before = network.drops("y", "oversized");
    errands::download(&network, random_bytes(1_000_000));
    assert_eq!(network.drops("y", "oversized"), before);
}

#[test]
fn a_server_at_the_clients_own_router_sees_an_alias_too() {
    let network = Network::up(SQUARE);
    assert_ne!(network.conversation("h", "s").exchange(b"hello").ip(), network.address("h"));
}

#[test]
fn the_papers_network_works_with_two_workers_a_router() {
    if std::thread::available_parallelism().unwrap().get() < 2 {
        return crate::support::skip("two workers need two CPUs");
    }
    let mut network = Network::new();
    let topology =
        fs::read_to_string(PAPER).unwrap().replace("[[router]]", "[[router]]\nworkers = 2");
    fs::write(network.folder().join("two.toml"), topology).unwrap();
    network.start("two.toml");

    errands::of_every_kind(&network);
    errands::download(&network, random_bytes(10_000_000));

    // Flows land on either worker by their ports, and still each client has one alias.
    let [h, g] = ["h", "g"].map(|client| {
        let alias = || network.conversation(client, "d").exchange(b"hello").ip();
        let first = alias();
        (0..50).for_each(|_| assert_eq!(alias(), first));
        first
    });
    assert_ne!(h, g);
    assert_eq!(network.show("y", "drt").as_array().unwrap().len(), 2);
}
