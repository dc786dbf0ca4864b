//! Networks of real PEAR routers and unmodified hosts, in Linux network namespaces.
//!
//! A [`topology`] says who is wired to whom, and a [`plan`] adds addresses and routes; neither needs root
//! or DPDK. A [`Lab`] makes a plan real.

#![forbid(unsafe_code)]

mod lab;
pub mod plan;
pub mod topology;

pub use lab::{Capture, Interrupt, Lab, Running, WebServer, program};
