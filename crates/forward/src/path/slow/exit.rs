//! How the slow path ends a frame's way.

use crate::{ids::PortId, reason::Reason, shortage::Shortage, tables::Refusal};

pub enum Exit {
    Drop(Reason),
    /// A table has no room for its entry, and its sender is told.
    NoRoom(Shortage),
    /// Its server has not answered, and its sender is told.
    Unresolved,
    /// Only this shard may make the entry that it needs.
    HandOff(usize),
    /// It has a priority tag, and is to be run again without.
    Untag,
    /// It is for Linux or the control plane.
    Kernel,
    /// It waits for the MAC of the host whose address ends in these bits.
    AwaitMac(u32),
    /// It waits for a proof for the HIP or sender that has this number.
    AwaitProof(u32),
    /// It has been rewritten, and now has this length.
    Send(PortId, usize),
}

impl From<Reason> for Exit {
    fn from(reason: Reason) -> Self {
        Self::Drop(reason)
    }
}

impl From<Shortage> for Exit {
    fn from(shortage: Shortage) -> Self {
        Self::NoRoom(shortage)
    }
}

impl From<Refusal> for Exit {
    fn from(refusal: Refusal) -> Self {
        match refusal {
            Refusal::Owner(shard) => Self::HandOff(shard),
            Refusal::NoRoom(shortage) => Self::NoRoom(shortage),
            Refusal::Drop(reason) => Self::Drop(reason),
        }
    }
}
