//! Generates a run's traffic. Clients come, pause and go, and some spoof their address. Servers
//! answer at once, late, or without being asked. Operators set blocks and start tracebacks.

use std::rc::Rc;

use control::message::End;
use rand::{Rng, rngs::StdRng};

use super::{
    scenario::pick,
    tally::{ControlTally, Tally},
};
use crate::{
    network::{Flight, Flow, Host, Kind, Network, nth},
    time::{MS, SECOND, Time},
};

const BURSTS: Time = 5000;
const MOST_CLIENTS: usize = 60;
/// An operator acts on one delivered question in this many.
const QUESTIONS_PER_COMMAND: u32 = 300;

pub struct Traffic<'a, 'b> {
    pub network: &'a mut Network<'b>,
    pub rng: &'a mut StdRng,
    pub tally: &'a mut Tally,
    pub control: &'a mut ControlTally,
    /// The latest blocks, each with a flag that says whether it covers the whole router.
    pub blocked: Vec<(Rc<Flow>, bool)>,
}

/// The hosts that are active for a while. Meanwhile the other hosts' entries expire, rest, and are
/// reused for these.
struct Participants {
    /// The clients of some of the routers.
    clients: Vec<Vec<Host>>,
    /// The routers whose servers are asked.
    servers: Vec<usize>,
    until: Time,
}

impl Traffic<'_, '_> {
    pub fn run(&mut self, duration: Time) {
        let mut active = self.participants(0);
        for burst in 0..BURSTS {
            let at = burst * duration / BURSTS / MS * MS;
            self.run_until(at);
            self.count_tracebacks();
            // A neighbour that is wrongly up may be so for only a moment.
            self.audit_adjacencies();
            if at >= active.until {
                self.network.audit();
                active = self.participants(at);
            }
            self.burst(&active, at);
        }
        self.run_until(Time::MAX);
        self.network.audit();
        self.audit_adjacencies();
    }

    fn audit_adjacencies(&mut self) {
        let faults = self.network.design.control_faults;
        self.network.audit_adjacencies(faults.lost == 0.0 && faults.late == 0.0);
    }

    fn idle_time(&self) -> Time {
        Time::from(self.network.design.idle_time) * SECOND
    }

    fn routers(&self) -> usize {
        self.network.history.graph().routers.len()
    }

    /// Returns a random set of routers, which is never empty.
    fn some_routers(&mut self) -> Vec<usize> {
        let count = self.routers();
        let share = self.rng.random::<f64>();
        let always_included = self.rng.random_range(0..count);
        (0..count)
            .filter(|&router| router == always_included || self.rng.random_bool(share))
            .collect()
    }

    fn participants(&mut self, now: Time) -> Participants {
        let idle_time = self.idle_time();
        let until = now + self.rng.random_range(idle_time / 4..2 * idle_time);
        let clients = self.some_routers().into_iter().map(|router| {
            let count = pick(self.rng, &[1, 3, 10, MOST_CLIENTS]);
            (0..count).map(|_| self.client(router)).collect()
        });
        Participants { clients: clients.collect(), servers: self.some_routers(), until }
    }

    fn client(&mut self, router: usize) -> Host {
        let design = &self.network.design;
        let routers = self.routers();
        let number = self.rng.random_range(0..design.intervals.most_clients().min(MOST_CLIENTS));
        let family = pick(self.rng, &design.families);
        let client = |router| design.intervals.client(router, number, family);
        match self.rng.random_range(0..100) {
            0..15 => client(router).rival(),
            15 => Host { router, ..client(self.rng.random_range(0..routers)) },
            _ => client(router),
        }
    }

    fn server(&mut self, router: usize, client: Host) -> Host {
        Host::server(router, self.rng.random_range(0..self.network.design.servers), client.family())
    }

    /// Sends several datagrams from one router's clients at the same moment, so that they form a
    /// batch.
    fn burst(&mut self, active: &Participants, at: Time) {
        let clients = &active.clients[self.rng.random_range(0..active.clients.len())];
        let common = self.rng.random_bool(0.5).then(|| pick(self.rng, &active.servers));
        for _ in 0..pick(self.rng, &[1, 1, 1, 2, 3, 5, 8, 9, 17, 70]) {
            let client = pick(self.rng, clients);
            let router = common.unwrap_or_else(|| pick(self.rng, &active.servers));
            let server = self.server(router, client);
            self.network.ask(client, server, self.rng.random(), at);
        }
    }

    fn run_until(&mut self, until: Time) {
        while let Some(flight) = self.network.next(until) {
            self.count(&flight);
            let Some(flow) = flight.flow() else { continue };
            if self.rng.random_ratio(1, QUESTIONS_PER_COMMAND) {
                self.command(flow);
            }
            let now = flow.arrived;
            let idle_time = self.idle_time();
            let near = |rng: &mut StdRng, edge: Time| {
                flow.sent + edge - 2 * SECOND + rng.random_range(0..=40) * 100 * MS
            };
            let at = match self.rng.random_range(0..100) {
                0..55 => now,
                55..65 => now + self.rng.random_range(0..3 * idle_time),
                65..70 => near(self.rng, idle_time),
                70..75 => near(self.rng, 2 * idle_time),
                75..77 => {
                    self.send_unsolicited(flow.server.router, flow.client, flow.alias);
                    continue;
                }
                _ => continue,
            };
            self.network.answer(flow, at.max(now));
        }
    }

    /// An operator acts on a question that has just arrived, or lifts a recent block.
    fn command(&mut self, flow: &Rc<Flow>) {
        match self.rng.random_range(0..10) {
            0..5 => self.network.start_traceback(flow),
            5..9 => {
                let whole_router = self.rng.random_bool(0.1);
                let time = self.rng.random_range(100 * MS..self.idle_time() / 2);
                self.network.block(flow, whole_router, time);
                self.blocked.push((Rc::clone(flow), whole_router));
                self.control.blocks += 1;
            }
            _ => {
                let Some((flow, whole_router)) = self.blocked.pop() else { return };
                self.control.unblocks += u64::from(self.network.unblock(&flow, whole_router));
            }
        }
    }

    fn count_tracebacks(&mut self) {
        for end in self.network.finish_tracebacks() {
            match end {
                End::Host => self.control.tracebacks_to_host += 1,
                _ => self.control.tracebacks_cut_short += 1,
            }
        }
    }

    /// Some server of a router writes to an alias that is in use, or to any address of the interval.
    fn send_unsolicited(&mut self, router: usize, client: Host, alias: std::net::IpAddr) {
        let intervals = self.network.design.intervals;
        // The offset starts at 2 to skip the router's own address.
        let offset = self.rng.random_range(2..1 << (32 - intervals.prefix_len));
        let guess = nth(intervals.aliases(router, client.family()), offset);
        let server = self.server(router, client);
        let to = pick(self.rng, &[alias, guess]);
        self.network.write_to(server, to, None, self.network.now());
    }

    fn count(&mut self, flight: &Flight) {
        let journey = &flight.journey;
        let tally = &mut *self.tally;
        if let Kind::Question { .. } = flight.kind {
            tally.forwarded_twice += u64::from(journey.has_looped());
        }
        if journey.is_delivered() {
            let counts = match flight.kind {
                Kind::Question { .. } => &mut tally.questions,
                Kind::Answer { .. } => &mut tally.answers,
                Kind::Error => &mut tally.errors,
            };
            counts[flight.sender.family() as usize] += 1;
        }
    }
}
