//! The server's edge: aliases, and finding the server.

use wire::{Mac, arp, icmp};

use super::{Pass, payload};
use crate::{
    Reason,
    fib::kind,
    ids::{Hip, OriginId, Upstream},
    kernel::{BY_GATEWAY, Lanes, Mask},
    tables::drt::Talk,
};

impl Pass<'_, '_> {
    /// Finds the MAC of each destination, or of its gateway. A datagram is held while we ask for one.
    #[inline(always)]
    pub(super) fn find_servers<L: Lanes>(&mut self, mut lanes: Mask) -> Mask {
        if lanes.is_empty() {
            return lanes;
        }
        self.batch.next.copy::<L>(lanes, &self.batch.destination, !0);
        let special = self.batch.action.with::<L>(lanes, kind::GATEWAY | kind::OWN);
        let own = self.batch.action.with::<L>(special, kind::OWN);
        for lane in special - own {
            self.batch.next[lane] =
                self.router.fib.gateway(self.batch.route[lane]).unwrap_or(self.batch.next[lane]);
        }
        // Traffic to Linux from afar has a rate of its own, so it takes none from a link's routing protocols.
        lanes = lanes
            - self.refused_by(own, |pass, lane| {
                pass.router.ports[usize::from(pass.batch.action[lane] as u8)]
                    .to_kernel
                    .take(pass.clock)
            });

        let (batch, found, clock) = (&mut *self.batch, &mut self.scratch.found, self.clock);
        let known = self.router.bindings.of_addresses::<L>(lanes, &batch.next, found);
        batch.host[0].copy::<L>(known, &found.halves[0], !0);
        batch.host[1].copy::<L>(known, &found.halves[1], !0);
        // A server that only listens is asked again before its binding expires.
        let silent = lanes
            - found.stamps.at_least::<L>(known, clock.now.saturating_sub(clock.idle_time / 2));
        let unknown = silent - found.stamps.at_least::<L>(silent & known, clock.oldest_live());
        if !silent.is_empty() {
            self.ask_for(silent, unknown);
        }
        lanes - unknown
    }

    #[inline(never)]
    fn ask_for(&mut self, silent: Mask, unknown: Mask) {
        let mut hopeless = if self.last_try { unknown } else { Mask::NONE };
        for lane in silent - hopeless {
            let (address, port) = (
                self.batch.next[lane],
                &self.router.ports[usize::from(self.batch.action[lane] as u8)],
            );
            if !(port.learn && port.admits(address.into())) {
                hopeless |= Mask::of(lane);
                continue;
            }
            let own = port.address_for(address.into());
            let asked = &mut self.scratch.asked[usize::from(address as u8)];
            if *asked != (address, self.clock.now) && port.arp_requests.allows(self.clock) {
                *asked = (address, self.clock.now);
                (self.emit)(
                    port.id,
                    &arp::frame(arp::REQUEST, (port.mac, own), (Mac::BROADCAST, address.into())),
                );
            }
            self.verdicts.details[lane] = address;
        }
        self.verdicts.hold |= unknown - hopeless;
        self.complain(unknown & hopeless, Reason::Unresolved, icmp::Header::HOST_UNREACHABLE);
    }

    /// Finds or makes the DRT entry.
    #[inline(always)]
    pub(super) fn assign_aliases<L: Lanes>(&mut self, lanes: Mask) -> Mask {
        if lanes.is_empty() {
            return lanes;
        }
        let missed = self.router.drt.find_aliases::<L>(
            lanes,
            self.clock,
            self.batch,
            &mut self.scratch.found,
        );
        lanes
            - self.refused_by(missed, |pass, lane| {
                let (drt, batch) = (&pass.router.drt, &mut *pass.batch);
                let talk = Talk {
                    hip: Hip(batch.hip[lane]),
                    origin: OriginId(batch.origin[lane]),
                    destination: batch.destination[lane],
                };
                // Anyone outside can send an error in a host's name.
                let is_hearsay = batch.label[lane] & BY_GATEWAY != 0
                    && payload::quoted_destination(pass.frames.datagram(lane)).is_some();
                batch.new_name[lane] = match is_hearsay {
                    true => drt.peek(talk, pass.clock).ok_or(Reason::NoDrtEntry)?,
                    false => drt.enter(
                        &mut pass.shard.drt,
                        talk,
                        Upstream(batch.upstream[lane]).neighbor(),
                        pass.clock,
                    )?,
                };
                Ok(())
            })
    }

    /// The lanes that are for the scope, and not for the router itself. They need no route.
    #[inline(always)]
    pub(super) fn for_aliases<L: Lanes>(&self, lanes: Mask) -> Mask {
        let mut local = self.batch.destination.within::<L>(lanes, self.router.scope);
        for &own in &self.router.addresses_in_scope {
            local = local - self.batch.destination.matching::<L>(local, !0, own);
        }
        local
    }

    /// Turns the alias that each answer is for into a HIP and an origin ID. Only the host that was
    /// written to has an entry; an ICMP error goes by the datagram that it quotes.
    #[inline(always)]
    pub(super) fn resolve_aliases<L: Lanes>(&mut self, lanes: Mask) -> Mask {
        if lanes.is_empty() {
            return lanes;
        }
        let batch = &mut *self.batch;
        // A client's address must not leave its router, even as the source of an error.
        let plausible = lanes - batch.source.within::<L>(lanes, self.router.scope);
        batch.next = batch.source;
        for lane in batch.delicate::<L>(plausible) {
            batch.next[lane] =
                payload::quoted_destination(self.frames.datagram(lane)).unwrap_or(batch.next[lane]);
        }
        let live =
            self.router.drt.find_talks::<L>(plausible, self.clock, batch, &mut self.scratch.found);
        self.keep(lanes, live, Reason::NoDrtEntry)
    }
}
