//! The control plane of PEAR: adjacencies, hellos, notices, proofs of paths, moves of addresses, blocks and tracebacks.
//!
//! [`Control`] is a state machine with no I/O, clock, lock or global randomness. Its owner gives it frames,
//! commands and the time, and carries out the [`Action`]s that come back. The daemon and the simulator both
//! run this loop:
//!
//! ```
//! # use control::{Action, Control, Now};
//! # fn turn(control: &mut Control, router: &forward::Router, now: Now, port: forward::PortId, frame: &[u8]) {
//! let _ = control.receive(now, port, frame);
//! for action in control.poll(now) {
//!     match action {
//!         Action::Update(update) => update.apply(router),
//!         _ => { /* Send a frame, save the state, or log a line. */ }
//!     }
//! }
//! let sleep_until = control.poll_at();
//! # }
//! ```
//!
//! A router's *names* are the HIPs and origin IDs that it gives to traffic. They hold for one *generation*, which ends
//! with a rekey or a loss of state.
//!
//! The crate serves the programs of this workspace. What the crate `api` exports of it is stable; the rest may change.

#![forbid(unsafe_code)]

mod abuse;
mod action;
mod adjacency;
mod commands;
pub mod config;
mod hello;
mod machine;
pub mod message;
mod moves;
mod notice;
mod paths;
mod probes;
pub mod proof;
mod rate;
mod saved;
mod time;
mod traceroute;
mod transport;

pub use abuse::{BlockKey, LONGEST_BLOCK, SavedBlocks, TRACEBACK_TIME};
pub use action::{Action, Event, Update};
pub use adjacency::{Adjacency, Neighbors, SPARE_PLACES, SavedNeighbors};
pub use commands::{BlockStatus, CommandError, Target};
pub use config::Config;
pub use machine::{Control, Rejected};
pub use message::{Outcome, Waypoint};
pub use paths::ProofLoad;
pub use probes::PROBE_TIME;
pub use saved::{Restart, Saved, Start};
pub use time::Now;
pub use traceroute::Probed;
