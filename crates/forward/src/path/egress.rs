//! The server's edge: aliases, and finding the server.

use wire::{Mac, arp, icmp};

use super::{Pass, payload};
use crate::{
    Reason,
    ids::{Alias, Hip, OriginId, Upstream},
    kernel::{Batch, Lanes, Mask},
    tables::drt::Talk,
};

#[inline(always)]
fn talk(batch: &Batch, lane: usize) -> Talk {
    Talk {
        hip: Hip(batch.hip[lane]),
        origin: OriginId(batch.origin[lane]),
        destination: batch.destination[lane],
    }
}

impl Pass<'_, '_> {
    /// Finds each destination's MAC. A datagram for a host that has none is held while we ask.
    #[inline(always)]
    pub(super) fn find_servers(&mut self, lanes: Mask) -> Mask {
        let (destinations, hosts, clock) =
            (&self.batch.destination, &mut self.scratch.hosts, self.clock);
        // A server that only listens is asked again before its binding expires.
        let (recently, mut live) = (clock.now.saturating_sub(clock.idle_time / 2), Mask::NONE);
        let silent = self.router.bindings.of_addresses(
            lanes,
            |lane| destinations[lane],
            |lane, binding| {
                hosts[lane] = binding.station;
                live |= Mask::when(clock.is_live(binding.stamp), lane);
                binding.stamp >= recently
            },
        );
        if !silent.is_empty() {
            self.ask_for(silent, silent - live);
        }
        live
    }

    #[inline(never)]
    fn ask_for(&mut self, silent: Mask, unknown: Mask) {
        let mut hopeless = if self.last_try { unknown } else { Mask::NONE };
        for lane in silent - hopeless {
            let (address, port) = (
                self.batch.destination[lane],
                &self.router.ports[usize::from(self.batch.action[lane] as u8)],
            );
            let Some(own) = port.address_for(address.into()).filter(|_| port.learn) else {
                hopeless |= Mask::of(lane);
                continue;
            };
            let asked = &mut self.scratch.asked[usize::from(address as u8)];
            if *asked != (address, self.clock.now) && port.arp_requests.allows(self.clock) {
                *asked = (address, self.clock.now);
                (self.emit)(
                    port.id,
                    &arp::frame(arp::REQUEST, (port.mac, own), (Mac::BROADCAST, address.into())),
                );
            }
            self.verdicts.lens[lane] = address;
        }
        self.verdicts.hold |= unknown - hopeless;
        self.complain(unknown & hopeless, Reason::Unresolved, icmp::Header::HOST_UNREACHABLE);
    }

    /// Finds or makes the DRT entry.
    #[inline(always)]
    pub(super) fn assign_aliases(&mut self, lanes: Mask) -> Mask {
        let (batch, names, start) =
            (&*self.batch, &mut self.scratch.names, self.router.interval.start);
        let missed = self.router.drt.current_aliases(
            lanes,
            self.clock,
            |lane| talk(batch, lane),
            |lane, alias| names[lane] = start | alias.0,
        );
        lanes
            - self.refused_by(missed, |pass, lane| {
                let neighbor = Upstream(pass.batch.upstream[lane]).neighbor();
                let alias = pass.router.drt.enter(
                    &mut pass.shard.drt,
                    talk(pass.batch, lane),
                    neighbor,
                    pass.clock,
                )?;
                pass.scratch.names[lane] = start | alias.0;
                Ok(())
            })
    }

    /// Turns the alias that each answer is for into a HIP and an origin ID. Only the host that was
    /// written to has an entry; an ICMP error goes by the datagram that it quotes.
    #[inline(always)]
    pub(super) fn resolve_aliases<L: Lanes>(&mut self, lanes: Mask, delicate: Mask) -> Mask {
        let (batch, interval) = (&mut *self.batch, self.router.interval);
        // A client's address must not leave its router, even as the source of an error.
        let plausible = batch.destination.within::<L>(lanes, interval)
            - batch.source.within::<L>(lanes, self.router.scope);
        let mut servers = batch.source;
        for lane in plausible & delicate {
            servers[lane] =
                payload::quoted_destination(self.frames.datagram(lane)).unwrap_or(servers[lane]);
        }
        let (aliases, hips, origins) = (&batch.destination, &mut batch.hip, &mut batch.origin);
        let missed = self.router.drt.live_talks(
            plausible,
            self.clock,
            |lane| (Alias(aliases[lane] & interval.mask), servers[lane]),
            |lane, talk| (hips[lane], origins[lane]) = (talk.hip.0, talk.origin.0),
        );
        self.keep(lanes, plausible - missed, Reason::NoDrtEntry)
    }
}
