//! Every set of kernels does what a naive reference router does, on random tables and traffic.

mod frame;
mod pair;
mod router;
mod traffic;

use std::collections::{BTreeMap, HashSet};

use forward::{Arrival, BATCH, Frames, HEADROOM, Kernels, PortId, Verdict, WINDOW};
use rand::prelude::*;

use crate::{
    pair::{Pair, RealChoices, START},
    router::{Blocked, Fate, IDLE_TIME},
    traffic::{Mix, OnPort},
};

/// What became of a frame, in a form that both routers can give.
#[derive(Debug, PartialEq)]
enum Outcome {
    Sent(usize, Vec<u8>),
    Held,
    Dropped(&'static str),
}

/// How often each outcome has come, so that the test can tell that it has tried them all.
type Tally = BTreeMap<&'static str, usize>;

#[test]
fn every_set_of_kernels_agrees_with_the_reference_router() {
    for kernels in Kernels::available() {
        let mut tally = Tally::new();
        (0..12).for_each(|seed| compare(kernels, seed, &mut tally));
        println!("{kernels} agrees: {tally:?}");
        let outcomes = "bad-checksum bad-label blackhole blocked held malformed martian needs-fragmenting \
            neighbor-down no-binding no-drt-entry no-hrt-entry no-route not-for-us outside-interval \
            spoofed-source tfr ttl-expired unknown-neighbor wrong-neighbor \
            relay relay-reverse ingress ingress-reverse egress egress-reverse both-edges";
        for outcome in outcomes.split(' ') {
            assert!(tally.get(outcome).is_some_and(|&count| count >= 5), "too few of {outcome}");
        }
    }
    for name in Kernels::NAMES {
        if Kernels::available().all(|kernels| kernels.name() != name) {
            println!("this processor cannot run the {name} kernels, so they were not tested");
        }
    }
}

/// The frames of one batch take effect in no defined order. So new questions come in batches of their own, and
/// answers are mixed only with questions that have just passed, and make nothing new.
fn compare(kernels: Kernels, seed: u64, tally: &mut Tally) {
    let rng = &mut StdRng::seed_from_u64(seed);
    let mut pair = Pair::new(kernels, rng);
    let mut forwarded = Vec::new();
    for _ in 0..25 {
        let mut passed = Vec::new();
        for _ in 0..3 {
            let questions = new_questions(&pair, rng);
            for (question, sent) in run(&mut pair, questions, rng, tally) {
                passed.push(question);
                forwarded.push(sent);
            }
            pair.prove_all_hips();
        }
        for _ in 0..4 {
            pair.reference.now += u32::from(rng.random_bool(0.3));
            let frames = old_questions_and_answers(&pair, &passed, &forwarded, rng);
            run(&mut pair, frames, rng, tally);
        }
        pair.reference.now += *[0, 1, 2, 5, IDLE_TIME].choose(rng).unwrap();
        pair.change_a_route(rng);
        let blocks = some_blocks(&pair, &passed, rng);
        pair.set_blocks(blocks);
    }
}

fn batch_len(rng: &mut StdRng) -> usize {
    if rng.random() { BATCH } else { rng.random_range(1..=BATCH) }
}

fn new_questions(pair: &Pair, rng: &mut StdRng) -> Vec<OnPort> {
    let (mix, router_share) = (Mix::random(rng), *[0.0, 0.5, 1.0, 1.0].choose(rng).unwrap());
    let questions = (0..batch_len(rng)).map(|_| match rng.random_bool(router_share) {
        true => mix.question_from_router(&pair.reference, rng),
        false => mix.question_from_client(&pair.reference, rng),
    });
    questions.collect()
}

fn old_questions_and_answers(
    pair: &Pair,
    passed: &[OnPort],
    forwarded: &[OnPort],
    rng: &mut StdRng,
) -> Vec<OnPort> {
    let answer_share = *[0.0, 0.5, 1.0].choose(rng).unwrap();
    let lately = &forwarded[forwarded.len().saturating_sub(300)..];
    let frames = (0..batch_len(rng)).filter_map(|_| match rng.random_bool(answer_share) {
        true => Some(traffic::answer(lately.choose(rng)?, &pair.reference, rng)),
        false => passed.choose(rng).cloned(),
    });
    frames.collect()
}

fn some_blocks(
    pair: &Pair,
    questions: &[OnPort],
    rng: &mut StdRng,
) -> HashSet<(Blocked, std::net::IpAddr)> {
    let count = *[0, 30].choose(rng).unwrap();
    let chosen: Vec<_> = questions.choose_multiple(rng, count).collect();
    let blocks = chosen.into_iter().map(|(port, frame)| {
        let station = (*port, frame.from);
        let sender = pair.reference.neighbors.iter().position(|it| it.station == station);
        let blocked = match frame.datagram.label {
            None => Blocked::Station(station),
            Some(label) if rng.random() => Blocked::Router((sender, label.hip - START)),
            Some(label) => Blocked::Host((sender, label.hip - START), label.origin - START),
        };
        (blocked, frame.datagram.destination)
    });
    blocks.collect()
}

/// Runs a batch through both routers. Returns the frames that were sent on, each as it came and as it left.
fn run(
    pair: &mut Pair,
    mut batch: Vec<OnPort>,
    rng: &mut StdRng,
    tally: &mut Tally,
) -> Vec<(OnPort, OnPort)> {
    let damaged_share = *[0.0, 0.2].choose(rng).unwrap();
    for (_, frame) in &mut batch {
        if rng.random_bool(damaged_share) {
            traffic::damage(frame, rng);
        }
    }
    let outcomes = run_real(pair, &batch);
    let mut sent = Vec::new();
    for ((port, frame), outcome) in batch.into_iter().zip(outcomes) {
        let sent_to = match &outcome {
            Outcome::Sent(port, bytes) => Some((*port, *bytes.first_chunk().unwrap())),
            _ => None,
        };
        let choices = RealChoices { real: &pair.real, sent_to };
        let fate = pair.reference.receive(port, &frame, &choices);
        let (expected, name) = match &fate {
            Fate::Sent(port, out) => (Outcome::Sent(*port, out.bytes()), role(&frame, out)),
            Fate::Held => (Outcome::Held, "held"),
            Fate::Dropped(reason) => (Outcome::Dropped(reason), *reason),
        };
        assert_eq!(outcome, expected, "for {frame:x?} on port {port}");
        *tally.entry(name).or_default() += 1;
        if let Fate::Sent(out_port, out) = fate {
            sent.push(((port, frame), (out_port, out)));
        }
    }
    sent
}

fn role(before: &frame::Frame, after: &frame::Frame) -> &'static str {
    match [before, after].map(|frame| frame.datagram.label.map(|label| label.is_reverse)) {
        [Some(false), Some(_)] => "relay",
        [Some(true), Some(_)] => "relay-reverse",
        [None, Some(false)] => "ingress",
        [Some(true), None] => "ingress-reverse",
        [Some(false), None] => "egress",
        [None, Some(true)] => "egress-reverse",
        [None, None] => "both-edges",
    }
}

fn run_real(pair: &mut Pair, batch: &[OnPort]) -> Vec<Outcome> {
    let bytes: Vec<_> = batch.iter().map(|(_, frame)| frame.bytes()).collect();
    let with_room = |frame: &Vec<u8>| [&[0xaa; HEADROOM], &frame[..], &[0xaa; WINDOW]].concat();
    let mut buffers: Vec<_> = bytes.iter().map(with_room).collect();
    let mut frames = Frames::default();
    frames
        .fill(bytes.iter().zip(&mut buffers).map(|(it, buffer)| (it.len(), Some(&mut buffer[..]))));
    frames.set_ports(batch.iter().map(|&(port, _)| PortId(port as u8)));

    let arrival = Arrival::new(PortId(0), pair.reference.now);
    let verdicts = pair.forwarder.run(arrival, &mut frames, &forward::pin(), &mut |_, _| {});
    let mut bounds: Vec<_> = bytes.iter().map(|frame| (HEADROOM, frame.len())).collect();
    for (lane, shift, len) in verdicts.resized() {
        bounds[lane] = (HEADROOM.checked_add_signed(shift).unwrap(), len);
    }
    let outcome = |(lane, (start, len)): (usize, (usize, usize))| match verdicts.get(lane) {
        Verdict::Send(port) => Outcome::Sent(port.index(), buffers[lane][start..][..len].into()),
        Verdict::Hold(_) => Outcome::Held,
        Verdict::Drop => Outcome::Dropped(verdicts.reason(lane).unwrap().name()),
        other => panic!("{other:?} for {:x?}", batch[lane]),
    };
    bounds.into_iter().enumerate().map(outcome).collect()
}
