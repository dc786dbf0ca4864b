//! The traceroute probes that a router has sent or passed on, and waits to have answered.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use forward::NeighborId;

use crate::{
    message::{Id, Waypoint},
    rate::RateLimit,
};

/// A router remembers a probe for this long.
pub const PROBE_TIME: Duration = Duration::from_secs(1);

/// The neighbour that a probe came from and its ID there, unless it is our own.
pub type Asker = Option<(NeighborId, Id)>;

struct Sent {
    to: NeighborId,
    asker: Asker,
    until: Instant,
    answer: Option<Waypoint>,
}

#[derive(Default)]
pub struct Probes {
    sent: BTreeMap<Id, Sent>,
    /// A probe past its sender's rate is ignored, as if it were lost. That bounds `sent` too.
    rates: BTreeMap<NeighborId, RateLimit<100, 64>>,
}

impl Probes {
    pub fn admits(&mut self, from: NeighborId, now: Instant) -> bool {
        self.rates.entry(from).or_default().allows(now)
    }

    pub fn note_sent(&mut self, id: Id, to: NeighborId, asker: Asker, now: Instant) {
        self.sent.retain(|_, sent| now < sent.until);
        self.sent.insert(id, Sent { to, asker, until: now + PROBE_TIME, answer: None });
    }

    /// Returns whom the answer is to be passed back to. Only the first, from the neighbour that was asked, counts.
    pub fn note_answer(
        &mut self,
        id: Id,
        from: NeighborId,
        answer: &Waypoint,
        now: Instant,
    ) -> Asker {
        let is_awaited = |it: &&mut Sent| it.to == from && it.answer.is_none() && now < it.until;
        let sent = self.sent.get_mut(&id).filter(is_awaited)?;
        sent.answer = Some(answer.clone());
        sent.asker
    }

    pub fn answer_to(&self, id: Id) -> Option<Waypoint> {
        self.sent.get(&id)?.answer.clone()
    }
}
