//! One thread's part of a router.

use std::sync::{Arc, atomic::Ordering::Acquire};

use lockfree::Guard;

use crate::{
    frames::Frames,
    ids::PortId,
    path::{self, Arrival, Storage, Workspace},
    reason::Reason,
    tables::{Shard, Tables},
    trace::Trace,
    verdict::Verdicts,
};

pub struct Forwarder {
    tables: Arc<Tables>,
    workspace: Box<Workspace>,
    storage: Box<Storage>,
}

impl Forwarder {
    pub(crate) fn new(tables: Arc<Tables>, shard: Shard) -> Self {
        Self { tables, workspace: Box::new(Workspace::new(shard)), storage: Box::default() }
    }

    /// Forwards frames that came in together, rewriting them in place.
    ///
    /// Frames that the router makes (errors, further fragments and requests for MACs) are given to `emit`.
    ///
    /// # Panics
    /// If the router has no such port.
    pub fn run(
        &mut self,
        arrival: Arrival,
        frames: &mut Frames,
        guard: &Guard,
        emit: &mut dyn FnMut(PortId, &[u8]),
    ) -> &Verdicts {
        path::run(
            &self.tables,
            (&mut self.workspace, &mut self.storage),
            arrival,
            frames,
            guard,
            emit,
        );
        &self.workspace.verdicts
    }

    /// What became of the first frame of the last run, if it had no other.
    pub fn trace(&self) -> Trace {
        Trace::new(self.workspace.findings, &self.workspace.verdicts)
    }

    #[deprecated = "use `trace`"]
    pub fn story(&self) -> Trace {
        self.trace()
    }

    /// Frees a few of this shard's entries that have rested. True if there is more to do at once.
    #[inline]
    pub fn sweep(&mut self, now: u32) -> bool {
        self.workspace.shard.sweep(&self.tables, now)
    }

    /// Changes whenever a host becomes reachable or a path is proven, so that held frames are worth running again.
    pub fn host_arrivals(&self) -> u32 {
        let proofs = self.tables.proof_arrivals.load(Acquire);
        let planes = self.tables.planes.iter();
        planes.fold(proofs, |sum, plane| sum.wrapping_add(plane.bindings.arrivals()))
    }

    /// This forwarder's part of [`Router::dropped`](crate::Router::dropped).
    pub fn dropped(&self, reason: Reason) -> u64 {
        self.tables.counters[self.workspace.shard.id].get(reason)
    }
}
