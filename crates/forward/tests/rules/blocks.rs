//! Following traffic back, and stopping it.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use forward::{
    Reason,
    provenance::{Block, Flow, Names, Refused, Whom},
};
use wire::Mac;

use crate::{
    net::{CLIENTS, Host, Net, dual_stack, server},
    packets::{self, udp},
    packets6,
};

fn block(net: &Net, router: usize, flow: Flow, whom: Whom) -> Block {
    let block = Block { flow, whom, dropped: Arc::default() };
    net.nodes[router].router.set_blocks(std::slice::from_ref(&block));
    block
}

/// Asks each router of a line in turn, from the egress to router 0, as its next hop would.
fn follow(net: &Net, egress: usize, mut flow: Flow) -> Flow {
    for router in (0..egress).rev() {
        let asker = net.neighbor(router, router + 1);
        flow = net.nodes[router].router.flow_of_request(asker, flow.names, flow.server).unwrap();
    }
    flow
}

#[test]
fn an_alias_leads_back_to_its_host_which_is_then_stopped_under_any_address() {
    let mut net = Net::line_with(3, 16, dual_stack);
    let (abuser, other, victim) = (net.client(0, 0), net.client(0, 1), server(2, 0));
    let aliases = [
        (net.ask(abuser, victim).into(), victim.address.into()),
        (net.ask6(abuser, victim).into(), victim.address6().into()),
    ];
    let ingress = Arc::clone(&net.nodes[0].router);
    let blocks = aliases.map(|(alias, server)| {
        let flow = follow(&net, 2, net.nodes[2].router.flow_of_alias(alias, server).unwrap());
        assert_eq!(ingress.host_of(&flow, 0).unwrap().mac, abuser.mac);
        Block { flow, whom: ingress.whom(&flow, false, None), dropped: Arc::default() }
    });
    ingress.set_blocks(&blocks);

    for host in [abuser, Host { mac: abuser.mac, ..net.client(0, 9) }] {
        assert_eq!(net.send(host, &udp(host.address, victim.address, b"")), []);
        assert_eq!(net.send(host, &packets6::udp(host.address6(), victim.address6(), b"")), []);
    }
    assert_eq!(net.drops(), [(0, "blocked", 4)]);
    assert_eq!(blocks.map(|block| block.dropped.load(Relaxed)), [2, 2]);
    net.ask(other, victim);
    net.ask(abuser, server(2, 1));
    ingress.set_blocks(&[]);
    net.ask(abuser, victim);
}

#[test]
fn a_relay_filters_one_origin_id_or_all_under_a_hip() {
    let mut net = Net::line(3);
    let victim = server(2, 0);
    let alias = packets::source(net.forward((0, 1), (7, 1), victim)[0].datagram());
    let flow = net.nodes[2].router.flow_of_alias(alias.into(), victim.address.into()).unwrap();
    let flow = net.nodes[1].router.flow_of_request(net.neighbor(1, 2), flow.names, flow.server);
    let passing = |net: &mut Net| {
        [((7, 1), victim), ((7, 2), victim), ((8, 1), victim), ((7, 1), server(2, 1))]
            .map(|(names, to)| net.forward((0, 1), names, to).len())
    };
    block(&net, 1, flow.unwrap(), Whom::Host);
    assert_eq!(passing(&mut net), [0, 1, 1, 1]);
    block(&net, 1, flow.unwrap(), Whom::Router { via: None });
    assert_eq!(passing(&mut net), [0, 0, 1, 1]);
}

#[test]
fn only_the_current_next_hop_has_a_say() {
    let mut net = Net::new(&[(0, 1), (0, 2), (1, 3), (2, 4), (4, 3)], 16, |_, _| {});
    let (client, victim) = (net.client(0, 0), server(3, 0));
    net.ask(client, victim);
    let sent = net.crossed[0].datagram();
    let names = Names { hip: packets::source(sent), origin_id: packets::origin_id(sent) };
    let ask = |net: &Net, asker, names| {
        net.nodes[0].router.flow_of_request(net.neighbor(0, asker), names, victim.address.into())
    };
    assert!(ask(&net, 1, names).is_ok());
    assert_eq!(ask(&net, 2, names), Err(Refused::UnknownHip));
    let invented = Names { hip: (names.hip.to_bits() ^ 1).into(), ..names };
    assert_eq!(ask(&net, 1, invented), Err(Refused::UnknownHip));
    net.route(0, "198.18.3.0/24", &[2], 4);
    assert_eq!(ask(&net, 1, names), Err(Refused::NotNextHop));
}

#[test]
fn among_ten_thousand_blocks_exactly_the_blocked_are_dropped() {
    let mut net = Net::line(2);
    let (victim, from) = (server(1, 0), Some(net.neighbor(1, 0)));
    let blocks = (0..10_000).map(|number| {
        let names = Names { hip: net.local(1, number % 5), origin_id: net.local(1, 2 * number) };
        let flow = Flow { from, names, server: victim.address.into() };
        Block { flow, whom: Whom::Host, dropped: Arc::default() }
    });
    net.nodes[1].router.set_blocks(&blocks.collect::<Vec<_>>());
    for origin in 0..20_000 {
        let passed = net.forward((0, 1), (origin / 2 % 5, origin), victim).len();
        assert_eq!(passed, origin as usize % 2);
    }
}

#[test]
fn samples_name_the_alias_and_failures_their_sender() {
    let mut net = Net::line(2);
    let (client, server) = (net.client(0, 0), server(1, 0));
    let alias = net.ask(client, server);
    let samples: Vec<_> = net.nodes[1].router.take_samples().collect();
    assert!(matches!(samples[..], [one] if one.alias == Some(alias.into()) && one.packets == 1));

    let forger = Host { mac: Mac([2; 6]), ..client };
    for _ in 0..3 {
        net.send(forger, &udp(client.address, server.address, b""));
    }
    let [failed] = net.nodes[0].router.failures(5)[..] else { panic!() };
    assert_eq!((failed.port, failed.neighbor, failed.count), (CLIENTS, None, 3));
    let example = failed.example;
    assert_eq!((example.reason, example.mac, example.age), (Reason::SpoofedSource, forger.mac, 5));

    net.forward((0, 1), (1 << 16, 0), server);
    let [failed] = net.nodes[1].router.failures(0)[..] else { panic!() };
    assert_eq!(failed.neighbor, Some(net.neighbor(1, 0)));
    assert_eq!(failed.example.reason, Reason::OutsideInterval);
}
