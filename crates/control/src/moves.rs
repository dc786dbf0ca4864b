//! Moves an address to another station when its holder has gone, as RFC 6620 does: the holder is probed, and keeps the
//! address if it answers.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    net::IpAddr,
    time::{Duration, Instant},
};

use forward::{PortId, Router, moves::Conflict};

use crate::{
    action::{Action, Event, Update},
    config::Config,
};

const PROBE_INTERVAL: Duration = Duration::from_millis(150);
/// The holder has gone if it leaves this many probes in a row unanswered. It stays if it answers as many, since one that
/// is just handing the address over may still answer the first.
const PROBES: u8 = 3;
/// After a holder has kept an address, claims to it are ignored for this long.
const HOLD_DOWN: Duration = Duration::from_millis(400);
/// Further conflicts wait in the workers' queues. So no probe is lost in a queue of ours, and taken for a silence.
const MOST_AT_ONCE: usize = 128;
/// A flood of claims to configured addresses takes only this much of one turn.
const MOST_PER_TURN: usize = 1024;

struct Inquiry {
    conflict: Conflict,
    due: Instant,
    answers: u8,
    silences: u8,
}

#[derive(Default)]
pub struct Moves(BTreeMap<(PortId, IpAddr), Inquiry>);

impl Moves {
    pub fn poll(
        &mut self,
        router: &Router,
        config: &Config,
        now: Instant,
        actions: &mut Vec<Action>,
    ) {
        self.0.retain(|_, inquiry| inquiry.due > now || inquiry.step(router, config, now, actions));
        for _ in 0..MOST_PER_TURN {
            let has_room = self.0.len() < MOST_AT_ONCE;
            let Some(conflict) = has_room.then(|| router.take_conflict()).flatten() else { break };
            let Entry::Vacant(place) = self.0.entry((conflict.port, conflict.address)) else {
                continue;
            };
            let mut inquiry = Inquiry { conflict, due: now, answers: 0, silences: 0 };
            if conflict.is_configured(router) {
                inquiry.answers = PROBES;
                inquiry.let_holder_keep(config, now, actions);
            } else if conflict.has_holder_answered(router).is_some() {
                inquiry.probe(router, now, actions);
            } else {
                continue;
            }
            place.insert(inquiry);
        }
    }

    pub fn next_due(&self) -> Option<Instant> {
        self.0.values().map(|inquiry| inquiry.due).min()
    }
}

impl Inquiry {
    /// Returns false when it is over.
    fn step(
        &mut self,
        router: &Router,
        config: &Config,
        now: Instant,
        actions: &mut Vec<Action>,
    ) -> bool {
        let conflict = self.conflict;
        match conflict.has_holder_answered(router).filter(|_| self.answers < PROBES) {
            None => return false,
            Some(true) => (self.answers, self.silences) = (self.answers + 1, 0),
            Some(false) => self.silences += 1,
        }
        if self.silences == PROBES {
            actions.push(Action::Update(Update::Evict(conflict)));
            // The answer to this makes the new binding, and corrects what Linux has cached.
            let frame = conflict.probe(router, conflict.claimant);
            actions.push(Action::Send { port: conflict.port, frame });
            let port = config.port_name(conflict.port).into();
            actions.push(Action::Log(Event::AddressMoved { port, conflict }));
            return false;
        }
        match self.answers {
            PROBES => self.let_holder_keep(config, now, actions),
            _ => self.probe(router, now, actions),
        }
        true
    }

    fn probe(&mut self, router: &Router, now: Instant, actions: &mut Vec<Action>) {
        let conflict = self.conflict;
        actions.push(Action::Update(Update::MarkProbed(conflict)));
        let frame = conflict.probe(router, conflict.holder);
        actions.push(Action::Send { port: conflict.port, frame });
        self.due = now + PROBE_INTERVAL;
    }

    fn let_holder_keep(&mut self, config: &Config, now: Instant, actions: &mut Vec<Action>) {
        self.due = now + HOLD_DOWN;
        // The machines of a virtual router do use its address from their own MACs.
        if !self.conflict.holder.is_virtual_router() {
            let port = config.port_name(self.conflict.port).into();
            actions.push(Action::Log(Event::AddressConflict { port, conflict: self.conflict }));
        }
    }
}
