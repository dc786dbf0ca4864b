//! Finds the routers on the way forward. The requester sends probes that go one router farther each time.
//!
//! A probe has the names and the distance that a datagram would have, and each router passes it on as it would that
//! datagram. So the requester cannot steer it, and it tells a link no more than the traffic does.

use std::net::IpAddr;

use forward::{NeighborId, foresight::Step, provenance::Flow};
use rand::Rng;

use crate::{
    machine::Control,
    message::{Id, Message, Outcome, Probe, Waypoint},
    probes::Asker,
    time::Now,
};

/// What comes of a probe at one router.
pub enum Probed {
    Answered(Waypoint),
    /// It has gone on under this ID.
    Passed(Id),
}

impl Control {
    /// Asks the router that is `hops` away what it would do with our traffic, or with that of one of our hosts.
    pub fn probe(
        &mut self,
        now: Now,
        host: Option<IpAddr>,
        destination: IpAddr,
        hops: u8,
    ) -> Option<Probed> {
        let flow = self.router.own_flow(host, destination)?;
        Some(self.follow(now, flow, None, hops))
    }

    /// Returns the answer to a probe of our own, once it has come.
    pub fn answer_to(&self, id: Id) -> Option<Waypoint> {
        self.probes.answer_to(id)
    }

    pub(crate) fn receive_probe(&mut self, now: Now, from: NeighborId, id: Id, probe: Probe) {
        if !self.probes.admits(from, now.instant) {
            return;
        }
        let neighbor = &self.neighbors()[from];
        let flow = Flow { from: Some(from), names: probe.names, server: probe.destination };
        let probed = match self.config.accept_traceroute.contains(&neighbor.name, neighbor.port) {
            true => self.follow(now, flow, Some((id, probe.distance)), probe.hops_left),
            false => Probed::Answered(Waypoint::unnamed(Outcome::Declines)),
        };
        if let Probed::Answered(answer) = probed {
            self.send_to_neighbor(from, Message::Waypoint(id, answer));
        }
    }

    pub(crate) fn receive_waypoint(
        &mut self,
        now: Now,
        from: NeighborId,
        id: Id,
        answer: Waypoint,
    ) {
        if let Some((to, id)) = self.probes.note_answer(id, from, &answer, now.instant) {
            self.send_to_neighbor(to, Message::Waypoint(id, answer));
        }
    }

    /// A neighbour's probe has `arrived` with an ID and a distance.
    fn follow(
        &mut self,
        now: Now,
        flow: Flow,
        arrived: Option<(Id, u16)>,
        hops_left: u8,
    ) -> Probed {
        let (their_id, carried) = arrived.unzip();
        let (distance, step) = self.router.foresee(&flow, carried);
        let (outcome, reason) = match (step, distance, hops_left.checked_sub(1)) {
            (Step::Forward(to, names), Some(distance), Some(hops_left)) => {
                let probe = Probe { names, destination: flow.server, distance, hops_left };
                return self.pass_on(now, flow.from.zip(their_id), to, probe);
            }
            (Step::Forward(..), ..) => (Outcome::Forwards, None),
            (Step::Deliver, ..) => (Outcome::Delivers, None),
            (Step::Leave, ..) => (Outcome::Leaves, None),
            (Step::Drop(reason), ..) => (Outcome::Drops, Some(reason.name().into())),
        };
        Probed::Answered(Waypoint {
            router: Some(self.config.name.clone()),
            distance,
            outcome,
            reason,
        })
    }

    fn pass_on(&mut self, now: Now, asker: Asker, to: NeighborId, probe: Probe) -> Probed {
        if self
            .neighbors()
            .get(to)
            .is_none_or(|it| self.config.ports[it.port.index()].key.is_none())
        {
            return Probed::Answered(Waypoint::unnamed(Outcome::NoKey));
        }
        let id = self.random.random();
        self.probes.note_sent(id, to, asker, now.instant);
        self.send_to_neighbor(to, Message::Probe(id, probe));
        Probed::Passed(id)
    }
}
