//! Every set of kernels gives the same bytes, and no input panics.

use forward::{Arrival, BATCH, Kernels, PortId, Reason, Verdict};
use rand::prelude::*;
use wire::{Mac, arp, ipv4};

use crate::{
    net::{self, Net, dual_stack, ip, server},
    packets::*,
    packets6 as v6,
};

const MIDDLE: usize = 1;

fn diamond(kernels: Kernels) -> Net {
    Net::new(&[(0, 1), (1, 2), (1, 3), (2, 4), (3, 4)], 20, |router, settings| {
        settings.kernels = kernels;
        dual_stack(router, settings);
    })
}

/// Real frames of every role as they reach the middle router, by port.
fn samples(net: &mut Net) -> Vec<Vec<Vec<u8>>> {
    let mut by_port = vec![Vec::new(); 5];
    for (from, to) in [0, 1, 4].into_iter().flat_map(|from| [0, 1, 4].map(|to| (from, to))) {
        for number in 0..3 {
            let (client, server) = (net.client(from, number), server(to, number as u8));
            let (alias, (near, far)) = (net.ask(client, server), (client.address, server.address));
            let mut sent = vec![
                udp(near, far, b"a"),
                syn(near, far, &[2, 4, 9, 9]),
                refusal(&udp(far, near, b"")),
            ];
            sent.extend([udp(near, ip("203.0.113.1"), b""), udp(near, ip("198.18.1.99"), b"")]);
            sent.extend(cut(&udp(near, far, &[1; 2000]), 1480));
            let mut answers = vec![udp(far, alias, &[2; 1470]), refusal(&udp(alias, far, b""))];
            let (alias, near, far) =
                (net.ask6(client, server), client.address6(), server.address6());
            let question = v6::udp(near, far, b"a");
            sent.extend([v6::syn(near, far, 1440), v6::refusal(&v6::udp(far, near, b""))]);
            sent.extend([
                v6::extended(&question, &[(0, 8), (60, 16)]),
                v6::echo(near, far),
                question,
            ]);
            sent.extend(v6::cut(&v6::udp(near, far, &[1; 2000]), 1448));
            sent.push(v6::udp(near, v6::ip6("2001:db8:99::1"), b""));
            answers
                .extend([v6::udp(far, alias, &[2; 1452]), v6::refusal(&v6::udp(alias, far, b""))]);
            for (host, datagram) in sent
                .into_iter()
                .map(|sent| (client, sent))
                .chain(answers.into_iter().map(|sent| (server, sent)))
            {
                net.send(host, &datagram);
                if host.router == MIDDLE {
                    let hello = arp::frame(
                        arp::REQUEST,
                        (host.mac, host.address),
                        (Mac::BROADCAST, server.address),
                    );
                    by_port[host.port.index()].extend([host.frame(&datagram), hello.to_vec()]);
                }
                for sent in net
                    .crossed
                    .iter()
                    .filter(|sent| net.nodes[sent.router].peers[sent.port.index() - 2] == MIDDLE)
                {
                    by_port[net.port(MIDDLE, sent.router).index()].push(sent.frame.clone());
                }
            }
        }
    }
    by_port
}

fn mutate(mut frame: Vec<u8>, rng: &mut StdRng) -> Vec<u8> {
    match rng.random_range(0..10) {
        0 => frame.truncate(rng.random_range(0..frame.len().min(100))),
        1 => frame = (0..rng.random_range(0..100)).map(|_| rng.random()).collect(),
        2 => frame.extend([0; 9]),
        3..7 => {
            for _ in 0..rng.random_range(1..4) {
                let at = rng.random_range(0..frame.len().min(110));
                frame[at] = [0, 1, 255, rng.random(), frame[at] ^ 1 << rng.random_range(0..8)]
                    [rng.random_range(0..5)];
            }
            if rng.random_bool(0.9) {
                ipv4::seal(&mut frame[14..]);
            }
        }
        _ => {}
    }
    frame
}

#[test]
fn all_kernels_agree_on_any_bytes_and_batch_length_and_count_every_drop() {
    let mut nets: Vec<_> = Kernels::available().map(diamond).collect();
    let samples = nets.iter_mut().map(samples).collect::<Vec<_>>().remove(0);
    let dropped = |net: &Net| {
        Reason::ALL.iter().map(|&reason| net.nodes[MIDDLE].router.dropped(reason)).sum::<u64>()
    };
    let (mut rng, mut sent) = (StdRng::seed_from_u64(4), 0);
    for round in 0..6500 {
        let port = rng.random_range(0..5);
        let frames = (0..round % (BATCH + 1))
            .map(|_| mutate(samples[port].choose(&mut rng).unwrap().clone(), &mut rng));
        let (frames, before): (Vec<_>, _) = (frames.collect(), dropped(&nets[0]));
        let mut arrival = Arrival::new(PortId(port as u8), round as u32 / 100);
        arrival.last_try = rng.random();
        let outcomes: Vec<_> = nets
            .iter_mut()
            .map(|net| net::run(&mut net.nodes[MIDDLE].forwarders[0], arrival, &frames))
            .collect();
        assert!(outcomes.iter().all(|outcome| *outcome == outcomes[0]), "round {round}");

        let after = &outcomes[0].0;
        assert_eq!(
            after.iter().filter(|frame| frame.0 == Verdict::Drop).count() as u64,
            dropped(&nets[0]) - before
        );
        for (_, frame) in after.iter().filter(|frame| matches!(frame.0, Verdict::Send(_))) {
            match word(frame, 12) {
                0x0800 => assert_eq!(
                    (sum(header(&frame[14..])), usize::from(word(frame, 16))),
                    (0xffff, frame.len() - 14)
                ),
                other => {
                    assert_eq!((other, usize::from(word(frame, 18))), (0x86dd, frame.len() - 54))
                }
            }
            sent += 1;
        }
    }
    assert!(nets.iter().all(|net| net.drops() == nets[0].drops()));
    assert!(sent > 50_000 && nets[0].drops().len() >= 19, "{sent} {:?}", nets[0].drops());
}

#[test]
fn a_frame_fares_the_same_alone_as_in_a_batch() {
    let (mut together, mut alone) = (diamond(Kernels::best()), diamond(Kernels::best()));
    let (_, samples) = (samples(&mut together), samples(&mut alone));
    let mut rng = StdRng::seed_from_u64(5);
    for port in (0..5).cycle().take(200) {
        let frames: Vec<_> =
            (0..BATCH).map(|_| samples[port].choose(&mut rng).unwrap().clone()).collect();
        let run = |net: &mut Net, frames: &[Vec<u8>]| {
            net::run(
                &mut net.nodes[MIDDLE].forwarders[0],
                Arrival::new(PortId(port as u8), 0),
                frames,
            )
            .0
        };
        let singly: Vec<_> = frames.chunks(1).flat_map(|frame| run(&mut alone, frame)).collect();
        assert_eq!(run(&mut together, &frames), singly);
    }
}
