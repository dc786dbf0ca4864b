//! Released routers know nothing of proofs, and neither suffer from them nor spoil them.

use super::{Version, assert_runs, mixed_lab};
use crate::support::{
    Family, Network, containing,
    outages::{Layout, Routers, Scenario},
    proofs::{Kind, assert_none_reached},
    workloads,
};

const FORGED_BODY: &[u8] = b"a message that a host made up, and that no router may pass on";

/// Starts the paper's network with these routers released, and checks every kind of traffic. Neither
/// host gets a message of the routers', and neither can send one. Returns what crossed p's link.
fn paper_with_released(released: &[&str]) -> Vec<Vec<u8>> {
    let network = &mixed_lab(Network::new(), "paper", "static", released);
    for router in ["p", "i", "n", "y"] {
        let is_released = released.contains(&router);
        assert_runs(
            network,
            router,
            if is_released { Version::Released } else { Version::Current },
        );
    }
    let mut at_client = network.capture("h", "p");
    let mut at_server = network.capture("d", "y");
    let mut link = network.capture("p", "i");
    for network in network.families() {
        // The path is then a new one. Its first datagram is sent only once.
        network.run("p", "pearctl rekey");
        network.expect_adjacency("p", "i");
        let flow = network.udp_flow("h", "d");
        let alias = flow.exchange(b"the first question").ip();
        if !released.contains(&"y") {
            let state = if released.contains(&"p") { "unanswered" } else { "proven" };
            network.expect_proof("y", alias, state);
        }

        workloads::every_datagram_kind(&network);
        network.expect_forgeries_dropped("d", "y", alias, FORGED_BODY);
        if released.contains(&"p") {
            // It counts y's challenges as malformed too, so only its link shows what it dropped.
            network.send_forgeries("h", "p", network.ip("d"), FORGED_BODY);
        } else {
            network.expect_forgeries_dropped("h", "p", network.ip("d"), FORGED_BODY);
        }
        assert_eq!(flow.exchange(b"the last question").ip(), alias);
    }
    assert_none_reached(network, "h", &at_client.finish().unwrap());
    assert_none_reached(network, "d", &at_server.finish().unwrap());
    let frames = link.finish().unwrap();
    assert_eq!(containing(FORGED_BODY, &frames).len(), 0);
    frames
}

#[test]
#[ignore = "needs the released programs: make test-upgrade"]
fn a_released_ingress_is_served_without_a_proof_and_keeps_challenges_from_its_client() {
    let frames = paper_with_released(&["p"]);
    let challenges = Kind::Challenge.among(&frames);
    for family in Family::BOTH {
        assert!(challenges.iter().any(|it| it.family() == family), "none over {family}");
    }
    assert_eq!(Kind::Proof.among(&frames).len(), 0);
}

#[test]
#[ignore = "needs the released programs: make test-upgrade"]
fn released_relays_pass_challenges_and_proofs() {
    let frames = paper_with_released(&["i", "n"]);
    for family in Family::BOTH {
        assert!(Kind::Proof.among(&frames).iter().any(|it| it.family() == family), "{family}");
    }
}

#[test]
#[ignore = "needs the released programs: make test-upgrade"]
fn a_released_egress_asks_for_no_proof_and_lets_its_server_ask_for_none() {
    let frames = paper_with_released(&["y"]);
    for kind in Kind::ALL {
        assert_eq!(kind.among(&frames).len(), 0, "{kind:?}");
    }
}

#[test]
#[ignore = "needs the released programs: make test-upgrade"]
fn every_workload_outlives_every_outage_with_released_relays_between_current_edges() {
    const RELAYS: [&str; 3] = ["b", "c", "e"];
    let network = Network::new();
    let topology = Layout::Plain.write(&network);
    let network = mixed_lab(network, topology, "bird", &RELAYS);
    RELAYS.iter().for_each(|relay| assert_runs(&network, relay, Version::Released));
    ["a", "z"].iter().for_each(|edge| assert_runs(&network, edge, Version::Current));

    let routers = Routers::Pear { pear_lab: Version::Released.program("pear-lab") };
    Scenario::on(network, Layout::Plain, routers).run_all_events();
}

/// Each edge is an ingress and an egress, so one order covers both: either may be upgraded first.
#[test]
#[ignore = "needs the released programs: make test-upgrade"]
fn aliases_from_before_a_rolling_upgrade_outlive_a_reroute_after_it() {
    let mut network = Network::new();
    let topology = Layout::Plain.write(&network);
    network.start_with(&Version::Released.program("pear-lab"), topology, &["--routing", "bird"]);
    let mut scenario = Scenario::on(network, Layout::Plain, Routers::current());

    let upgrade = |router: &str| {
        assert_runs(&scenario.network, router, Version::Released);
        scenario.network.shell(&format!("pear-lab restart {router}"));
        assert_runs(&scenario.network, router, Version::Current);
        scenario.expect_progress(&format!("after the upgrade of {router}"));
    };

    // A restart may make OSPF move the traffic, which only two current edges survive.
    scenario.network.lab.set_link("c", "e", false).unwrap();
    ["a", "z"].into_iter().for_each(upgrade);
    scenario.network.lab.set_link("c", "e", true).unwrap();
    ["e", "c", "b"].into_iter().for_each(upgrade);
    scenario.cut_and_restore("b");
    scenario.finish();
}
