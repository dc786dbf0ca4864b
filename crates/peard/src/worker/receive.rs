//! How a worker takes frames from its RX queues.

use dpdk::{BURST, Burst};
use forward::{Guard, PortId, Reason};
use wire::{control::Layout, proof};

use super::{Probe, Receiver, Worker, intake::Intake};

impl Worker {
    /// Forwards what one RX queue has. Returns false if that is nothing.
    #[inline(always)]
    pub(super) fn serve(&mut self, receiver: usize, probe: &mut impl Probe, guard: &Guard) -> bool {
        let Receiver { queue, first_port, trunk } = &mut self.rx[receiver];
        let (port, is_trunk) = (*first_port, trunk.is_some());
        let burst = &mut Burst::default();
        probe.receive(port, queue, burst);
        match is_trunk {
            _ if burst.is_empty() => return false,
            false => self.take_in(port, burst, probe, guard),
            true => self.take_in_vlans(receiver, burst, probe, guard),
        }
        true
    }

    #[inline]
    fn take_in(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe, guard: &Guard) {
        self.shared.port_counters[self.id][port.index()].received.add(burst.len());
        if self.shared.shut.has(port) {
            self.shared.port_counters[self.id][port.index()].received_bytes.add(burst.bytes());
            return self.refuse(port, burst, Reason::LinkDown);
        }
        if self.has_only_upkeep {
            self.note_traffic(burst);
        }
        let mut intake = Intake { are_uncounted: true, ..Intake::new(port, self.now) };
        // Such tags are rare, and to look for them here would cost every frame.
        intake.arrival.may_have_tags = true;
        self.forward(intake, burst, probe, guard);
    }

    #[inline(never)]
    pub(super) fn note_traffic(&mut self, burst: &Burst) {
        self.has_only_upkeep = self.has_only_upkeep
            && burst
                .iter()
                .all(|mbuf| Layout::of(mbuf.data()).is_some() || proof::is_in_frame(mbuf.data()));
    }

    /// Drops frames before they reach the packet path.
    #[cold]
    fn refuse(&mut self, port: PortId, frames: &mut Burst, reason: Reason) {
        self.output.count_drops(reason, frames.len());
        self.show_refused(port, frames, reason);
        frames.clear();
    }

    #[cold]
    fn refuse_shut_vlans(&mut self, burst: &mut Burst, ports: &mut [PortId; BURST]) {
        let refused = &mut Burst::default();
        for (lane, mbuf) in std::mem::take(burst).drain().enumerate() {
            if self.shared.shut.has(ports[lane]) {
                drop(refused.push(mbuf));
                self.refuse(ports[lane], refused, Reason::LinkDown);
            } else {
                ports[burst.len()] = ports[lane];
                drop(burst.push(mbuf));
            }
        }
    }

    /// Takes the tags off a burst from a trunk, and forwards it as one batch.
    #[inline(never)]
    fn take_in_vlans(
        &mut self,
        receiver: usize,
        burst: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        let Receiver { first_port, trunk: Some(trunk), .. } = &self.rx[receiver] else { return };
        let (first_port, mut ports, mut unknown) =
            (*first_port, [*first_port; BURST], Burst::default());
        burst.prefetch();
        let counters = &self.shared.port_counters[self.id][..];
        trunk.strip_tags(burst, &mut ports, &mut unknown, |port, len| {
            let counters = &counters[port.unwrap_or(first_port).index()];
            counters.received.add(1);
            counters.received_bytes.add(len);
        });
        if !unknown.is_empty() {
            self.refuse(first_port, &mut unknown, Reason::UnknownVlan);
        }
        if self.shared.shut.has_any() {
            self.refuse_shut_vlans(burst, &mut ports);
        }
        if self.has_only_upkeep {
            self.note_traffic(burst);
        }
        let intake = Intake { ports: Some(&ports), ..Intake::new(first_port, self.now) };
        self.forward(intake, burst, probe, guard);
    }
}
