//! The PEAR daemon: all the I/O around the crates `forward` and `control`.
//!
//! [`run`] is the whole of `peard`. [`Engine`] is its packet path alone, for benchmarks and tests.

#![forbid(unsafe_code)]

mod cleared;
mod clock;
mod control_plane;
mod counters;
mod daemon;
mod doorbell;
mod engine;
mod handoff;
mod links;
mod linux;
pub mod logging;
mod metrics;
mod monitor;
mod multicast;
mod notify;
mod privileges;
mod reload;
mod rib;
mod runtime;
mod shared;
mod socket;
mod state;
mod stats;
mod talkers;
mod warnings;
mod watch;
mod worker;

pub use daemon::run;
pub use engine::Engine;
pub use privileges::{forbid_core_dumps, warn_of_open_keys};
pub use worker::{Probe, Worker};
