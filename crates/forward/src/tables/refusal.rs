//! Why a table makes no entry.

use crate::reason::Reason;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// Only this shard may make it.
    Owner(usize),
    Drop(Reason),
}

impl From<Reason> for Refusal {
    fn from(reason: Reason) -> Self {
        Self::Drop(reason)
    }
}

/// Refuses unless `shard` is the `owner`.
pub fn require_owner(owner: usize, shard: usize) -> Result<(), Refusal> {
    if owner == shard { Ok(()) } else { Err(Refusal::Owner(owner)) }
}
