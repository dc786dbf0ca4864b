//! Between routers: provenance, TFR and the HRT. Nothing here reads past the IP header.

use std::sync::atomic::Ordering::Relaxed;

use super::Pass;
use crate::{
    NeighborId, Reason,
    fib::kind,
    ids::{Hip, Station, Upstream},
    kernel::{Lanes, Mask, Parsed},
    tables::Refusal,
};

impl Pass<'_, '_> {
    /// The sender is a neighbour on this port, and the HIP and origin ID lie in the right interval.
    #[inline(always)]
    pub(super) fn check_provenance<L: Lanes>(&mut self, parsed: &Parsed) -> Mask {
        let (neighbors, port, batch) = (&self.router.neighbors, self.port.id, &mut *self.batch);
        // Most links have one neighbour.
        let (first, is_known) = neighbors.identify(Station::new(port, self.frames.source_mac(0)));
        batch.upstream.fill(first.0.into());
        batch.swap.fill(neighbors.swaps[first.index()]);
        let mut known = if is_known { parsed.like_first } else { Mask::NONE };
        for lane in parsed.sound - parsed.like_first {
            let (neighbor, is_known) =
                neighbors.identify(Station::new(port, self.frames.source_mac(lane)));
            batch.upstream[lane] = neighbor.0.into();
            batch.swap[lane] = neighbors.swaps[neighbor.index()];
            known |= Mask::when(is_known, lane);
        }
        let lanes = self.keep(parsed.sound, known, Reason::UnknownNeighbor);
        let inside = self.batch.check_intervals::<L>(lanes, parsed.reverse, self.router.interval);
        self.keep(lanes, inside, Reason::OutsideInterval)
    }

    /// Refusals are silent: in a loop that routes will soon repair, an error would only end connections.
    #[inline(always)]
    pub(super) fn apply_tfr<L: Lanes>(&mut self, lanes: Mask) -> Mask {
        let batch = &*self.batch;
        let closer = batch.apply_tfr::<L>(lanes);
        if let Some(lane) = (lanes - closer).into_iter().next() {
            let carried = batch.label[lane] << 24 | batch.control[lane] >> 24 << 16;
            let neighbor = u32::from(Upstream(batch.upstream[lane]).neighbor().0);
            self.tally.last_tfr.store(
                u64::from(batch.destination[lane]) << 32 | u64::from(carried | neighbor),
                Relaxed,
            );
        }
        self.keep(lanes, closer, Reason::Tfr)
    }

    /// By HIP, origin ID and destination, so that a client stays on one path and keeps its alias.
    #[inline(always)]
    pub(super) fn choose_next_hops<L: Lanes>(&mut self, lanes: Mask) -> Mask {
        let batch = &mut *self.batch;
        batch.next = batch.action;
        for lane in batch.action.with::<L>(lanes, kind::MULTIPATH) {
            let flow = [
                u64::from(batch.hip[lane]) << 32 | u64::from(batch.origin[lane]),
                batch.destination[lane].into(),
            ];
            batch.next[lane] =
                self.router.fib.choose(batch.route[lane], batch.action[lane] as u8, flow).0.into();
        }
        lanes
    }

    /// Finds or makes the HRT entry, and notes where it forwards to.
    #[inline(always)]
    pub(super) fn record_hips(&mut self, lanes: Mask) -> Mask {
        let (slots, swaps) = (self.router.hrt.slots(), &self.router.neighbors.swaps);
        let (batch, clock, mut missed) = (&mut *self.batch, self.clock, Mask::NONE);
        for lane in lanes {
            let (slot, next) =
                (&slots[batch.hip[lane] as usize], NeighborId(batch.next[lane] as u8));
            let hit = slot.is_current(Upstream(batch.upstream[lane]), clock)
                & slot.has_forwarded_to(next);
            missed |= Mask::when(!hit, lane);
            batch.swap[lane] = swaps[next.index()];
        }
        lanes
            - self.refused_by(missed, |pass, lane| {
                let next = NeighborId(pass.batch.next[lane] as u8);
                let hip = pass.enter_hip(lane, Some(next))?;
                Ok(pass.router.hrt.forward_to(hip, next)?)
            })
    }

    /// The same for datagrams that end at this router.
    #[inline(always)]
    pub(super) fn record_last_hips(&mut self, lanes: Mask) -> Mask {
        let (slots, batch, clock, mut missed) =
            (self.router.hrt.slots(), &*self.batch, self.clock, Mask::NONE);
        for lane in lanes {
            let hit =
                slots[batch.hip[lane] as usize].is_current(Upstream(batch.upstream[lane]), clock);
            missed |= Mask::when(!hit, lane);
        }
        lanes - self.refused_by(missed, |pass, lane| pass.enter_hip(lane, None).map(drop))
    }

    fn enter_hip(&mut self, lane: usize, next: Option<NeighborId>) -> Result<Hip, Refusal> {
        let (hrt, upstream) = (&self.router.hrt, Upstream(self.batch.upstream[lane]));
        let hip = match hrt.find(upstream, self.clock) {
            Some(hip) => hip,
            None => {
                if next.is_none() {
                    self.router.drt.check_room(upstream.neighbor())?;
                }
                hrt.insert(&mut self.shard.hrt, upstream, next, self.clock)?
            }
        };
        self.batch.hip[lane] = hip.0;
        Ok(hip)
    }

    /// Sends answers from neighbours one hop back. Returns those for other routers, and those for our hosts.
    #[inline(always)]
    pub(super) fn retrace<L: Lanes>(&mut self, lanes: Mask) -> (Mask, Mask) {
        let lanes = self.keep(
            lanes,
            lanes - self.batch.source.within::<L>(lanes, self.router.scope),
            Reason::Martian,
        );
        let (slots, batch) = (self.router.hrt.slots(), &*self.batch);
        let mut unexpected = Mask::NONE;
        for lane in lanes {
            let sender = Upstream(batch.upstream[lane]).neighbor();
            unexpected |=
                Mask::when(!slots[batch.hip[lane] as usize].has_forwarded_to(sender), lane);
        }
        let (back, home) = self.follow_hrt(lanes);
        let lanes = self.keep(back | home, lanes - unexpected, Reason::WrongNeighbor);
        let alive = self.batch.control.above::<L>(lanes & back, 0xff << 24, 1 << 24);
        (self.keep(lanes & back, alive, Reason::TtlExpired), lanes & home)
    }

    /// Replaces each HIP with its entry's map. Returns the lanes that go to a neighbour, and those
    /// whose HIP is our own.
    #[inline(always)]
    pub(super) fn follow_hrt(&mut self, lanes: Mask) -> (Mask, Mask) {
        let (slots, start) = (self.router.hrt.slots(), self.router.interval.start);
        let (batch, clock) = (&mut *self.batch, self.clock);
        let (mut live, mut home) = (Mask::NONE, Mask::NONE);
        for lane in lanes {
            let (upstream, stamp) = slots[batch.hip[lane] as usize].read();
            live |= Mask::when(clock.is_live(stamp), lane);
            home |= Mask::when(upstream.neighbor() == NeighborId::LOCAL, lane);
            batch.next[lane] = upstream.neighbor().0.into();
            batch.hip[lane] = upstream.map().0;
            // An answer stays in the sender's interval.
            batch.swap[lane] = start;
        }
        let lanes = self.keep(lanes, live, Reason::NoHrtEntry);
        (lanes - home, lanes & home)
    }
}
