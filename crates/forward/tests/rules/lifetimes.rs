//! Expiry and rest. The idle time is 600 s.

use std::collections::HashMap;

use rand::prelude::*;
use wire::Mac;

use crate::{
    net::{Host, Net, server},
    packets::{source, udp},
};

#[test]
fn only_forward_datagrams_keep_entries_alive() {
    let mut net = Net::line(3);
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask(client, server);
    net.wait(600);
    net.assert_answer_reaches(server, alias, client);
    net.wait(1);
    assert_eq!((net.answer(server, alias), net.drops()), (vec![], vec![(2, "no-drt-entry", 1)]));
    net.wait(600);
    assert_eq!([0, 1, 2].map(|router| net.state(router)), [[0, 0, 1], [1, 0, 0], [1, 1, 0]]);
    net.wait(40);
    assert_eq!([0, 1, 2].map(|router| net.state(router)), [[0; 3]; 3]);
}

#[test]
fn a_client_gets_its_alias_again_after_a_pause() {
    let mut net = Net::line(3);
    let (client, server) = (net.client(0, 0), server(2, 0));
    let alias = net.ask(client, server);
    for pause in [900, 5000] {
        net.wait(pause);
        assert_eq!(net.ask(client, server), alias);
        net.assert_answer_reaches(server, alias, client);
    }
}

#[test]
fn the_next_holder_of_an_address_gets_none_of_the_last_ones_answers() {
    let mut net = Net::line(2);
    let (first, server) = (net.client(0, 0), server(1, 0));
    let second = Host { mac: Mac([2; 6]), ..first };
    let old = net.ask(first, server);
    // The egress remembers for longer than the ingress, as it would if the datagram had been slow.
    let replay = net.crossed[0].datagram().to_vec();
    net.wait(601);
    net.send_on_link(0, 1, &replay);
    let new = net.ask(second, server);
    assert_eq!(net.answer(server, old), []);
    net.assert_answer_reaches(server, new, second);
    assert_eq!(net.send(first, &udp(first.address, server.address, b"")), []);
    assert_eq!(net.drops(), [(0, "spoofed-source", 1), (0, "no-binding", 1)]);
}

#[test]
fn a_displaced_entry_stays_when_its_wanted_slot_falls_free() {
    let mut net = Net::new(&[(0, 2), (1, 2)], 16, |_, _| {});
    let server = server(2, 0);
    net.forward((0, 2), (15, 1), server);
    let alias = source(net.forward((1, 2), (15, 1), server)[0].datagram());
    for _ in 0..5 {
        net.wait(500);
        assert_eq!(source(net.forward((1, 2), (15, 1), server)[0].datagram()), alias);
    }
    assert_eq!(net.state(2), [1, 1, 0]);
    assert!(net.nodes[2].router.hrt(net.now).all(|entry| entry.hip != net.local(2, 15)));
}

/// Intervals of 16 addresses make every kind of name scarce, so that each is used again and again.
#[test]
fn within_twice_the_idle_time_an_answer_reaches_its_host_or_nobody() {
    let links: Vec<_> = (1..14).map(|leaf| (0, leaf)).chain([(0, 14)]).collect();
    let mut net = Net::new(&links, 28, |router, settings| {
        (settings.idle_time, settings.shards) = (10, 1 + router % 3);
        (settings.limits.hosts, settings.limits.hrt_per_neighbor) = (15, 32);
    });
    let (mut rng, server) = (StdRng::seed_from_u64(3), server(14, 0));
    let (mut asked, mut owners, mut delivered) = (Vec::new(), HashMap::new(), 0);
    for _ in 0..20_000 {
        net.wait(rng.random_bool(0.7).into());
        let host = crate::net::server(rng.random_range(1..14), rng.random_range(3..6));
        let host = Host {
            mac: Mac([2, rng.random_range(0..2), 0, 0, 0, host.address.octets()[3]]),
            ..host
        };
        if let [seen] = &net.send(host, &udp(host.address, server.address, b""))[..]
            && seen.is_for(server)
        {
            asked.push((host, source(seen.datagram()), net.now));
            *owners.entry(source(seen.datagram())).or_insert(0) += 1;
        }
        asked.retain(|&(_, _, when)| net.now - when <= 20);
        if let Some(&(host, alias, when)) = asked.choose(&mut rng) {
            let out = net.answer(server, alias);
            assert!(
                out.iter().all(|sent| sent.is_for(host)) && (out.len() == 1 || net.now - when > 10)
            );
            delivered += out.len();
        }
    }
    assert!(delivered > 5000 && owners.len() == 15, "{delivered} {owners:?}");
    assert!(net.drops().iter().any(|drop| drop.1 == "no-alias"));
}
