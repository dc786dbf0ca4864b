//! Why a table makes no entry.

use crate::{reason::Reason, shortage::Shortage};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Only this shard may make it.
    Owner(usize),
    NoRoom(Shortage),
    Drop(Reason),
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::Drop(reason)
    }
}

impl From<Shortage> for Refusal {
    fn from(shortage: Shortage) -> Self {
        Self::NoRoom(shortage)
    }
}

/// Refuses unless `shard` is the `owner`.
pub fn require_owner(owner: usize, shard: usize) -> Result<(), Refusal> {
    if owner == shard { Ok(()) } else { Err(Refusal::Owner(owner)) }
}
