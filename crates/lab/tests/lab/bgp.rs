//! Between ASes, a distance has two counts.

use crate::support::{Network, holding};

const TRANSIT: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/topologies/transit.toml");

#[test]
fn two_ases_reach_each_other_by_either_border() {
    let network = Network::with_bird("two-as");
    network.check_documented("a2");
    // One AS hop is 256.
    network.expect_route("a1", "$d", "a2,a3 258 kernel");
    network.expect_route("a2", "$d", "b2 257 kernel");
    network.expect_route("b1", "$s", "b2,b3 258 kernel");
    network.expect_path("h", "d");
    network.expect_path("g", "s");

    network.shell("pear-lab link a2 b2 down");
    network.expect_route("a1", "$d", "a3 258 kernel");
    network.expect_route("a2", "$d", "a1 259 kernel");
    network.expect_path("h", "d");

    // b3 sends it back with 200 router hops to a3, which has only one, but is an AS farther.
    let before = network.drops("a3", "tfr");
    network.run("b3", "pearctl route add $d/32 via a3 distance 200");
    network.fail("h", "ping -c 1 -W 0.2 $d", "1 packets transmitted, 0 received");
    network.expect_drops("a3", "tfr", before + 1);
}

#[test]
fn ibgp_between_loopbacks_carries_a_route_across_a_transit_as() {
    let network = Network::with_bird(TRANSIT);
    let path = [("x", "t1"), ("t1", "t2"), ("t2", "t3"), ("t3", "y")];
    let links = path.map(|(node, peer)| network.capture(node, peer));

    network.birdc("t1", "disable ibgp_t3");
    network.expect_route("x", "$d", "none");
    network.birdc("t1", "enable ibgp_t3");
    network.expect_route("x", "$d", "t1 513 kernel");
    network.conversation("h", "d").exchange(b"across three ASes");

    let frames = links.map(|mut link| link.finish().unwrap());
    // The AS hops are in the option, and the router hops in the TTL. The pair falls at each hop.
    let carried = frames.each_ref().map(|frames| {
        let question = holding(b"across three ASes", frames)[0];
        (question[14 + 23], question[14 + 8])
    });
    assert_eq!(carried, [(2, 1), (1, 3), (1, 2), (1, 1)]);

    // t2 passes the session on as plain IP, under the loopbacks' own addresses.
    let loopbacks = ["t1", "t3"].map(|router| network.address(router).octets()).concat();
    for frames in &frames[1..3] {
        let session = holding(&loopbacks, frames);
        assert!(!session.is_empty() && session.iter().all(|frame| frame[14] == 0x45));
    }
}
