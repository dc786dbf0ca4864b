//! Ports may be 802.1Q VLANs. The tests do not need Linux to know them.

use std::net::SocketAddrV4;

use wire::build;

use crate::support::{Network, UNKNOWN_MAC, containing, discarded, receive, workloads};

fn tag(id: u16) -> Vec<u8> {
    [0x8100, id].map(u16::to_be_bytes).concat()
}

#[test]
fn two_routers_meet_on_a_vlan() {
    let network = Network::without_routes("paper");
    network.configure("i", "port.to-n.vlan = 10");
    network.configure("n", "port.to-i.vlan = 10");
    for (router, next, distance) in [("p", "i", 4), ("i", "n", 3), ("n", "y", 2)] {
        network.expect_adjacency(router, next);
        network.run(
            router,
            &format!("pearctl route add 198.18.0.0/28 via {next} distance {distance}"),
        );
    }
    network.expect_path("h", "d");
    let mut link = network.capture("i", "n");

    // Full-sized frames, and Linux's own.
    workloads::download(&network, vec![b'x'; 100_000]);
    network.run("i", "ping -c 1 -w 60 198.19.128.10");

    let frames = link.finish().unwrap();
    assert!(frames.iter().any(|frame| frame.len() == 14 + 4 + 1500));
    assert!(frames.iter().all(|frame| frame[12..16] == tag(10)));
}

#[test]
fn a_tagged_host_and_an_untagged_one_share_a_device() {
    let network = Network::up("paper");
    let device = &network.show("p", "ports")[1]["device"];
    network.configure(
        "p",
        &format!("[port.guests]\ndevice = {device}\nvlan = 30\nfaces = 'hosts'\naddresses = ['100.64.30.1/24']"),
    );
    let (server, router) = (network.socket("d"), network.mac("p", "h"));
    let to = SocketAddrV4::new(network.address("d"), server.local_addr().unwrap().port());
    let send = |vlan, from: &str| {
        let mut frame = build::frame(
            UNKNOWN_MAC,
            router,
            &build::udp(from.parse::<std::net::SocketAddr>().unwrap(), to, b"question"),
        );
        frame.splice(12..12, tag(vlan));
        network.send("h", "p", &frame);
    };
    let mut link = network.capture("h", "p");

    send(31, "100.64.30.2:9");
    network.expect_drops("p", "unknown-vlan", 1);
    // An address of the untagged port.
    send(30, "100.64.0.3:9");
    network.expect_drops("p", "spoofed-source", 1);
    send(30, "100.64.30.2:9");
    server.send_to(b"for the guest", receive(&server).1).unwrap();
    network.udp_flow("h", "d").exchange(b"untagged");

    let frames = link.finish().unwrap();
    let [answer] = containing(b"for the guest", &frames)[..] else {
        panic!("one answer should come")
    };
    assert_eq!((&answer[..6], &answer[12..16]), (&UNKNOWN_MAC.0[..], &tag(30)[..]));
    assert_eq!(answer[18 + 16..][..4], [100, 64, 30, 2]);
}

#[test]
fn a_frame_with_only_a_priority_tag_is_untagged() {
    let network = Network::up("paper");
    for network in network.families() {
        let server = network.socket_at("d", (network.ip("d"), 9).into());
        let mut frame = discarded(
            (network.mac("h", "p"), network.ip("h")),
            (network.mac("p", "h"), network.ip("d")),
        );
        frame.splice(12..12, [0x81, 0, 0xa0, 0]);
        network.send("h", "p", &frame);
        assert_eq!(receive(&server).0, b"discard");
    }
}
