//! Requests that came after the first release. They are a type of their own, so that a `match` on a
//! [`Request`](crate::control::Request) goes on compiling.

use std::net::IpAddr;

pub use control::{Outcome, Waypoint};
use serde::{Deserialize, Serialize};

/// Each gives `null`, unless it says otherwise.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "kebab-case", deny_unknown_fields)]
#[doc(hidden)]
pub enum Steering {
    Port {
        name: String,
        up: bool,
    },
    ClearHost {
        address: IpAddr,
    },
    ClearNeighbor {
        name: String,
    },
    ClearCounters,
    /// Gives a list of [`Waypoint`]s. The traffic is that of the host `from`, or else the router's own.
    Traceroute {
        address: IpAddr,
        from: Option<IpAddr>,
    },
}

impl Steering {
    /// Says whether a request's `command` is one of these.
    pub fn has(command: &str) -> bool {
        ["port", "clear-host", "clear-neighbor", "clear-counters", "traceroute"].contains(&command)
    }
}
