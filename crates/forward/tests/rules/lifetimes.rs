//! Expiry, rest and quotas. The idle time is 600 s.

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

#[test]
fn one_neighbor_fills_only_its_own_quota_here_and_a_share_of_ours_beyond() {
    let mut net = Net::new(&[(0, 2), (1, 2), (2, 3)], 16, |_, settings| {
        settings.limits.hrt_per_neighbor = 20
    });
    let passed = |net: &mut Net, to| {
        (0..50).map(|hip| net.forward((0, 2), (hip, 0), to).len()).sum::<usize>()
    };
    assert_eq!((passed(&mut net, server(3, 0)), net.state(2)[0]), (10, 10));
    assert_eq!(passed(&mut net, server(2, 0)), 20);
    net.ask(net.client(1, 0), server(3, 0));
    assert_eq!(net.drops(), [(2, "hrt-quota", 70)]);
    net.wait(1300);
    assert_eq!((net.state(2)[0], passed(&mut net, server(3, 0))), (0, 10));
}

#[test]
fn the_drt_has_quotas_for_hosts_routers_and_neighbors_and_evicts_nothing() {
    let mut net = Net::new(&[(0, 2), (1, 2)], 16, |_, settings| {
        let limits = &mut settings.limits;
        (limits.drt_per_host, limits.drt_per_router, limits.drt_per_neighbor, limits.drt) =
            (2, 5, 8, 10);
    });
    let (client, server_0) = (net.client(1, 0), server(2, 0));
    let alias = net.ask(client, server_0);
    for _ in 0..2 {
        assert_eq!(
            (0..3).map(|n| net.forward((0, 2), (1, 1), server(2, n)).len()).sum::<usize>(),
            2
        );
        assert_eq!(
            (2..9).map(|origin| net.forward((0, 2), (1, origin), server_0).len()).sum::<usize>(),
            3
        );
        assert_eq!(
            (2..9).map(|hip| net.forward((0, 2), (hip, 1), server_0).len()).sum::<usize>(),
            3
        );
        assert_eq!(
            (10..19).map(|hip| net.forward((1, 2), (hip, 1), server_0).len()).sum::<usize>(),
            1
        );
        assert_eq!(net.state(2), [6, 10, 0]);
        net.assert_answer_reaches(server_0, alias, client);
        net.wait(1300);
        assert_eq!(net.ask(client, server_0), alias);
    }
    assert_eq!(net.drops(), [(2, "drt-full", 16), (2, "drt-quota", 18)]);
}

#[test]
fn one_neighbor_cannot_take_every_alias_of_a_server() {
    let mut net = Net::new(&[(0, 2), (1, 2)], 24, |_, _| {});
    let names = (0..4).flat_map(|hip| (0..256).map(move |origin| (hip, origin)));
    assert_eq!(
        names.map(|names| net.forward((0, 2), names, server(2, 0)).len()).sum::<usize>(),
        225
    );
    net.ask(net.client(1, 0), server(2, 0));
}

#[test]
fn a_port_learns_only_its_share_of_hosts() {
    let mut net = Net::line_with(1, 16, |_, settings| settings.limits.hosts = 3 + 2 * 5);
    for number in 0..7 {
        let client = net.client(0, number);
        net.send(client, &udp(client.address, server(0, 0).address, b""));
    }
    net.ask(server(0, 99), server(0, 0));
    assert_eq!(net.drops(), [(0, "hosts-full", 2)]);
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
        if let [seen] = &net.send(host, &udp(host.address, server.address, b""))[..] {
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
