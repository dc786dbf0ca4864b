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
mod monitor;
mod shared;
mod throttle;
mod worker;

pub use daemon::run;
pub use engine::Engine;
pub use worker::{Probe, Worker};
