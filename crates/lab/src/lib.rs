//! Networks of real PEAR routers and unmodified hosts, in Linux network namespaces.
//!
//! The crate `topology` describes the network, and plans its addresses and routes. A [`Lab`] builds
//! and runs that plan.

#![forbid(unsafe_code)]

mod lab;

pub use lab::{Capture, Interrupt, Lab, Running, WebServer, program};
#[doc(hidden)]
pub use lab::{Frr, Setup};

#[deprecated = "use `topology::plan`"]
pub mod plan {
    pub use ::topology::plan::*;
}

#[deprecated = "use the crate `topology`"]
pub mod topology {
    pub use ::topology::*;
}
