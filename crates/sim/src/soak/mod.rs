//! The fault tester. Each seed is a network, its failures and its traffic, run past the judge.

mod scenario;
mod traffic;

use std::{collections::BTreeMap, fmt, panic};

use forward::Reason;
use rand::{Rng, SeedableRng, rngs::StdRng};

use self::traffic::Traffic;
use crate::{
    Fault, Faults,
    network::{Entries, Host, Network},
    routing::{Change, History, Restart, Steady},
    time::{SECOND, Time},
};

/// A run's traffic lasts for this many idle times.
const IDLE_TIMES: Time = 10;

/// Why any router may drop something here, and why one with small tables may.
const ALWAYS: [Reason; 9] = [
    Reason::Tfr,
    Reason::NoRoute,
    Reason::NeighborDown,
    Reason::UnknownNeighbor,
    Reason::SpoofedSource,
    Reason::NoHrtEntry,
    Reason::WrongNeighbor,
    Reason::NoDrtEntry,
    Reason::NoBinding,
];
const WHEN_FULL: [Reason; 6] = [
    Reason::HrtFull,
    Reason::HrtQuota,
    Reason::DrtFull,
    Reason::DrtQuota,
    Reason::NoAlias,
    Reason::HostsFull,
];

/// What runs have come across.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    pub runs: u64,
    /// That hosts sent.
    pub datagrams: u64,
    /// Delivered, in IPv4 and in IPv6.
    pub questions: [u64; 2],
    pub answers: [u64; 2],
    pub errors: [u64; 2],
    /// By a router whose distance had fallen.
    pub forwarded_twice: u64,
    /// After a stop, after a kill, with new secrets, and with nothing.
    pub restarts: [u64; Restart::ALL.len()],
    /// Answers that reached another host, having been sent later than the promise lasts.
    pub strays: u64,
    pub drops: BTreeMap<&'static str, u64>,
}

/// Runs one seed, adds to `tally`, and returns the promises that were broken.
pub fn run(seed: u64, tally: &mut Tally) -> Faults {
    tally.runs += 1;
    panic::catch_unwind(panic::AssertUnwindSafe(|| try_seed(seed, tally)))
        .unwrap_or_else(|_| [(Fault::Panic, "its message is above".into())].into())
}

fn try_seed(seed: u64, tally: &mut Tally) -> Faults {
    let rng = &mut StdRng::seed_from_u64(seed);
    let (steady, is_roomy) = (Steady::new(scenario::graph(rng)), rng.random_bool(0.25));
    let design = scenario::design(rng, is_roomy);
    let duration = IDLE_TIMES * Time::from(design.idle_time) * SECOND;
    let history = scenario::history(rng, &steady, duration);
    let mut has_loss = false;
    for &(.., change) in history.changes() {
        if let Change::Restart(how) = change {
            tally.restarts[how as usize] += 1;
            has_loss |= how == Restart::Blank;
        }
    }

    let mut network = Network::new(&steady, design, StdRng::from_rng(rng));
    network.begin(history);
    Traffic { network: &mut network, rng, tally }.run(duration);
    check_recovery(&mut network, is_roomy);
    for (reason, count) in network.drops() {
        // After a loss an egress has only its spare aliases.
        let is_due = ALWAYS.contains(&reason)
            || !is_roomy && WHEN_FULL.contains(&reason)
            || has_loss && reason == Reason::NoAlias;
        let case = || format!("{count} were dropped as {}", reason.name());
        network.judge.require(is_due, Fault::WrongDrop, case);
        *tally.drops.entry(reason.name()).or_default() += count;
    }
    tally.datagrams += network.sent;
    tally.strays += network.judge.strays;
    network.judge.faults
}

/// Left alone, all state goes. Then, if there is room, everyone can talk again.
fn check_recovery(network: &mut Network, is_roomy: bool) {
    let steady = network.history.steady;
    let routers = 0..steady.graph.routers.len();
    network.begin(History::new(steady, &[]));
    for router in routers.clone() {
        let entries = network.entries(router);
        let case = || format!("router {router} still has {entries:?}");
        network.judge.require(entries == Entries::default(), Fault::Leak, case);
    }
    if !is_roomy {
        return;
    }
    (network.design.loss, network.design.reordering) = (0.0, 0.0);
    for family in network.design.families.clone() {
        for (from, to) in routers.clone().flat_map(|from| routers.clone().map(move |to| (from, to)))
        {
            let client = network.design.intervals.client(from, 0, family);
            let answered = network.converse(client, Host::server(to, 0, family)).answered;
            let case = || format!("{client} has no answer from router {to}, with nothing broken");
            network.judge.require(answered == Some(client), Fault::WrongDrop, case);
        }
    }
}

impl fmt::Display for Tally {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let Self { runs, datagrams, forwarded_twice, strays, .. } = self;
        let [stopped, killed, rekeyed, blank] = self.restarts;
        writeln!(out, "runs: {runs}, with {datagrams} datagrams")?;
        writeln!(
            out,
            "restarts: {stopped} stopped, {killed} killed, {rekeyed} rekeyed, {blank} blank"
        )?;
        for (kind, [four, six]) in
            [("questions", self.questions), ("answers", self.answers), ("errors", self.errors)]
        {
            writeln!(out, "{kind} delivered: {four} in IPv4, {six} in IPv6")?;
        }
        writeln!(out, "forwarded twice by a router whose distance had fallen: {forwarded_twice}")?;
        writeln!(
            out,
            "answers sent after twice the idle time that reached another host: {strays}"
        )?;
        writeln!(out, "drops:")?;
        self.drops.iter().try_for_each(|(reason, count)| writeln!(out, "  {reason} {count}"))
    }
}
