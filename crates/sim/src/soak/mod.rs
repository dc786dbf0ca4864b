//! The fault tester. Each seed generates a network, its failures and its traffic, and the judge
//! checks the run.

mod hijack;
mod recovery;
mod scenario;
mod tally;
mod traffic;

use std::panic;

use forward::Reason;
use rand::{Rng, SeedableRng, rngs::StdRng};

pub use self::tally::{ControlTally, Tally};
use self::traffic::Traffic;
pub use crate::network::{FrameCounts, MessageCounts};
use crate::{
    Fault, Faults,
    network::Network,
    routing::{Change, Restart, Steady},
    time::{SECOND, Time},
};

/// A run's traffic lasts for this many idle times.
const IDLE_TIMES: Time = 10;

/// Any router may drop something for these reasons here.
const ALWAYS_ALLOWED: [Reason; 13] = [
    Reason::Blocked,
    Reason::Tfr,
    Reason::NoRoute,
    Reason::NeighborDown,
    Reason::UnknownNeighbor,
    Reason::SpoofedSource,
    Reason::NoHrtEntry,
    Reason::WrongNeighbor,
    Reason::NoDrtEntry,
    Reason::ClientAddress,
    Reason::NoBinding,
    Reason::Unproven,
    Reason::NoWayBack,
];
/// A router with small tables may also drop for these.
const ALLOWED_WHEN_FULL: [Reason; 6] = [
    Reason::HrtFull,
    Reason::HrtQuota,
    Reason::DrtFull,
    Reason::DrtQuota,
    Reason::NoAlias,
    Reason::HostsFull,
];

/// Runs one seed, adds to `tally`, and returns the promises that were broken.
pub fn run(seed: u64, tally: &mut Tally) -> Faults {
    run_with_control_tally(seed, tally, &mut ControlTally::default())
}

/// Does what [`run`] does, and also counts what the control planes came across.
pub fn run_with_control_tally(seed: u64, tally: &mut Tally, control: &mut ControlTally) -> Faults {
    tally.runs += 1;
    panic::catch_unwind(panic::AssertUnwindSafe(|| try_seed(seed, tally, control)))
        .unwrap_or_else(|_| [(Fault::Panic, "its message is above".into())].into())
}

fn try_seed(seed: u64, tally: &mut Tally, control: &mut ControlTally) -> Faults {
    let rng = &mut StdRng::seed_from_u64(seed);
    let steady = Steady::new(scenario::graph(rng));
    let has_default_limits = rng.random_bool(0.25);
    let design = scenario::design(rng, has_default_limits);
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
    Traffic { network: &mut network, rng, tally, control, blocked: Vec::new() }.run(duration);
    recovery::check_that_state_expires(&mut network);
    if has_default_limits {
        recovery::check_full_reachability(&mut network);
        recovery::check_long_silence(&mut network, rng);
        recovery::check_traceback_and_block(&mut network, rng, control);
    }
    for (reason, count) in network.drops() {
        // After it has lost its state, an egress has only its spare aliases, and may run out of
        // them.
        let is_allowed = ALWAYS_ALLOWED.contains(&reason)
            || !has_default_limits && ALLOWED_WHEN_FULL.contains(&reason)
            || has_loss && reason == Reason::NoAlias;
        let case = || format!("{count} were dropped as {}", reason.name());
        network.judge.require(is_allowed, Fault::WrongDrop, case);
        *tally.drops.entry(reason.name()).or_default() += count;
    }
    // Keep-alives keep the HRT entries of answers alive, so it is challenges that meet expired ones.
    if let Some(count) = network.messages.drops.get(&Reason::NoHrtEntry) {
        *tally.drops.entry(Reason::NoHrtEntry.name()).or_default() += count;
    }
    tally.datagrams += network.sent;
    control.frames += network.control_frames();
    tally.strays += network.judge.strays;
    control.messages += network.messages.counts;
    control.reroutes += network.judge.reroutes;
    control.unproven_reroutes += network.judge.unproven_reroutes;
    let mut faults = hijack::run(rng, control);
    faults.append(&mut network.judge.faults);
    faults
}
