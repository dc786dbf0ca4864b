//! The PEAR daemon: workers on DPDK, TAP twins for Linux, and the control socket.
//!
//! [`run`] is the whole of `peard`. [`Engine`] is its packet path alone, for benchmarks and tests.

#![forbid(unsafe_code)]

mod abuse;
mod clock;
mod control;
mod counters;
mod daemon;
mod engine;
mod hello;
mod linux;
pub mod logging;
mod metrics;
mod monitor;
mod notify;
mod privileges;
mod shared;
mod state;
mod watch;
mod worker;

pub use daemon::run;
pub use engine::Engine;
pub use privileges::{forbid_core_dumps, warn_of_open_keys};
pub use worker::{Probe, Worker};
