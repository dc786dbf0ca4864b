//! Clients that come, pause and go; servers that answer at once, late, or unasked; and forgers.

use rand::{Rng, rngs::StdRng};

use super::{Tally, scenario::pick};
use crate::{
    network::{Flight, Host, Kind, Network, nth},
    time::{MS, SECOND, Time},
};

const BURSTS: Time = 5000;
const MOST_CLIENTS: usize = 60;

pub struct Traffic<'a, 'b> {
    pub network: &'a mut Network<'b>,
    pub rng: &'a mut StdRng,
    pub tally: &'a mut Tally,
}

/// Who takes part for a while. The others' entries meanwhile idle out, rest, and go to these.
struct Cast {
    /// For some of the routers.
    clients: Vec<Vec<Host>>,
    /// Routers.
    servers: Vec<usize>,
    until: Time,
}

impl Traffic<'_, '_> {
    pub fn run(&mut self, duration: Time) {
        let mut cast = self.cast(0);
        for burst in 0..BURSTS {
            let at = burst * duration / BURSTS / MS * MS;
            self.carry(at);
            if at >= cast.until {
                self.network.audit();
                cast = self.cast(at);
            }
            self.burst(&cast, at);
        }
        self.carry(Time::MAX);
        self.network.audit();
    }

    fn idle_time(&self) -> Time {
        Time::from(self.network.design.idle_time) * SECOND
    }

    fn routers(&self) -> usize {
        self.network.history.graph().routers.len()
    }

    /// At least one.
    fn some_routers(&mut self) -> Vec<usize> {
        let (count, share) = (self.routers(), self.rng.random::<f64>());
        let sure = self.rng.random_range(0..count);
        (0..count).filter(|&router| router == sure || self.rng.random_bool(share)).collect()
    }

    fn cast(&mut self, now: Time) -> Cast {
        let idle_time = self.idle_time();
        let until = now + self.rng.random_range(idle_time / 4..2 * idle_time);
        let clients = self.some_routers().into_iter().map(|router| {
            let count = pick(self.rng, &[1, 3, 10, MOST_CLIENTS]);
            (0..count).map(|_| self.client(router)).collect()
        });
        Cast { clients: clients.collect(), servers: self.some_routers(), until }
    }

    fn client(&mut self, router: usize) -> Host {
        let (design, routers) = (&self.network.design, self.routers());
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

    /// Several datagrams from one router's clients at one moment, which make a batch.
    fn burst(&mut self, cast: &Cast, at: Time) {
        let clients = &cast.clients[self.rng.random_range(0..cast.clients.len())];
        let common = self.rng.random_bool(0.5).then(|| pick(self.rng, &cast.servers));
        for _ in 0..pick(self.rng, &[1, 1, 1, 2, 3, 5, 8, 9, 17, 70]) {
            let client = pick(self.rng, clients);
            let router = common.unwrap_or_else(|| pick(self.rng, &cast.servers));
            let server = self.server(router, client);
            self.network.ask(client, server, self.rng.random(), at);
        }
    }

    fn carry(&mut self, until: Time) {
        while let Some(flight) = self.network.next(until) {
            self.count(&flight);
            let Some(talk) = flight.talk() else { continue };
            let (now, idle_time) = (talk.arrived, self.idle_time());
            let near = |rng: &mut StdRng, edge: Time| {
                talk.sent + edge - 2 * SECOND + rng.random_range(0..=40) * 100 * MS
            };
            let at = match self.rng.random_range(0..100) {
                0..55 => now,
                55..65 => now + self.rng.random_range(0..3 * idle_time),
                65..70 => near(self.rng, idle_time),
                70..75 => near(self.rng, 2 * idle_time),
                75..77 => {
                    self.write_unasked(talk.server.router, talk.client, talk.alias);
                    continue;
                }
                _ => continue,
            };
            self.network.answer(talk, at.max(now));
        }
    }

    /// Some server of a router writes to an alias that is in use, or to any address of the interval.
    fn write_unasked(&mut self, router: usize, client: Host, alias: std::net::IpAddr) {
        let intervals = self.network.design.intervals;
        // Before these is the router's own.
        let offset = self.rng.random_range(2..1 << (32 - intervals.prefix_len));
        let guess = nth(intervals.aliases(router, client.family()), offset);
        let (server, to) = (self.server(router, client), pick(self.rng, &[alias, guess]));
        self.network.write_to(server, to, None, self.network.now());
    }

    fn count(&mut self, flight: &Flight) {
        let (journey, tally) = (&flight.journey, &mut *self.tally);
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
