//! Runs one batch through one router, and carries out the verdict on each frame.

#![allow(clippy::vec_box, reason = "a flight stays in its box from the agenda to its end")]

use forward::{Arrival, Frames, PortId, Reason, Verdict, settings::HOLD_TIME};
use rand::Rng;

use super::{
    Fault, Flight, Host, Kind, Network,
    frame::Frame,
    hosts::{CLIENTS, SERVERS, router_mac},
};
use crate::{
    journey::{Fate, Hop},
    time::{MS, Time},
};

/// A reordered frame is delayed by at most this many milliseconds.
pub const MOST_DELAY_MS: Time = 200;
/// Each table hands a frame to its owner at most once, and there are three.
pub const MOST_HAND_OFFS: usize = 3;
/// No distance or TTL allows a path with more hops than this.
const MOST_HOPS: usize = 1 << 16;

impl Network<'_> {
    pub(super) fn arrive(&mut self, router: usize, port: PortId, mut batch: Vec<Box<Flight>>) {
        let at = self.now();
        if !self.history.is_running(router, at) {
            return batch.into_iter().for_each(|flight| self.end(flight, Fate::Lost));
        }
        for flight in batch.iter_mut().filter(|flight| flight.held_since.is_none()) {
            let distance = match flight.kind {
                Kind::Question { server, .. } => self.history.route(router, server.router, at),
                _ => None,
            };
            flight.journey.hops.push(Hop { router, at, distance: distance.map(|it| it.distance) });
        }
        let shard = self.rng.random_range(0..self.design.shards);
        // Those that have been held for the same time are run together, and before the new ones.
        let since = |flight: &Flight| flight.held_since.unwrap_or(u32::MAX);
        while let Some(first) = batch.iter().map(|flight| since(flight)).min() {
            let together = batch.extract_if(.., |flight| since(flight) == first).collect();
            self.run(router, port, shard, together, 0);
        }
        if self.nodes[router].router.proofs().has_reports() {
            self.poll_control(router);
        }
    }

    fn run(
        &mut self,
        router: usize,
        port: PortId,
        shard: usize,
        mut batch: Vec<Box<Flight>>,
        hand_offs: usize,
    ) {
        let mut arrival = Arrival::new(port, self.seconds());
        if let Some(since) = batch[0].held_since {
            arrival.is_held = true;
            arrival.last_try = arrival.now - since >= HOLD_TIME;
        }
        let mut made = Vec::new();
        let mut frames = Frames::default();
        frames.fill(batch.iter_mut().map(|flight| flight.frame.buffer_for_batch()));
        let verdicts = self.nodes[router].forwarders[shard].run(
            arrival,
            &mut frames,
            &forward::pin(),
            &mut |port, frame| made.push((port, Frame::new(frame))),
        );
        for (lane, shift, len) in verdicts.resized() {
            batch[lane].frame.resize(shift, len);
        }
        let verdicts: Vec<_> =
            (0..batch.len()).map(|lane| (verdicts.get(lane), verdicts.reason(lane))).collect();
        for (port, frame) in made {
            self.send_error(router, port, frame, &batch);
        }

        let mut handed_off = Vec::new();
        for (mut flight, (verdict, reason)) in batch.into_iter().zip(verdicts) {
            let is_forbidden = self.tfr_forbids(&flight);
            match verdict {
                Verdict::Send(port) => {
                    if is_forbidden {
                        self.judge.passed_tfr(&flight);
                    }
                    if flight.came_by.is_none() {
                        self.judge.admitted(&mut flight);
                    }
                    self.transmit(router, port, flight);
                }
                Verdict::HandOff(owner) if hand_offs < MOST_HAND_OFFS => {
                    handed_off.push((owner, flight));
                }
                // Every MAC is configured, so it waits for a proof.
                Verdict::Hold(_) => self.hold(router, port, flight),
                _ => {
                    let case = || format!("router {router} gave the verdict {verdict:?}");
                    self.judge.require(verdict == Verdict::Drop, Fault::WrongDrop, case);
                    self.judge.dropped(&flight, reason, self.history.graph(), &self.nodes[router]);
                    if reason == Some(Reason::Blocked) {
                        self.judge.dropped_as_blocked(&flight);
                    }
                    self.expected_tfr_drops += u64::from(is_forbidden);
                    self.end(flight, if is_forbidden { Fate::Tfr } else { Fate::Dropped });
                }
            }
        }
        for (owner, flight) in handed_off {
            self.run(router, port, owner, vec![flight], hand_offs + 1);
        }
    }

    /// Returns whether TFR must drop the datagram. This uses the routes in the history, so it does
    /// not rely on the router under test.
    fn tfr_forbids(&self, flight: &Flight) -> bool {
        match (flight.came_by, flight.journey.hops.last()) {
            (Some((edge, carried)), Some(&Hop { router, distance: Some(ours), .. })) => {
                carried <= ours && self.nodes[router].is_up(edge)
            }
            _ => false,
        }
    }

    fn send_error(&mut self, router: usize, port: PortId, frame: Frame, batch: &[Box<Flight>]) {
        let cause = batch.iter().find(|flight| flight.serial == frame.serial());
        let case = || format!("router {router} made a frame about none that it was given");
        self.judge.require(cause.is_some(), Fault::Exposed, case);
        let Some(cause) = cause else { return };
        self.judge.caused_error(cause);
        let mut error = Flight::new(frame, Kind::Error, cause.sender, self.now());
        error.is_forged = cause.is_forged;
        error.journey.hops.push(Hop { router, at: self.now(), distance: None });
        self.transmit(router, port, error);
    }

    fn transmit(&mut self, router: usize, port: PortId, mut flight: Box<Flight>) {
        let mac = flight.frame.destination_mac();
        let header = flight.frame.header();
        let (now, source) = (self.now(), header.source);
        if [CLIENTS, SERVERS].contains(&port) {
            let receiver = Host { router, port, mac, address: header.destination };
            flight.receiver = Some(receiver);
            flight.journey.fate = Fate::Delivered;
            let is_proven = matches!(flight.kind, Kind::Question { .. })
                && self.nodes[router].is_proven(source, receiver.address);
            self.judge.delivered(&mut flight, receiver, is_proven);
            return self.end(flight, Fate::Delivered);
        }
        let mut edges = self.history.graph().edges(router).iter().enumerate();
        let edge = edges
            .find(|(nth, edge)| router_mac(edge.peer) == mac && self.design.port(*nth) == port);
        let edge = edge.filter(|_| flight.journey.hops.len() < MOST_HOPS);
        let case = || format!("router {router} sent a frame to {mac}, in vain or for ever");
        self.judge.require(edge.is_some(), Fault::WrongWay, case);
        let Some((nth, edge)) = edge else { return self.end(flight, Fate::Lost) };

        let names = header.names();
        self.judge.crosses(&flight, names.as_ref(), edge.peer);
        flight.held_since = None;
        let hip = names.as_ref().map(|names| names.hip);
        match flight.kind {
            Kind::Question { .. } => flight.at_egress = hip.map(|hip| (router, hip)),
            _ => flight.at_egress = flight.at_egress.or(hip.map(|hip| (edge.peer, hip))),
        }
        let mut happens = |share: f64| share > 0.0 && self.rng.random_bool(share);
        let is_lost = happens(self.design.loss);
        let is_late = happens(self.design.reordering);
        let held_up = if is_late { self.rng.random_range(1..=MOST_DELAY_MS) * MS } else { 0 };
        let arrives = now + edge.delay + held_up;
        if is_lost || !self.history.carries(edge.link, now..=arrives) {
            return self.end(flight, Fate::Lost);
        }
        self.control_links.note_datagram(router, nth, arrives);
        flight.came_by = Some((edge.back, names.map_or(0, |names| names.distance)));
        self.schedule(arrives, edge.peer, self.design.port(edge.back), flight);
    }

    pub(super) fn end(&mut self, mut flight: Box<Flight>, fate: Fate) {
        flight.journey.fate = fate;
        self.ended.push_back(flight);
    }
}
