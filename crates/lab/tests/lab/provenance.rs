//! What cannot show where it came from, or goes in circles, is dropped and counted.

use std::net::{Ipv4Addr, SocketAddrV4};

use wire::{build, label::Label};

use crate::support::{Network, SQUARE, STRANGER, holding, receive};

#[test]
fn a_hosts_forged_source_stops_at_its_own_router() {
    let network = Network::up("paper");
    let mut onward = network.capture("p", "i");

    // Another client's, one beside the server's, and one of p's interval but not of h's subnet.
    for forged in ["$g", "198.18.0.3", "100.64.1.2"] {
        network.run("h", &format!("ip address add {forged}/32 dev lo"));
        network.fail("h", &format!("ping -c 1 -W 0.2 -I {forged} $d"), "1 packets transmitted, 0");
    }

    network.expect_drops("p", "spoofed-source", 3);
    assert_eq!(holding(&network.address("d").octets(), &onward.finish().unwrap()).len(), 0);
    network.run("h", "ping -c 1 -w 60 $d");
}

#[test]
fn a_neighbors_hip_and_origin_id_must_lie_in_the_interval() {
    let network = Network::up("paper");
    let (p, i) = (network.mac("p", "i"), network.mac("i", "p"));
    let server = network.socket("d");
    let to = SocketAddrV4::new(network.address("d"), server.local_addr().unwrap().port());
    let send_as = |mac, hip, origin_id, text: &str| {
        let plain = build::udp(SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, 9), to, text.as_bytes());
        let datagram = build::labelled(&plain, hip, Label::forward(origin_id, 0), 4);
        network.send("p", "i", &build::frame(mac, i, &datagram));
    };
    assert_eq!(network.show("p", "neighbors")[0]["interval"], "100.66.0.0/16");
    let inside = Ipv4Addr::new(100, 66, 7, 7);
    let hrt = || network.show("i", "hrt").as_array().unwrap().len();
    let entries = hrt();

    for outside in [Ipv4Addr::new(100, 65, 255, 255), Ipv4Addr::new(100, 67, 0, 0)] {
        send_as(p, outside, inside, "bad HIP");
        send_as(p, inside, outside, "bad origin ID");
    }
    send_as(STRANGER, inside, inside, "not from p");

    network.expect_drops("i", "outside-interval", 4);
    network.expect_drops("i", "unknown-neighbor", 1);
    assert_eq!(hrt(), entries);
    send_as(p, inside, inside, "in order");
    assert_eq!(receive(&server).0, b"in order");
}

#[test]
fn only_a_server_that_was_written_to_can_answer() {
    let network = Network::up(SQUARE);
    let (client, d, e) = (network.socket("h"), network.socket("d"), network.socket("e"));
    client.send_to(b"question", d.local_addr().unwrap()).unwrap();
    let (_, alias) = receive(&d);

    e.send_to(b"from e", alias).unwrap();
    network.expect_drops("z", "no-drt-entry", 1);

    d.send_to(b"from d", alias).unwrap();
    assert_eq!(receive(&client).0, b"from d");
}

#[test]
fn a_planted_loop_ends_at_the_first_router_that_is_no_closer() {
    let network = Network::up("paper");
    network.run("n", "pearctl route add 198.18.0.0/28 via i distance 2");
    let mut looped = network.capture("i", "n");

    network.fail("h", "ping -c 3 -i 0.2 -W 0.2 $d", "3 packets transmitted, 0 received");

    network.expect_drops("i", "tfr", 3);
    for router in ["p", "n"] {
        assert_eq!(network.drops(router, "tfr"), 0);
    }
    // Each went once to n, at i's distance, and came back once, at n's.
    let is_echo = |frame: &&Vec<u8>| frame[12..14] == [8, 0] && frame[14 + 28] == wire::icmp::ECHO;
    let mut ttls: Vec<u8> =
        looped.finish().unwrap().iter().filter(is_echo).map(|frame| frame[14 + 8]).collect();
    ttls.sort();
    assert_eq!(ttls, [2, 2, 2, 3, 3, 3]);

    network.run("n", "pearctl route add 198.18.0.0/28 via y distance 2");
    network.run("h", "ping -c 1 -w 60 $d");
}
