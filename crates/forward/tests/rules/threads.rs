//! Forwarders on threads of their own.

use std::{
    collections::{HashMap, HashSet},
    sync::{
        atomic::{AtomicBool, AtomicUsize, Ordering::SeqCst},
        mpsc,
    },
    thread,
};

use forward::{Arrival, Forwarder, NeighborId, PortId, Route, Verdict};
use rand::prelude::*;
use wire::{Distance, build, label::Label};

use crate::{
    net::{self, Net, SERVERS, prefix, server},
    packets::*,
};

type Work = Vec<(PortId, Vec<u8>)>;

/// Gives each thread its frames, serves hand-offs, and returns all that was sent.
fn run_together(forwarders: &mut [Forwarder], work: Vec<Work>) -> Work {
    let left = &AtomicUsize::new(work.iter().map(Vec::len).sum());
    let (senders, inboxes): (Vec<_>, Vec<_>) = forwarders.iter().map(|_| mpsc::channel()).unzip();
    let senders = &senders;
    thread::scope(|scope| {
        let threads =
            forwarders.iter_mut().zip(work).zip(inboxes).map(|((forwarder, mut work), inbox)| {
                scope.spawn(move || {
                    let mut sent = Vec::new();
                    while left.load(SeqCst) > 0 {
                        let Some((port, frame)) = inbox.try_recv().ok().or_else(|| work.pop())
                        else {
                            thread::yield_now();
                            continue;
                        };
                        match net::run(forwarder, Arrival::new(port, 0), &[frame]).0.remove(0) {
                            (Verdict::HandOff(owner), frame) => {
                                senders[owner].send((port, frame)).unwrap()
                            }
                            (verdict, frame) => {
                                sent.extend(if let Verdict::Send(port) = verdict {
                                    Some((port, frame))
                                } else {
                                    None
                                });
                                left.fetch_sub(1, SeqCst);
                            }
                        }
                    }
                    sent
                })
            });
        threads.collect::<Vec<_>>().into_iter().flat_map(|thread| thread.join().unwrap()).collect()
    })
}

#[test]
fn one_key_gets_one_entry_and_two_keys_never_one_name() {
    let mut net = Net::new(&[(0, 2), (1, 2)], 16, |_, settings| settings.shards = 2);
    let server = server(2, 0);
    // Both neighbours use the same HIPs and origin IDs, and both threads get every key at once.
    let keys: Vec<_> =
        (0..1500u32).flat_map(|hip| [(0, hip, 1), (1, hip, 1), (0, hip, 2), (1, hip, 2)]).collect();
    let frames = keys.iter().enumerate().map(|(number, &(from, hip, origin))| {
        let plain = udp(NOBODY, server.address, &(number as u16).to_be_bytes());
        let labelled =
            build::labelled(&plain, net.local(2, hip), Label::forward(net.local(2, origin), 0), 2);
        (net.port(2, from), net.link_frame(from, 2, &labelled))
    });
    let frames: Work = frames.collect();
    let sent = run_together(&mut net.nodes[2].forwarders, vec![frames.clone(), frames]);
    let aliases: HashSet<_> =
        sent.iter().map(|(_, frame)| (word(frame, 42), source(&frame[14..]))).collect();
    let by_alias: HashMap<_, _> = aliases.iter().map(|&(number, alias)| (alias, number)).collect();
    assert_eq!((sent.len(), aliases.len(), by_alias.len()), (12_000, 6000, 6000));
    assert_eq!(net.state(2), [3000, 6000, 0]);

    let answer = |(&alias, number): (_, &u16)| {
        (SERVERS, server.frame(&udp(server.address, alias, &number.to_be_bytes())))
    };
    let answers: Work = by_alias.iter().map(answer).collect();
    let back = run_together(&mut net.nodes[2].forwarders, vec![answers.clone(), answers]);
    assert_eq!(back.len(), 12_000);
    for (port, frame) in back {
        let (from, hip, origin) = keys[usize::from(word(&frame, 50))];
        let expected = (net.port(2, from), net.local(2, hip), net.local(2, origin));
        assert_eq!((port, destination(&frame[14..]), origin_id(&frame[14..])), expected);
    }
}

#[test]
fn configured_hosts_fit_an_interval_that_has_fewer_addresses_than_shards() {
    let net = Net::line_with(9, 29, |_, settings| settings.shards = 64);
    assert!(net.nodes.iter().all(|node| node.router.hosts(0).count() == 3));
}

#[test]
fn of_two_hosts_that_claim_an_address_at_once_one_gets_it() {
    let mut net = Net::line_with(2, 16, |_, settings| settings.shards = 2);
    let work = [1, 2].map(|last| {
        let hosts = (0..250).map(|number| net::Host {
            mac: wire::Mac([2, 0, 0, 0, 9, last]),
            ..net.client(0, number)
        });
        hosts
            .map(|host| (host.port, host.frame(&udp(host.address, server(1, 0).address, b""))))
            .collect()
    });
    let sent = run_together(&mut net.nodes[0].forwarders, work.into());
    assert_eq!(
        sent.iter().map(|(_, frame)| origin_id(&frame[14..])).collect::<HashSet<_>>().len(),
        250
    );
    assert_eq!(net.drops(), [(0, "spoofed-source", 250)]);
}

/// The distance of each route names its next hop and its prefix, so a torn or stale lookup shows.
#[test]
fn routes_change_under_load_with_no_wrong_lookup() {
    let mut net = Net::new(&[(0, 1), (0, 2)], 16, |_, _| {});
    net.route(0, "203.0.0.0/16", &[1], 255);
    let client = net.client(0, 0);
    let frames: Vec<_> =
        (0..64).map(|n| client.frame(&udp(client.address, [203, 0, n, 1].into(), b""))).collect();
    let (node, done) = (&mut net.nodes[0], AtomicBool::new(false));
    thread::scope(|scope| {
        scope.spawn(|| {
            let mut rng = StdRng::seed_from_u64(6);
            for _ in 0..100_000 {
                let (n, as_hops) = (rng.random_range(0..64), rng.random_range(0..=255u8));
                let distance = Distance::try_from(256 * i64::from(as_hops) + n + 1).unwrap();
                let route = Route::via(vec![NeighborId(as_hops % 2)], distance);
                let to = prefix(&format!("203.0.{n}.0/{}", [24, 30][n as usize % 2]));
                node.routes.apply([(to, Some(&route).filter(|_| rng.random_bool(0.8)))]).unwrap();
            }
            done.store(true, SeqCst);
        });
        while !done.load(SeqCst) {
            for (n, (verdict, frame)) in (1..)
                .zip(net::run(&mut node.forwarders[0], Arrival::new(client.port, 0), &frames).0)
            {
                let (as_hops, router_hops) = (frame[14 + 23], frame[14 + 8]);
                assert!(router_hops == n || (as_hops, router_hops) == (0, 255));
                assert_eq!(verdict, Verdict::Send(PortId(2 + as_hops % 2)));
            }
        }
    });
}
