//! The rules of PEAR: frames and a time in, verdicts out. There is no I/O, clock or global state here.
//!
//! [`Router::new`] gives the shared tables, their one [`Routes`] writer, and a [`Forwarder`] for each
//! thread. [`Forwarder::run`] takes no lock, allocates nothing and does not panic.
//!
//! The modules are in layers, and each imports only those below it:
//!
//! 1. `router` and `forwarder`, with the public views of a router above them;
//! 2. `path`, the packet path, whose `mod.rs` is its table of contents;
//! 3. `tables`, `fib` and `neighbors`, which take keys and give values;
//! 4. `frames` and `simd`, which have all the `unsafe` code;
//! 5. plain types.

mod clock;
mod counters;
mod family;
mod fib;
#[doc(hidden)]
pub mod foresight;
mod forwarder;
#[allow(unsafe_code)]
mod frames;
mod ids;
mod journal;
#[doc(hidden)]
pub mod moves;
mod neighbors;
mod path;
mod ports;
#[doc(hidden)]
pub mod proofs;
pub mod provenance;
mod reason;
mod reload;
mod reports;
mod router;
mod sampler;
pub mod saved;
mod secret;
mod self_test;
pub mod settings;
mod shortage;
#[allow(unsafe_code)]
mod simd;
mod stations;
mod tables;
mod trace;
mod verdict;
pub mod view;

pub use fib::{Reserved, Route, RouteError, Routes, Source, Target};
pub use forwarder::Forwarder;
pub use frames::{FrameStore, Frames, HEADROOM, WINDOW};
pub use ids::{NeighborId, PortId};
pub use lockfree::{Guard, pin};
pub use path::Arrival;
pub use reason::Reason;
pub use router::Router;
pub use settings::Settings;
pub use shortage::Limit;
pub use simd::{BATCH, Kernels};
pub use trace::Trace;
pub use verdict::{Verdict, Verdicts};

#[deprecated = "use `Trace`"]
pub type Story = Trace;
