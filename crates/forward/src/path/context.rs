//! What every stage has at hand.

use lockfree::Guard;
use wire::{ethernet, label};

use crate::{
    clock::Clock,
    counters::Counters,
    ids::PortId,
    neighbors::Neighbors,
    ports::Port,
    reason::Reason,
    settings::MTUS,
    simd::Mask,
    tables::{Plane, Policy, Shard, Tables},
    trace::Findings,
    verdict::Verdicts,
};

/// Where and when a batch came in.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Arrival {
    pub port: PortId,
    /// In seconds, from any start.
    pub now: u32,
    /// The frames have been held long enough: answer "host unreachable" rather than hold them again.
    pub last_try: bool,
    /// The frames have been held for a proof, so they do not show that their path works now.
    pub is_held: bool,
    /// The caller has not looked for priority tags. A frame that has one is [handed back](crate::Verdicts::is_tagged).
    #[doc(hidden)]
    pub may_have_tags: bool,
}

impl Arrival {
    #[inline]
    pub fn new(port: PortId, now: u32) -> Self {
        Self { port, now, last_try: false, is_held: false, may_have_tags: false }
    }
}

/// What one thread keeps from batch to batch.
pub struct Workspace {
    pub shard: Shard,
    pub verdicts: Verdicts,
    pub findings: Findings,
    scratch: Scratch,
}

pub struct Scratch {
    /// Addresses whose MAC was lately asked for, and when.
    pub asked: [(u128, u32); 256],
    /// Where the router builds a frame of its own.
    pub frame: [u8; ethernet::LEN + label::LEN + *MTUS.end() as usize],
}

impl Workspace {
    pub fn new(shard: Shard) -> Self {
        let scratch = Scratch { asked: [(0, 0); _], frame: [0; _] };
        Self { shard, verdicts: Verdicts::new(), findings: Findings::default(), scratch }
    }
}

pub struct Context<'a> {
    pub tables: &'a Tables,
    /// That of the family of the frames in hand.
    pub plane: &'a Plane,
    pub policy: &'a Policy,
    pub neighbors: &'a Neighbors,
    pub counters: &'a Counters,
    pub guard: &'a Guard,
    pub arrival: Arrival,
    pub clock: Clock,
    pub shard: &'a mut Shard,
    pub verdicts: &'a mut Verdicts,
    pub scratch: &'a mut Scratch,
    pub emit: &'a mut dyn FnMut(PortId, &[u8]),
    /// Only a frame that is alone in its batch is traced.
    findings: Option<&'a mut Findings>,
}

impl<'a> Context<'a> {
    /// Begins a batch that has frames in `lanes`.
    #[inline(always)]
    pub fn new(
        tables: &'a Tables,
        Workspace { shard, verdicts, findings, scratch }: &'a mut Workspace,
        arrival: Arrival,
        lanes: Mask,
        guard: &'a Guard,
        emit: &'a mut dyn FnMut(PortId, &[u8]),
    ) -> Self {
        verdicts.reset(lanes);
        let findings = (lanes == Mask::of(0)).then(|| {
            *findings = Findings::default();
            findings
        });
        Self {
            tables,
            plane: &tables.planes[0],
            policy: tables.policy.get(guard),
            neighbors: tables.neighbors.get(guard),
            counters: &tables.counters[shard.id],
            guard,
            arrival,
            clock: tables.clock(arrival.now),
            shard,
            verdicts,
            scratch,
            emit,
            findings,
        }
    }

    #[inline(always)]
    pub fn port(&self, id: PortId) -> &'a Port {
        &self.policy.ports[id.index()]
    }

    /// Notes what a stage has found of the first lane, if that is being traced and is among `lanes`.
    #[inline(always)]
    pub fn trace(&mut self, lanes: Mask, note: impl FnOnce(&mut Findings)) {
        if let Some(findings) = &mut self.findings
            && !lanes.is_empty()
        {
            note(findings);
        }
    }

    /// The lanes are those of the batch.
    #[inline(always)]
    pub fn count_drops(&mut self, lanes: Mask, reason: Reason) {
        self.counters.add(reason, lanes.len());
        self.verdicts.refuse(lanes, reason);
    }
}
