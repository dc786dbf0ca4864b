//! The client's edge: bindings and origin IDs.

use wire::{icmp, ipv4};

use super::Pass;
use crate::{
    NeighborId, Reason,
    ids::{OriginId, Station, Upstream},
    kernel::{Lanes, Mask},
    tables::{Refusal, bindings::Claim},
};

impl Pass<'_, '_> {
    /// Returns the lanes whose (port, MAC, address) is a binding, and those for which it could become one.
    #[inline(always)]
    pub(super) fn check_bindings<L: Lanes>(&mut self, lanes: Mask) -> (Mask, Mask) {
        let mut in_subnet = Mask::NONE;
        for &subnet in &self.port.subnets {
            in_subnet |= self.batch.source.within::<L>(lanes, subnet);
        }
        let (sources, origins) = (&self.batch.source, &mut self.batch.origin);
        let (frames, port, clock, mut taken) =
            (&*self.frames, self.port.id, self.clock, Mask::NONE);
        let missed = self.router.bindings.of_addresses(
            in_subnet,
            |lane| sources[lane],
            |lane, binding| {
                let is_sender = binding.station == Station::new(port, frames.source_mac(lane));
                origins[lane] = binding.origin.0;
                taken |= Mask::when(!is_sender & clock.is_live(binding.stamp), lane);
                is_sender & (binding.stamp >= clock.now)
            },
        );
        let (mut bound, mut new) = (in_subnet - missed, Mask::NONE);
        for lane in missed - taken {
            match self.claim(self.batch.source[lane], self.station(lane)) {
                Claim::Bound(origin) => {
                    self.batch.origin[lane] = origin.0;
                    bound |= Mask::of(lane);
                }
                Claim::Free => new |= Mask::of(lane),
                Claim::Taken => {}
            }
        }
        self.keep(lanes, bound | new, Reason::SpoofedSource);
        (bound, new)
    }

    /// An address is free only where the station may learn it.
    #[inline(never)]
    pub(super) fn claim(&self, address: u32, station: Station) -> Claim {
        match self.router.bindings.claim(address, station, self.clock) {
            Claim::Free if !self.port.may_learn(address, station) => Claim::Taken,
            claim => claim,
        }
    }

    pub(super) fn learn(&mut self, address: u32, station: Station) -> Result<OriginId, Refusal> {
        self.router.bindings.learn(&mut self.shard.bindings, address, station, self.clock)
    }

    /// Binds the `new` senders among `lanes`. `answers` go on under the origin ID that they have.
    #[inline(always)]
    pub(super) fn learn_bindings(&mut self, lanes: Mask, new: Mask, answers: Mask) -> Mask {
        lanes
            - self.refused_by(lanes & new, |pass, lane| {
                let origin = pass.learn(pass.batch.source[lane], pass.station(lane))?;
                if !answers.has(lane) {
                    pass.batch.origin[lane] = origin.0;
                }
                Ok(())
            })
    }

    /// Returns the lanes that may go on, and those of them that must be cut into fragments.
    #[inline(always)]
    pub(super) fn check_ttl_and_size<L: Lanes>(&mut self, lanes: Mask) -> (Mask, Mask) {
        let alive = self.batch.control.above::<L>(lanes, 0xff << 24, 1 << 24);
        self.complain(lanes - alive, Reason::TtlExpired, icmp::Header::TTL_EXCEEDED);
        let too_long = self.batch.size.above::<L>(alive, 0xffff, self.router.mtu.into());
        let refused = self.batch.fragment.with::<L>(too_long, ipv4::DONT_FRAGMENT.into());
        self.complain(
            refused,
            Reason::NeedsFragmenting,
            icmp::Header::fragmentation_needed(self.router.mtu),
        );
        (alive - refused, too_long - refused)
    }

    /// The source becomes our own HIP.
    #[inline(always)]
    pub(super) fn originate(&mut self, lanes: Mask) -> Mask {
        let hip = self.router.hrt.own_hip;
        for lane in lanes {
            self.batch.hip[lane] = hip.0;
            self.batch.upstream[lane] = Upstream::new(NeighborId::LOCAL, hip).0;
        }
        lanes
    }

    #[inline(always)]
    pub(super) fn record_own_hip(&mut self, lanes: Mask) {
        let (hrt, batch) = (&self.router.hrt, &mut *self.batch);
        let (slot, swaps) = (hrt.slot(hrt.own_hip), &self.router.neighbors.swaps);
        for lane in lanes {
            let next = NeighborId(batch.next[lane] as u8);
            batch.swap[lane] = swaps[next.index()];
            if !slot.has_forwarded_to(next) {
                // No quota applies to our own HIP.
                let _ = hrt.forward_to(hrt.own_hip, next);
            }
        }
    }

    /// Finds the host that each answer's origin ID stands for.
    #[inline(always)]
    pub(super) fn find_clients(&mut self, lanes: Mask) -> Mask {
        let (origins, scratch, clock) = (&self.batch.origin, &mut *self.scratch, self.clock);
        let missed = self.router.bindings.of_origins(
            lanes,
            |lane| OriginId(origins[lane]),
            |lane, binding| {
                (scratch.hosts[lane], scratch.names[lane]) = (binding.station, binding.address);
                clock.is_live(binding.stamp)
            },
        );
        self.keep(lanes, lanes - missed, Reason::NoBinding)
    }
}
