//! Why a table had no room, and what would give it more.

use crate::reason::Reason;

/// A key of the configuration that bounds a table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[doc(hidden)]
pub enum Limit {
    Interval,
    Hosts,
    HrtPerNeighbor,
    Drt,
    DrtPerNeighbor,
    DrtPerRouter,
    DrtPerHost,
}

impl Limit {
    pub const ALL: [Self; 7] = [
        Self::Interval,
        Self::Hosts,
        Self::HrtPerNeighbor,
        Self::Drt,
        Self::DrtPerNeighbor,
        Self::DrtPerRouter,
        Self::DrtPerHost,
    ];

    pub fn key(self) -> &'static str {
        match self {
            Self::Interval => "interval",
            Self::Hosts => "limits.hosts",
            Self::HrtPerNeighbor => "limits.hrt_per_neighbor",
            Self::Drt => "limits.drt",
            Self::DrtPerNeighbor => "limits.drt_per_neighbor",
            Self::DrtPerRouter => "limits.drt_per_router",
            Self::DrtPerHost => "limits.drt_per_host",
        }
    }

    /// Says what an operator can do about it.
    pub fn cure(self) -> String {
        match self {
            Self::Interval => "give every router a larger interval".into(),
            Self::Hosts | Self::Drt => format!("raise {}, and restart", self.key()),
            _ => format!("raise {}, and reload", self.key()),
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Shortage {
    pub reason: Reason,
    pub limit: Limit,
}

impl Shortage {
    pub const fn new(reason: Reason, limit: Limit) -> Self {
        Self { reason, limit }
    }
}
