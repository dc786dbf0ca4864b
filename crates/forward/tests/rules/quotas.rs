//! One sender fills only its own share of each table.

use crate::{
    net::{Net, server},
    packets::udp,
};

#[test]
fn a_neighbors_share_of_the_hrt_is_smaller_for_destinations_farther_away() {
    let mut net = Net::new(&[(0, 2), (1, 2), (2, 3), (3, 4)], 16, |_, settings| {
        settings.limits.hrt_per_neighbor = 20
    });
    let passed = |net: &mut Net, to| {
        (0..50).map(|hip| net.forward((0, 2), (hip, 0), server(to, 0)).len()).sum::<usize>()
    };
    for order in [[4, 3, 2], [2, 3, 4]] {
        assert_eq!(order.map(|to| passed(&mut net, to)), order.map(|to| [20, 16, 10][to - 2]));
        assert_eq!(net.state(2)[0], 20);
        net.ask(net.client(1, 0), server(4, 0));
        net.wait(1300);
        assert_eq!(net.state(2)[0], 0);
    }
    // Each refusal draws an error, which ends where its HIP was made up.
    let refused = 2 * (30 + 34 + 40);
    assert_eq!(net.drops(), [(0, "no-hrt-entry", refused), (2, "hrt-quota", refused)]);
}

/// Router 0 is the abuser. Routers 1 to 6 are in a row, and each has an old and a new stub.
#[test]
fn ever_new_names_shut_nobody_out_at_the_next_router_or_beyond() {
    let row = (0..6).map(|router| (router, router + 1));
    let stubs = (1..=6).flat_map(|router| [(router, 6 + router), (router, 12 + router)]);
    let mut net = Net::new(&Vec::from_iter(row.chain(stubs)), 20, |_, settings| {
        settings.limits = forward::settings::Limits::new(settings.interval, 1 << 13)
    });
    let pairs = || (1..=6).flat_map(|from| (1..=6).map(move |to| (from, to)));
    let old: Vec<_> = pairs()
        .map(|(from, to)| {
            let (client, server) = (net.client(6 + from, 0), server(to, 0));
            (client, server, net.ask(client, server))
        })
        .collect();

    for to in (1..=6).rev() {
        for (hip, origin) in (0..24).flat_map(|origin| (0..520).map(move |hip| (hip, origin))) {
            net.forward((0, 1), (hip, origin), server(to, 0));
        }
    }
    let flooded = net.drops();
    assert!((1..=6).all(|at| flooded.iter().any(|drop| (drop.0, drop.1) == (at, "drt-quota"))));
    assert!(flooded.iter().any(|drop| (drop.0, drop.1) == (1, "hrt-quota")));

    for (client, server, alias) in old {
        assert_eq!(net.ask(client, server), alias);
        net.assert_answer_reaches(server, alias, client);
    }
    for (from, to) in pairs() {
        for client in [net.client(6 + from, 1), net.client(12 + from, 0), net.client(from, 0)] {
            let alias = net.ask(client, server(to, 0));
            net.assert_answer_reaches(server(to, 0), alias, client);
        }
    }
    assert_eq!(net.drops(), flooded);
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
    assert_eq!(
        net.drops(),
        [
            (0, "no-hrt-entry", 18),
            (1, "no-hrt-entry", 16),
            (2, "drt-full", 16),
            (2, "drt-quota", 18)
        ]
    );
}

#[test]
fn one_neighbor_cannot_take_every_alias_of_a_server() {
    let mut net = Net::new(&[(0, 2), (1, 2)], 24, |_, _| {});
    let names = (0..4).flat_map(|hip| (0..256).map(move |origin| (hip, origin)));
    assert_eq!(
        names.map(|names| net.forward((0, 2), names, server(2, 0)).len()).sum::<usize>(),
        (210 - 52) + 4,
        "all but those that are kept back, and one from the reserve for each HIP"
    );
    net.ask(net.client(1, 0), server(2, 0));
}

#[test]
fn a_port_learns_only_its_share_of_hosts() {
    let mut net = Net::line_with(1, 16, |_, settings| settings.limits.hosts = 3 + 2 * 5);
    // It may have three times as many as stay free.
    for number in 0..8 + 2 {
        let client = net.client(0, number);
        net.send(client, &udp(client.address, server(0, 0).address, b""));
    }
    net.ask(server(0, 99), server(0, 0));
    assert_eq!(net.drops(), [(0, "hosts-full", 2)]);
}
