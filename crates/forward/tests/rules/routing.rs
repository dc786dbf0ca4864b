//! TFR, equal-cost paths, and the rules for routes.

use std::collections::HashSet;

use forward::{NeighborId, Route, RouteError};
use rand::prelude::*;
use wire::Distance;

use crate::{
    net::{Net, ip, prefix, server},
    packets::udp,
};

#[test]
fn a_loop_ends_at_the_first_router_that_is_no_closer() {
    let mut net = Net::new(&[(0, 1), (1, 2), (2, 3), (3, 1)], 16, |_, _| {});
    for (router, next, distance) in [(0, 1, 9), (1, 2, 8), (2, 3, 7), (3, 1, 6)] {
        net.route(router, "203.0.113.0/24", &[next], distance);
    }
    let client = net.client(0, 0);
    assert_eq!(net.send(client, &udp(client.address, ip("203.0.113.1"), b"")), []);
    assert_eq!(net.crossed.iter().map(|sent| sent.router).collect::<Vec<_>>(), [0, 1, 2, 3]);
    assert_eq!((net.drops(), net.state(1)), (vec![(1, "tfr", 1)], [1, 0, 0]));
    let drop = net.nodes[1].router.take_tfr_drop().unwrap();
    assert_eq!(
        (drop.destination, drop.neighbor, drop.carried),
        (ip("203.0.113.1").into(), net.neighbor(1, 3), 6)
    );
}

#[test]
fn as_hops_count_before_router_hops() {
    for (carried, ours, passes) in [
        ((1, 1), (0, 200), true),
        ((0, 200), (1, 1), false),
        ((1, 5), (1, 4), true),
        ((1, 4), (1, 4), false),
    ] {
        let mut net = Net::line(3);
        for (router, (as_hops, router_hops)) in [(0, carried), (1, ours)] {
            net.route(router, "198.18.2.0/24", &[router + 1], 256 * as_hops + router_hops);
        }
        let client = net.client(0, 0);
        let out = net.send(client, &udp(client.address, server(2, 0).address, b""));
        assert_eq!(out.len(), usize::from(passes), "{carried:?} > {ours:?}");
    }
}

#[test]
fn with_any_routes_the_distance_falls_and_no_router_forwards_twice() {
    let links: Vec<_> = (0..6).flat_map(|a| (0..a).map(move |b| (a, b))).collect();
    let (mut net, mut rng) = (Net::new(&links, 20, |_, _| {}), StdRng::seed_from_u64(1));
    let mut longest = 0;
    for _ in 0..2000 {
        for router in 0..6 {
            let distance = 256 * rng.random_range(0..3) + rng.random_range(1..6);
            net.route(router, "203.0.113.0/24", &[(router + rng.random_range(1..6)) % 6], distance);
        }
        let client = net.client(rng.random_range(0..6), 0);
        net.send(client, &udp(client.address, ip("203.0.113.1"), b""));
        assert!(
            net.crossed
                .iter()
                .map(|sent| (sent.datagram()[23], sent.datagram()[8]))
                .is_sorted_by(|a, b| a > b)
        );
        assert_eq!(
            net.crossed.iter().map(|sent| sent.router).collect::<HashSet<_>>().len(),
            net.crossed.len()
        );
        longest = longest.max(net.crossed.len());
    }
    assert!(longest >= 4);
}

#[test]
fn clients_spread_over_equal_paths_and_keep_their_aliases() {
    let mut net = Net::new(&[(0, 1), (0, 2), (0, 3), (1, 4), (2, 4), (3, 4)], 16, |_, _| {});
    let (clients, server): (Vec<_>, _) =
        ((0..240).map(|number| net.client(0, number)).collect(), server(4, 0));
    let paths = |net: &mut Net| -> Vec<_> {
        clients.iter().map(|&client| (net.ask(client, server), net.crossed[1].router)).collect()
    };
    let first = paths(&mut net);
    for middle in 1..=3 {
        assert!((50..110).contains(&first.iter().filter(|path| path.1 == middle).count()));
    }
    assert_eq!(paths(&mut net), first);
    for (&client, &(alias, middle)) in clients.iter().zip(&first) {
        net.assert_answer_reaches(server, alias, client);
        assert_eq!(net.crossed[1].router, middle);
    }
    net.route(0, "198.18.4.0/24", &[3, 1], 3);
    assert!(paths(&mut net).iter().zip(&first).all(|(now, before)| now == before || before.1 == 2));
}

#[test]
fn no_route_leads_into_the_scope_or_a_subnet_and_a_refusal_changes_nothing() {
    let mut net = Net::line(2);
    let routes = &mut net.nodes[0].routes;
    let route = Route::via(vec![NeighborId(0)], Distance::GREATEST);
    for bad in [
        "100.100.0.0/16",
        "198.18.0.128/25",
        "198.18.0.0/24",
        "127.0.0.0/8",
        "240.0.0.0/4",
        "10.0.2.1/32",
    ] {
        let outcome =
            routes.apply([(prefix("0.0.0.0/0"), Some(&route)), (prefix(bad), Some(&route))]);
        assert!(matches!(outcome, Err(RouteError::Reserved(..))), "{bad}");
    }
    assert_eq!(routes.lookup(ip("8.8.8.8").into()), None);
    routes.apply([(prefix("100.0.0.0/8"), Some(&route))]).unwrap();
    let client = net.client(0, 0);
    net.send(client, &udp(client.address, ip("100.100.0.1"), b""));
    assert_eq!((net.crossed.len(), net.drops()), (0, vec![(0, "client-address", 1)]));
}

#[test]
fn route_numbers_are_used_again() {
    let mut net = Net::line(2);
    for distance in (2..65_535).filter(|distance| distance % 256 != 0) {
        net.route(0, "198.18.1.0/24", &[1], distance);
    }
    net.ask(net.client(0, 0), server(1, 0));
    assert_eq!([net.crossed[0].datagram()[23], net.crossed[0].datagram()[8]], [255, 254]);
}
