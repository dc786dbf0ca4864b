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
        let [mut first, mut second] = [Burst::default(), Burst::default()];
        probe.receive(port, queue, &mut first);
        if first.is_empty() {
            return false;
        }
        // Under load, each of two bursts comes from memory while the worker is busy with the other.
        if first.is_full() {
            first.prefetch();
            probe.receive(port, queue, &mut second);
            second.prefetch();
        }
        for burst in [&mut first, &mut second].into_iter().filter(|burst| !burst.is_empty()) {
            match is_trunk {
                false => self.take_in(port, burst, probe, guard),
                true => self.take_in_vlans(receiver, burst, probe, guard),
            }
        }
        true
    }

    #[inline]
    fn take_in(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe, guard: &Guard) {
        self.shared.port_counters[self.id][port.index()].received.add(burst.len());
        if self.has_only_upkeep {
            self.note_traffic(burst);
        }
        self.forward(Intake::new(port, self.now), burst, probe, guard);
    }

    #[inline(never)]
    pub(super) fn note_traffic(&mut self, burst: &Burst) {
        self.has_only_upkeep = self.has_only_upkeep
            && burst
                .iter()
                .all(|mbuf| Layout::of(mbuf.data()).is_some() || proof::is_in_frame(mbuf.data()));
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
        trunk.strip_tags(burst, &mut ports, &mut unknown);
        let counters = &self.shared.port_counters[self.id];
        ports[..burst.len()].iter().for_each(|port| counters[port.index()].received.add(1));
        if !unknown.is_empty() {
            counters[first_port.index()].received.add(unknown.len());
            self.output.count_drops(Reason::UnknownVlan, unknown.len());
            self.show_refused(first_port, &unknown, Reason::UnknownVlan);
        }
        if self.has_only_upkeep {
            self.note_traffic(burst);
        }
        let intake = Intake { ports: Some(&ports), ..Intake::new(first_port, self.now) };
        self.forward(intake, burst, probe, guard);
    }
}
