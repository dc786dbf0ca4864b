//! What users write and read: the configuration, route files and the control socket.

#![forbid(unsafe_code)]

pub mod abuse;
pub mod config;
pub mod control;
#[doc(hidden)]
pub mod counters;
#[doc(hidden)]
pub mod device;
mod problem;
pub mod proofs;
#[doc(hidden)]
pub mod route_list;
#[doc(hidden)]
pub mod state_file;
pub mod stats;
#[doc(hidden)]
pub mod steering;
pub mod text;
pub mod watch;

pub use config::Config;
pub use problem::Problem;
