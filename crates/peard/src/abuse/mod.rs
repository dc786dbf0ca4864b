//! Provenance put to use: blocks, tracebacks and talkers. See `docs/abuse.md`.
//!
//! [`protocol`] and what it holds know no I/O. The [`Courier`] carries their messages, `commands` serves
//! the operator, and this file keeps the packet path's filter in step.

mod blocks;
mod channel;
mod commands;
mod courier;
mod local;
mod message;
mod orders;
mod protocol;
mod rate;
mod talkers;
#[cfg(test)]
mod tests;
mod traces;

use std::{
    sync::{Condvar, Mutex, MutexGuard, PoisonError},
    time::{Duration, Instant},
};

use api::Config;
use forward::{NeighborId, Router};
use rand::{SeedableRng, rngs::StdRng};

use self::{blocks::Record, protocol::Protocol, talkers::Talkers};
pub use self::{blocks::Saved, courier::Courier};
use crate::control::Control;

/// How often the blocks are gone through, for those that have expired.
const ROUND: Duration = Duration::from_millis(250);

pub struct Abuse {
    /// Whoever needs the adjacencies too takes this first.
    state: Mutex<State>,
    /// Wakes the clients that wait for a neighbour.
    news: Condvar,
    talkers: Mutex<Talkers>,
}

struct State {
    protocol: Protocol,
    /// How many changes the filter has seen, and when it may next be built for a neighbour's sake.
    installed: u64,
    rested: Instant,
    next_round: Instant,
}

impl Abuse {
    pub fn new(config: &Config) -> Self {
        let (protocol, now) =
            (Protocol::new(config.abuse.quotas, StdRng::from_os_rng()), Instant::now());
        let state = State { protocol, installed: 0, rested: now, next_round: now };
        Self { state: state.into(), news: Condvar::new(), talkers: Talkers::new(now).into() }
    }

    /// About ten times a second.
    pub fn tick(&self, control: &Control) {
        let (router, now) = (&control.shared.router, Instant::now());
        self.talkers().add(router.take_samples(), now);
        let mut state = self.state();
        if now >= state.next_round {
            state.next_round = now + ROUND;
            let (blocks, second) = (&mut state.protocol.blocks, control.shared.clock.seconds());
            blocks.expire(now);
            blocks.review(control);
            let flows = blocks.records().values().filter_map(Record::flow);
            flows.for_each(|flow| router.keep(&flow, second));
        }
        state.install_when_rested(router);
    }

    /// Rises whenever there is something new to save.
    pub fn changes(&self) -> u64 {
        self.state().protocol.blocks.changes()
    }

    pub fn save(&self) -> Saved {
        self.state().protocol.blocks.save(Instant::now())
    }

    /// Before any traffic or message, `age` after it was saved.
    pub fn restore(&self, saved: Saved, age: Duration, router: &Router) {
        let mut state = self.state();
        state.protocol.blocks.restore(saved, age, Instant::now());
        state.install(router);
    }

    /// A neighbour's names, or with `None` our own hosts', may go to others from now on.
    pub fn forget_names(&self, of: Option<NeighborId>, router: &Router) {
        let mut state = self.state();
        state.protocol.blocks.forget_names(of);
        state.install(router);
    }

    fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn talkers(&self) -> MutexGuard<'_, Talkers> {
        self.talkers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl State {
    fn install(&mut self, router: &Router) {
        let (blocks, start) = (&self.protocol.blocks, Instant::now());
        if std::mem::replace(&mut self.installed, blocks.changes()) != blocks.changes() {
            let enforced = blocks.records().values().filter(|it| it.is_enforced());
            let filters: Vec<_> = enforced.map(|it| it.filter.clone()).collect();
            router.set_blocks(&filters);
            self.rested = start + (10 * start.elapsed()).min(Duration::from_secs(1));
        }
    }

    /// The filter is built whole, so a stream of changes goes in by batches, in a tenth of the time.
    fn install_when_rested(&mut self, router: &Router) {
        if Instant::now() >= self.rested {
            self.install(router);
        }
    }
}
