//! Fails each link and each router in turn, and counts what becomes of the affected traffic while
//! routes converge.

use std::{hash::BuildHasher, net::IpAddr};

use foldhash::{HashMap, quality::FixedState};
use rand::{Rng, seq::IndexedRandom};
use serde::Serialize;

use super::{
    Study,
    replay::Replay,
    silence::{Recovery, Waits},
};
use crate::{
    Fault, Protocol,
    graph::{has, members},
    journey::{Fate, Journey},
    network::{Flight, Host, Kind},
    plain::{self, Datagram},
    routing::{self, Convergence, Element, History, Outage},
    time::{MS, SECOND, Time},
};

/// Flows start at time 0. This is long enough for their ingresses to count as idle, which is the harder case.
pub const FAILS_AT: Time = 7 * SECOND;
/// Each flow sends a datagram this often.
const PERIOD: Time = 10 * MS;
const LONGEST_WATCH: Time = 10 * SECOND;
/// RIP counts to this many hops. A network with longer paths gets the smallest limit that works.
const LEAST_HORIZON: u8 = 15;

#[derive(Default, Serialize)]
pub struct Loops {
    /// These are the totals over all failures and protocols.
    pub schemes: Schemes,
    pub routing: Vec<Total>,
    pub failures: Vec<Failure>,
    #[serde(skip)]
    pub replay: Option<Replay>,
}

#[derive(Serialize)]
pub struct Total {
    pub protocol: Protocol,
    pub schemes: Schemes,
    pub silent_clients: Recovery,
}

#[derive(Serialize)]
pub struct Failure {
    /// This names the failed router, or the two ends of the failed link.
    pub of: Vec<String>,
    pub protocol: Protocol,
    /// This counts the pairs of a client's router and a server's router whose route the failure
    /// affects.
    pub pairs_touched: usize,
    pub converged_ms: Time,
    pub schemes: Schemes,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Schemes {
    pub ip: Counts,
    pub pear: Pear,
}

/// These count the datagrams that clients send. Only `answered` and `misdelivered` include answers.
#[derive(Clone, Copy, Default, Serialize)]
pub struct Counts {
    pub sent: u64,
    pub delivered: u64,
    pub answered: u64,
    pub looped: u64,
    pub misdelivered: u64,
    pub crossings: u64,
    pub wasted_crossings: u64,
}

#[derive(Clone, Copy, Default, Serialize)]
pub struct Pear {
    #[serde(flatten)]
    pub counts: Counts,
    pub tfr_dropped: u64,
    /// This counts the datagrams that TFR dropped and that plain IP would have delivered from
    /// there.
    pub tfr_dropped_deliverable: u64,
    /// This counts the flows that still have a path after the failure.
    pub flows: u64,
    pub aliases_changed: u64,
}

impl Counts {
    fn count(&mut self, question: &Journey) {
        self.sent += 1;
        self.delivered += u64::from(question.is_delivered());
        self.looped += u64::from(question.has_looped());
        self.crossings += question.crossings() as u64;
        self.wasted_crossings += question.wasted_crossings() as u64;
    }

    fn add(&mut self, more: Self) {
        self.sent += more.sent;
        self.delivered += more.delivered;
        self.answered += more.answered;
        self.looped += more.looped;
        self.misdelivered += more.misdelivered;
        self.crossings += more.crossings;
        self.wasted_crossings += more.wasted_crossings;
    }
}

impl Schemes {
    fn add(&mut self, Self { ip, pear }: Self) {
        self.ip.add(ip);
        self.pear.counts.add(pear.counts);
        self.pear.tfr_dropped += pear.tfr_dropped;
        self.pear.tfr_dropped_deliverable += pear.tfr_dropped_deliverable;
        self.pear.flows += pear.flows;
        self.pear.aliases_changed += pear.aliases_changed;
    }
}

/// A client and a server.
pub type Pair = (Host, Host);

/// What happened to a flow's alias during a failure.
#[derive(Clone, Copy)]
struct AliasHistory {
    before_failure: Option<IpAddr>,
    has_changed: bool,
}

/// One failure under one protocol.
struct Trial<'a> {
    element: Element,
    protocol: Protocol,
    schemes: Schemes,
    aliases: HashMap<Pair, AliasHistory>,
    replay: &'a mut Option<Replay>,
}

impl Study<'_> {
    pub(super) fn loops(&mut self, most_failures: Option<usize>) -> Loops {
        let graph = &self.steady.graph;
        let options = self.options;
        let links = (0..graph.links.len()).map(Element::Link);
        let elements: Vec<_> = links.chain((0..graph.routers.len()).map(Element::Router)).collect();
        let elements = self.sample(elements, most_failures);
        let total = |&protocol| Total {
            protocol,
            schemes: Schemes::default(),
            silent_clients: Recovery::default(),
        };
        let mut waits = vec![Waits::default(); options.routing.len()];
        let mut loops =
            Loops { routing: options.routing.iter().map(total).collect(), ..Loops::default() };
        for (nth, &element) in elements.iter().enumerate() {
            (self.progress)("failures", nth as u64, elements.len() as u64);
            let pairs = self.touched_by(element);
            let flows = self.draw_flows(&pairs);
            for (Total { protocol, schemes: total, .. }, waits) in
                loops.routing.iter_mut().zip(&mut waits)
            {
                self.fail_in_silence(element, *protocol, &flows, waits);
                let schemes = self.fail(element, *protocol, &flows, &mut loops.replay);
                total.add(schemes);
                loops.schemes.add(schemes);
                loops.failures.push(Failure {
                    of: element.routers(graph).into_iter().map(|at| self.name(at)).collect(),
                    protocol: *protocol,
                    pairs_touched: pairs.len(),
                    converged_ms: self.network.history.settled().saturating_sub(FAILS_AT) / MS,
                    schemes,
                });
            }
        }
        for (total, waits) in loops.routing.iter_mut().zip(waits) {
            total.silent_clients = waits.summary();
        }
        loops
    }

    /// Returns each pair of a client's router and a server's router that has a route over
    /// `element`. A failed router is in no pair itself.
    fn touched_by(&self, element: Element) -> Vec<(usize, usize)> {
        let graph = &self.steady.graph;
        let mut pairs = Vec::new();
        for &server in self.servers.iter().filter(|&&at| element != Element::Router(at)) {
            let via = |router: usize| self.steady.routes[server][router].map_or(0, |it| it.via);
            let mut pending = element.routers(graph);
            pending.retain(|&at| {
                members(via(at)).any(|edge| element.takes_down(graph, graph.edges(at)[edge].link))
            });
            let mut is_seen = vec![false; graph.routers.len()];
            while let Some(router) = pending.pop() {
                if std::mem::replace(&mut is_seen[router], true) {
                    continue;
                }
                let upstream = graph.edges(router).iter().filter(|it| has(via(it.peer), it.back));
                pending.extend(upstream.map(|edge| edge.peer));
                if self.clients[router] > 0
                    && element != Element::Router(router)
                    && self.reaches(router, server)
                {
                    pairs.push((router, server));
                }
            }
        }
        pairs
    }

    fn draw_flows(&mut self, pairs: &[(usize, usize)]) -> Vec<Pair> {
        let mut flows = Vec::new();
        for _ in 0..self.options.flows {
            let Some(&(client, server)) = pairs.choose(&mut self.rng) else { break };
            let flow = (self.any_client(client), self.server(server));
            if !flows.contains(&flow) {
                flows.push(flow);
            }
        }
        flows
    }

    fn fail(
        &mut self,
        element: Element,
        protocol: Protocol,
        flows: &[Pair],
        replay: &mut Option<Replay>,
    ) -> Schemes {
        let connected = self.converge(element, protocol, flows);
        let aliases = flows.iter().copied().zip(self.probe(flows));
        let aliases = aliases
            .map(|(flow, before_failure)| {
                (flow, AliasHistory { before_failure, has_changed: false })
            })
            .collect();
        let mut trial = Trial { element, protocol, schemes: Schemes::default(), aliases, replay };

        let start = FAILS_AT.max(self.network.now());
        let settled = self.network.history.settled().max(FAILS_AT);
        let phases: Vec<Time> = flows.iter().map(|_| self.rng.random_range(0..PERIOD)).collect();
        for round in (start..settled.min(FAILS_AT + LONGEST_WATCH)).step_by(PERIOD as usize) {
            self.watch(&mut trial, round);
            for (&(client, server), phase) in flows.iter().zip(&phases) {
                self.network.ask(client, server, 1, round + phase);
            }
        }
        self.watch(&mut trial, Time::MAX);

        self.network.advance(settled.max(self.network.now()));
        for ((flow, alias), is_connected) in flows.iter().zip(self.probe(flows)).zip(connected) {
            let AliasHistory { before_failure, has_changed } = trial.aliases[flow];
            let case =
                || format!("{} gets nowhere with {} once routes have converged", flow.0, flow.1);
            self.network.judge.require(alias.is_some() || !is_connected, Fault::WrongDrop, case);
            trial.schemes.pear.flows += u64::from(is_connected);
            trial.schemes.pear.aliases_changed +=
                u64::from(is_connected && (has_changed || alias != before_failure));
        }
        if let Some(replay) = trial.replay.as_mut().filter(|replay| replay.lacks_end()) {
            let (client, server) = replay.flow;
            let question = self.network.converse(client, server).question;
            replay.add(
                plain_copy(&question, server).follow(&self.network.history),
                &question.journey,
            );
        }
        trial.schemes
    }

    /// Works out how routes converge after a failure, and starts the network on that history.
    /// Returns for each flow whether it has a path afterwards.
    pub(super) fn converge(
        &mut self,
        element: Element,
        protocol: Protocol,
        flows: &[Pair],
    ) -> Vec<bool> {
        // Plain IP needs routes to clients too.
        let mut ends: Vec<_> = flows.iter().flat_map(|(a, b)| [a.router, b.router]).collect();
        ends.sort_unstable();
        ends.dedup();
        let graph = &self.steady.graph;
        let after = |&to| routing::towards(graph, to, |link| !element.takes_down(graph, link));
        let after: Vec<_> = ends.iter().map(after).collect();
        let all = after.iter().chain(ends.iter().map(|&to| &self.steady.routes[to]));
        let routes = all.flat_map(|routes| routes.iter().zip(&graph.routers));
        let counts = routes.filter_map(|(route, at)| route.filter(|_| !at.stub));
        let counts = counts.flat_map(|route| route.distance.to_be_bytes());
        let horizon = counts.fold(LEAST_HORIZON, u8::max);

        let mut history =
            History::new(self.steady, &[Outage { element, during: FAILS_AT..Time::MAX }]);
        Convergence { protocol, destinations: &ends, horizon, slowness: 1 }
            .react(&mut history, &mut self.rng);
        self.network.begin(history);
        let is_connected = |&(client, server): &Pair| {
            let routes = &after[ends.partition_point(|&end| end < server.router)];
            let uplink = graph.edges(client.router)[0];
            match graph.routers[client.router].stub {
                true => !element.takes_down(graph, uplink.link) && routes[uplink.peer].is_some(),
                false => routes[client.router].is_some(),
            }
        };
        flows.iter().map(is_connected).collect()
    }

    /// Sends one datagram on each flow now. Returns each flow's alias, or `None` if no answer came
    /// back.
    fn probe(&mut self, flows: &[Pair]) -> Vec<Option<IpAddr>> {
        let network = &mut self.network;
        let mut aliases = HashMap::default();
        flows.iter().for_each(|&(client, server)| network.ask(client, server, 1, network.now()));
        while let Some(flight) = network.next(Time::MAX) {
            if let Some(flow) = flight.flow() {
                network.answer(flow, network.now());
            } else if let (Kind::Answer { alias, .. }, Some(client)) =
                (flight.kind, flight.receiver)
            {
                aliases.insert((client, flight.sender), alias);
            }
        }
        flows.iter().map(|flow| aliases.get(flow).copied()).collect()
    }

    fn watch(&mut self, trial: &mut Trial, until: Time) {
        while let Some(flight) = self.network.next(until) {
            let meant = match &flight.kind {
                Kind::Question { server, flow: delivered } => {
                    delivered.iter().for_each(|flow| self.network.answer(flow, flow.arrived));
                    trial.count(&flight, *server, &self.network.history);
                    Some(*server)
                }
                Kind::Answer { to, .. } => {
                    let client = to.as_ref().map(|flow| flow.client);
                    trial.schemes.pear.counts.answered += u64::from(flight.receiver == client);
                    client
                }
                Kind::Error => Some(flight.sender),
            };
            let is_misdelivered = flight.receiver.is_some() && flight.receiver != meant;
            trial.schemes.pear.counts.misdelivered += u64::from(is_misdelivered);
        }
    }
}

impl Trial<'_> {
    /// Counts a client's datagram in PEAR, and sends the same datagram by plain IP.
    fn count(&mut self, question: &Flight, server: Host, history: &History) {
        let Schemes { ip, pear } = &mut self.schemes;
        let client = question.sender;
        pear.counts.count(&question.journey);
        if let Some((flow, alias)) = question.flow().zip(self.aliases.get_mut(&(client, server))) {
            alias.has_changed |= alias.before_failure != Some(flow.alias);
        }
        let plain_copy = plain_copy(question, server);
        if let (Fate::Tfr, Some(last)) = (question.journey.fate, question.journey.hops.last()) {
            let ttl = plain::TTL.saturating_sub(question.journey.crossings());
            let rest =
                Datagram { from: last.router, at: last.at, ttl, ..plain_copy }.follow(history);
            pear.tfr_dropped += 1;
            pear.tfr_dropped_deliverable += u64::from(rest.is_delivered());
        }

        let there = plain_copy.follow(history);
        ip.count(&there);
        if let Some(end) = there.hops.last().filter(|_| there.is_delivered()) {
            let back = Datagram { from: end.router, to: client.router, at: end.at, ..plain_copy };
            let back = back.follow(history);
            let home = back.routers().next_back().filter(|_| back.is_delivered());
            ip.answered += u64::from(home == Some(client.router));
            ip.misdelivered += u64::from(
                end.router != server.router || home.is_some_and(|at| at != client.router),
            );
        }
        let cause = (self.element, self.protocol);
        Replay::offer(self.replay, history, cause, (client, server), there, &question.journey);
    }
}

/// Returns the plain IP datagram that leaves the same client at the same moment.
fn plain_copy(question: &Flight, server: Host) -> Datagram {
    let client = question.sender;
    let at = question.sent;
    let flow = FixedState::default().hash_one((client, server));
    Datagram { from: client.router, to: server.router, at, ttl: plain::TTL, flow }
}
