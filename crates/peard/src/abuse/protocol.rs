//! Blocks and tracebacks between routers: messages and a time in, messages out. No I/O, and no clock.

use std::{collections::BTreeMap, fmt, net::IpAddr, time::Instant};

use api::{
    abuse::{Hop, Host},
    config::Quotas,
};
use forward::{
    NeighborId,
    provenance::{Flow, Names, Whom},
};
use rand::{SeedableRng, rngs::StdRng};

use super::{
    blocks::Blocks,
    message::{Id, Message},
    rate::Rate,
    traces::Traces,
};

/// A neighbour, or with `None` our own operator.
pub type Asker = Option<NeighborId>;
pub type Letter = (NeighborId, Id, Message);

/// What the protocol needs to know of the router that runs it.
pub trait Local {
    /// `None` unless `asker` is our current next hop for it.
    fn flow_of_request(&self, asker: NeighborId, names: Names, server: IpAddr) -> Option<Flow>;
    fn whom(&self, flow: &Flow, whole_router: bool, asker: Asker) -> Whom;
    fn host(&self, flow: &Flow) -> Option<Host>;
    fn hop(&self, neighbor: NeighborId) -> Hop;
    fn has_key(&self, neighbor: NeighborId) -> bool;
    fn accepts_blocks(&self, asker: NeighborId) -> bool;
    fn trusts(&self, asker: NeighborId) -> bool;
    fn audit(&self, line: fmt::Arguments);
}

pub struct Protocol {
    pub blocks: Blocks,
    pub traces: Traces,
    /// Answers share a queue with hellos, which they must not fill.
    answers: BTreeMap<NeighborId, Rate<2000, 128>>,
}

impl Protocol {
    pub fn new(quotas: Quotas, mut random: StdRng) -> Self {
        let traces = Traces::new(StdRng::from_rng(&mut random));
        Self { blocks: Blocks::new(quotas, random), traces, answers: BTreeMap::new() }
    }

    /// Gives the answer, if there is one yet.
    pub fn receive(
        &mut self,
        (from, id, message): Letter,
        local: &impl Local,
        now: Instant,
    ) -> Option<Letter> {
        let mut may_answer = || self.answers.entry(from).or_default().allows(now);
        let answer = match message {
            Message::Block(order) if may_answer() => {
                let outcome = self.blocks.obey(from, id, order, local, now);
                Message::Receipt { revision: order.revision, outcome }
            }
            Message::Trace { names, server, budget } if may_answer() => Message::Report(
                self.traces.answer(from, id, (names, server), budget, local, now)?,
            ),
            Message::Block(_) | Message::Trace { .. } => return None,
            Message::Receipt { revision, outcome } => {
                self.blocks.orders.take_receipt(from, id, revision, outcome, now);
                return None;
            }
            Message::Report(report) => return self.traces.take_report(from, id, report),
        };
        Some((from, id, answer))
    }

    /// What is to be sent by now.
    pub fn due(&mut self, now: Instant) -> Vec<Letter> {
        let mut letters = self.traces.due(now);
        letters.extend(self.blocks.orders.due(now));
        letters
    }
}
