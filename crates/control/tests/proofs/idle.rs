//! Connections that are silent for long.

use forward::{Reason, settings::LONGEST_IDLE};

use crate::net::{EGRESS, IDLE_TIME, INGRESS, Net, client, server};

const RESTED: f64 = 2.0 * IDLE_TIME as f64 + 4.0;

#[test]
fn a_server_may_speak_first_for_two_hours_and_four_minutes_and_then_all_is_freed() {
    let mut net = Net::new();
    let alias = net.ask(client(0), server(0)).unwrap();
    net.run(f64::from(LONGEST_IDLE) - 1.0);
    assert_eq!(net.answer(server(0), alias), Some(client(0)));
    net.run(2.0);
    assert_eq!(net.answer(server(0), alias), None);

    net.run(240.0);
    let keep_alives = net.keep_alives;
    net.run(10.0);
    assert_eq!(net.keep_alives, keep_alives);
    assert_eq!(net.control(EGRESS).proof_load().pseudonyms, 0);
    let second = net.now().second;
    assert_eq!(
        net.nodes[INGRESS].router.hosts(second).count()
            + net.nodes[EGRESS].router.drt(second).count(),
        0
    );
}

#[test]
fn no_answer_is_held_until_its_alias_may_have_gone_to_another_host() {
    let mut net = Net::new();
    let alias = net.ask(client(0), server(0)).unwrap();
    net.carries = |_, _, _| false;
    net.run(2.0 * f64::from(IDLE_TIME) - 1.0);
    assert_eq!(net.exchange(EGRESS, server(0), alias, 0.1), None);
    assert_eq!(net.nodes[EGRESS].router.dropped(Reason::NoWayBack), 1);
}

#[test]
fn idle_entries_give_their_room_to_new_ones() {
    let mut net = Net::with_settings(|settings| settings.limits.drt_per_host = 4);
    assert!((0..4).all(|number| net.ask(client(0), server(number)).is_some()));
    for number in 4..12 {
        net.run(RESTED);
        assert!(net.ask(client(0), server(number)).is_some());
    }
    assert_eq!(net.nodes[EGRESS].router.dropped(Reason::DrtQuota), 0);
}

#[test]
fn an_egress_stops_answering_before_an_ingress_that_is_short_of_room_frees_a_binding() {
    let mut net = Net::with_settings(|settings| settings.limits.hosts = 16);
    let alias = net.ask(client(0), server(0)).unwrap();
    net.run(RESTED);
    assert_eq!(net.answer(server(0), alias), Some(client(0)));

    assert!((1..12).all(|number| net.ask(client(number), server(0)).is_some()));
    let is_bound = |net: &Net| {
        net.nodes[INGRESS].router.hosts(net.now().second).any(|host| host.address == client(0))
    };
    let mut answers = Vec::new();
    while is_bound(&net) {
        answers.push(net.answer(server(0), alias));
        assert!(answers.len() < 20, "the binding is never freed");
    }
    assert!(answers.ends_with(&[None; 5]), "{answers:?}");
    assert_eq!(net.nodes[INGRESS].router.dropped(Reason::NoBinding), 0);
}

#[test]
fn a_longer_idle_time_still_holds() {
    let mut net = Net::with_settings(|settings| settings.idle_time = 8000);
    let alias = net.ask(client(0), server(0)).unwrap();
    net.run(7990.0);
    assert_eq!(net.answer(server(0), alias), Some(client(0)));
}
