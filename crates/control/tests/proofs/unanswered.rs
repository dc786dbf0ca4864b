//! The ingress is an old release, or its challenges are lost.

use control::proof::ProofState;
use forward::Reason;
use wire::{build, ipv4};

use crate::{
    net::{DELAY, EGRESS, INGRESS, LINKS, Net, client, seconds, server},
    reroutes::cut_first_link,
};

#[test]
fn an_old_ingress_is_served_after_a_short_wait_and_its_clients_see_no_challenge() {
    let mut net = Net::with_old_ingress(|_| {});
    let first = net.exchange(INGRESS, client(0), server(0), 1.0).unwrap();
    assert_eq!(first.at, DELAY + seconds(0.3));
    assert_eq!(net.states(), [ProofState::Unanswered]);
    assert_eq!(net.answer(server(0), first.source), Some(client(0)));
    assert_eq!(net.nodes[INGRESS].router.dropped(Reason::Malformed), net.challenges as u64);
}

#[test]
fn entries_of_two_paths_keep_their_aliases_when_the_ingress_is_upgraded_and_one_path_dies() {
    let mut net = Net::with_old_ingress(|_| {});
    net.route("198.18.0.0/24", &[0, 1]);
    let aliases: Vec<_> =
        (0..8).map(|number| net.ask(client(number), server(0)).unwrap()).collect();
    net.upgrade(INGRESS);
    net.run(5.1);
    assert_eq!(net.states(), [ProofState::Proven; 2]);
    net.crash_egress();
    for link in [0, 1] {
        net.route("198.18.0.0/24", &[link]);
        for (number, &alias) in (0..).zip(&aliases) {
            assert_eq!(net.ask(client(number), server(0)), Some(alias));
            assert_eq!(net.answer(server(0), alias), Some(client(number)));
        }
    }
    assert_eq!(net.control(EGRESS).proof_load().pseudonyms, 1);
}

#[test]
fn a_hip_that_had_a_proof_never_gets_an_alias_of_its_own() {
    let mut net = Net::new();
    let alias = net.ask(client(0), server(0)).unwrap();
    net.carries = |_, _, frame| !wire::proof::is_in_frame(frame);
    let aliases: Vec<_> = (0..30).filter_map(|_| net.ask(client(0), server(0))).collect();
    assert_eq!(aliases, [alias; 4]);
}

#[test]
fn while_a_proof_may_still_come_no_connection_is_reset() {
    let mut net = Net::new();
    let segment = |flags| {
        let header = [&[0, 9, 0, 9], &[0; 8][..], &[0x50, flags], &[1; 6]].concat();
        build::datagram(client(0), server(0), ipv4::TCP, &header)
    };
    let [syn, ack] = [0x02, 0x10].map(segment);
    net.send(INGRESS, &syn);
    net.run(1.0);
    let alias = net.deliveries[0].source;

    cut_first_link(&mut net);
    net.carries = |_, port, frame| port == LINKS[1] && !wire::proof::is_in_frame(frame);
    for _ in 0..6 {
        net.send(INGRESS, &ack);
        net.run(0.5);
    }
    assert!(net.states().contains(&ProofState::Unanswered));
    assert_eq!(net.deliveries.len(), 1);
    net.carries = |_, port, _| port == LINKS[1];
    net.run(1.0);
    assert!(
        net.deliveries.len() > 1 && net.deliveries.iter().all(|it| it.source == alias),
        "{:?}",
        net.deliveries
    );
}

#[test]
fn the_operator_is_told_when_a_proof_comes_too_late() {
    let mut net = Net::new();
    net.delay = seconds(2.1);
    net.exchange(INGRESS, client(0), server(0), 6.35);
    let now = net.now();
    let reasons: Vec<_> = net.control(EGRESS).paths(now).filter_map(|path| path.reason).collect();
    assert_eq!(
        reasons,
        ["its proof came too late: the round trip may be too long, or the proof a repeat"]
    );
}
