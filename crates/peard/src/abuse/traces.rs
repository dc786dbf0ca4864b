//! Tracebacks. Each router asks the one before it, and puts that one's name in front of its report.
//!
//! It allows a tenth less time than it has, so the router next to a silent one gives up first, and can say so.

use std::{
    collections::BTreeMap,
    net::IpAddr,
    time::{Duration, Instant},
};

use api::abuse::{End, Hop};
use forward::{
    NeighborId,
    provenance::{Flow, Names},
};
use rand::{Rng, rngs::StdRng};

use super::{
    message::{Id, Message, Report},
    protocol::{Asker, Letter, Local},
    rate::Rate,
};

pub const BUDGET: Duration = Duration::from_secs(5);
const LEAST_BUDGET: Duration = Duration::from_millis(50);
/// So that a few fall within the tenth that is kept back.
const TRIES: u32 = 40;

struct Trace {
    state: State,
    /// Until then a repeated request gets the same report, and no second line in the log.
    forgotten: Instant,
}

enum State {
    Asking(Question),
    Done(Report),
}

struct Question {
    to: NeighborId,
    id: Id,
    flow: Flow,
    hop: Hop,
    deadline: Instant,
    due: Instant,
    wait: Duration,
}

pub struct Traces {
    /// The rates bound it.
    traces: BTreeMap<(Asker, Id), Trace>,
    /// With whether the latest request was past it.
    rates: BTreeMap<NeighborId, (Rate<5, 20>, bool)>,
    random: StdRng,
}

impl Traces {
    pub fn new(random: StdRng) -> Self {
        Self { traces: BTreeMap::new(), rates: BTreeMap::new(), random }
    }

    /// For our operator.
    pub fn start(&mut self, flow: Flow, local: &impl Local, now: Instant) -> Id {
        let (id, state) = (self.random.random(), self.follow(flow, BUDGET, local, now));
        self.traces.retain(|_, trace| trace.forgotten > now);
        self.traces.insert((None, id), Trace { state, forgotten: now + 2 * BUDGET });
        id
    }

    pub fn report(&self, asker: Asker, id: Id) -> Option<Report> {
        match &self.traces.get(&(asker, id))?.state {
            State::Done(report) => Some(report.clone()),
            State::Asking(_) => None,
        }
    }

    /// A request past the rate is not looked at, so none is answered without a line in the log.
    pub fn answer(
        &mut self,
        asker: NeighborId,
        id: Id,
        (names, server): (Names, IpAddr),
        budget: Duration,
        local: &impl Local,
        now: Instant,
    ) -> Option<Report> {
        let key = (Some(asker), id);
        if !self.traces.contains_key(&key) && self.admits(asker, local, now) {
            let flow = match local.trusts(asker) {
                true => local.flow_of_request(asker, names, server).ok_or(End::UnknownFlow),
                false => Err(End::Untrusted),
            };
            let state = match flow {
                Ok(flow) => self.follow(flow, budget.min(BUDGET), local, now),
                Err(end) => State::Done(Report::ending(end)),
            };
            local.audit(format_args!(
                "traceback by neighbor {:?} of HIP {}, origin ID {} to {server}: {}",
                local.hop(asker).router,
                names.hip,
                names.origin_id,
                state.disclosure()
            ));
            self.traces.insert(key, Trace { state, forgotten: now + 2 * BUDGET });
        }
        self.report(key.0, id)
    }

    fn admits(&mut self, asker: NeighborId, local: &impl Local, now: Instant) -> bool {
        let (rate, was_too_fast) = self.rates.entry(asker).or_default();
        let is_allowed = rate.allows(now);
        if !std::mem::replace(was_too_fast, !is_allowed) && !is_allowed {
            let name = local.hop(asker).router;
            local.audit(format_args!(
                "tracebacks by neighbor {name:?} come too fast: ignoring some"
            ));
        }
        is_allowed
    }

    fn follow(&mut self, flow: Flow, budget: Duration, local: &impl Local, now: Instant) -> State {
        let Some(to) = flow.from else {
            let host = local.host(&flow);
            let end = if host.is_some() { End::Host } else { End::UnknownFlow };
            return State::Done(Report { host, ..Report::ending(end) });
        };
        let hop = local.hop(to);
        if !local.has_key(to) {
            State::Done(by_way_of(&hop, Report::ending(End::NoKey)))
        } else if budget < LEAST_BUDGET {
            State::Done(by_way_of(&hop, Report::ending(End::OutOfTime)))
        } else {
            let (id, deadline, wait) = (self.random.random(), now + budget, budget / TRIES);
            State::Asking(Question { to, id, flow, hop, deadline, due: now, wait })
        }
    }

    pub fn take_report(&mut self, from: NeighborId, id: Id, report: Report) -> Option<Letter> {
        let is_awaited = |trace: &Trace| matches!(&trace.state, State::Asking(it) if (it.to, it.id) == (from, id));
        let (&key, trace) = self.traces.iter_mut().find(|(_, trace)| is_awaited(trace))?;
        trace.finish(key, report)
    }

    pub fn due(&mut self, now: Instant) -> Vec<Letter> {
        let mut letters = Vec::new();
        self.traces.retain(|&key, trace| {
            match &mut trace.state {
                State::Asking(it) if it.deadline <= now => {
                    letters.extend(trace.finish(key, Report::ending(End::Silent)));
                }
                State::Asking(it) if it.due <= now => {
                    it.due = now + it.wait;
                    let (Flow { names, server, .. }, budget) =
                        (it.flow, (it.deadline - now) * 9 / 10);
                    letters.push((it.to, it.id, Message::Trace { names, server, budget }));
                }
                _ => {}
            }
            trace.forgotten > now
        });
        letters
    }
}

impl Trace {
    fn finish(&mut self, (asker, id): (Asker, Id), report: Report) -> Option<Letter> {
        let State::Asking(question) = &self.state else { return None };
        let report = by_way_of(&question.hop, report);
        self.state = State::Done(report.clone());
        Some((asker?, id, Message::Report(report)))
    }
}

impl State {
    /// What this router itself gives away.
    fn disclosure(&self) -> String {
        let named = |hop: &Hop| format!("named neighbor {:?}", hop.router);
        match self {
            Self::Asking(question) => named(&question.hop),
            Self::Done(Report { host: Some(host), .. }) => format!("named host {}", host.address),
            Self::Done(Report { end: End::Untrusted, .. }) => {
                "refused, as it is not in trust_traceback".into()
            }
            Self::Done(report) => report.hops.first().map_or("no such traffic".into(), named),
        }
    }
}

fn by_way_of(hop: &Hop, mut report: Report) -> Report {
    report.hops.insert(0, hop.clone());
    report
}
