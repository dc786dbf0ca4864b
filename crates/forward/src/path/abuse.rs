//! What blocks and the search for abusers ask of the packet path.

use wire::{arp, ethernet, ip::Outline};

use super::Pass;
use crate::{
    Reason,
    drops::Failed,
    family::Family,
    ids::{OriginId, Upstream},
    kernel::{Lanes, Mask},
    provenance::{Example, Sample},
    tables::blocks::By,
};

impl<const V6: bool> Pass<'_, '_, V6> {
    /// Drops the lanes that a block of this kind holds for, and returns them.
    #[inline(always)]
    pub(super) fn block<L: Lanes>(&mut self, by: By, from_own_hosts: bool, lanes: Mask) -> Mask {
        let blocks = self.plane.blocks.get(self.guard);
        if !blocks.has(by, from_own_hosts) || lanes.is_empty() {
            return Mask::NONE;
        }
        let blocked = blocks.find::<L, V6>(by, lanes, self.batch);
        self.drop(blocked, Reason::Blocked);
        blocked
    }

    /// Applies the blocks that go by HIP, to datagrams whose next hops are chosen.
    #[inline(always)]
    pub(super) fn apply_blocks<L: Lanes>(
        &mut self,
        from_own_hosts: bool,
        (mut onward, mut arrived): (Mask, Mask),
    ) -> (Mask, Mask) {
        for by in [By::Host, By::Router] {
            let blocked = self.block::<L>(by, from_own_hosts, onward | arrived);
            (onward, arrived) = (onward - blocked, arrived - blocked);
        }
        (onward, arrived)
    }

    #[inline(always)]
    pub(super) fn sample(&mut self, onward: Mask, arrived: Mask) {
        if !self.shard.sampler.skips((onward | arrived).len() as u32, self.clock.now) {
            self.take_samples(onward | arrived, arrived);
        }
    }

    #[inline(never)]
    fn take_samples(&mut self, lanes: Mask, arrived: Mask) {
        for lane in lanes {
            let Some(packets) = self.shard.sampler.next(self.clock.now) else { continue };
            let batch = &*self.batch;
            let flow = self.router.flow(
                Upstream(batch.upstream[lane]),
                OriginId(batch.origin[lane]),
                Self::FAMILY.address(batch.destination.get::<V6>(lane)),
            );
            let alias =
                arrived.has(lane).then(|| Self::FAMILY.address(batch.new_name.get::<V6>(lane)));
            let bytes = u64::from(packets) * u64::from(batch.size[lane] & 0xffff);
            // If nobody takes them, nobody wants them.
            let _ = self.tally.samples.push(Sample { flow, alias, packets, bytes });
        }
    }

    /// Counts datagrams that could not show where they came from, under their port or their neighbour.
    #[inline(never)]
    pub(super) fn blame(&self, lanes: Mask, reason: Reason) {
        let is_known = matches!(reason, Reason::OutsideInterval | Reason::WrongNeighbor);
        let sender = |lane: usize| is_known.then(|| Upstream(self.batch.upstream[lane]).neighbor());
        let mut rest = lanes;
        while let Some(first) = rest.into_iter().next() {
            let mut same = if is_known { Mask::NONE } else { rest };
            for lane in rest - same {
                same |= Mask::when(sender(lane) == sender(first), lane);
            }
            rest = rest - same;
            let failed = &self.tally.failures[Failed::place(self.port.id, sender(first))];
            failed.add(same.len(), self.clock.now, || self.example(first, reason));
        }
    }

    fn example(&self, lane: usize, reason: Reason) -> Option<Example> {
        let (link, rest) = wire::view::<ethernet::Header>(self.frames.get(lane))?;
        let (source, destination) = match link.ether_type.get() {
            ethernet::ARP => {
                let message = arp::Message::in_frame(self.frames.get(lane))?;
                (
                    Family::V4.address(message.sender.get().into()),
                    Family::V4.address(message.target.get().into()),
                )
            }
            _ => Outline::of(rest).ok().map(|outline| (outline.source, outline.destination))?,
        };
        Some(Example { reason, port: self.port.id, mac: link.source, source, destination, age: 0 })
    }
}
