//! How a worker runs a batch through the packet path, and carries out the verdicts.

use dpdk::Burst;
use forward::{Guard, HEADROOM, Reason, Verdict, Verdicts, WINDOW};

use super::{Probe, Worker, hold::Wait, intake::Intake, vlan};
use crate::handoff::{Handoff, HandoffKind};

impl Worker {
    /// Forwards the frames of `burst`, and leaves it empty.
    #[inline(always)]
    pub(super) fn forward(
        &mut self,
        intake: Intake,
        burst: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        match self.output.capture.is_on() {
            false => self.forward_batch(intake, burst, probe, guard),
            true => self.forward_watched(intake, burst, probe, guard),
        }
    }

    #[inline(never)]
    pub(super) fn forward_batch(
        &mut self,
        intake: Intake,
        burst: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        self.dispatch(intake, burst, probe, guard, |_| {});
        self.output.flush(probe);
    }

    /// Runs the packet path on a batch, and carries out the verdict on each frame.
    #[inline(always)]
    pub(super) fn dispatch(
        &mut self,
        intake: Intake,
        burst: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
        inspect: impl FnOnce(&Verdicts),
    ) {
        let output = &mut self.output;
        let frames = self.frames.empty();
        let mut bytes = 0;
        frames.fill(burst.iter_mut().map(|mbuf| {
            bytes += mbuf.len();
            (mbuf.len(), mbuf.with_room(HEADROOM, WINDOW))
        }));
        if intake.are_uncounted {
            self.shared.port_counters[self.id][intake.arrival.port.index()]
                .received_bytes
                .add(bytes);
        }
        if let Some(ports) = intake.ports {
            frames.set_ports(ports.iter().copied());
        }
        let emit = &mut |port, frame: &[u8]| output.make(port, frame);
        let verdicts = self.forwarder.run(intake.arrival, frames, guard, emit);
        inspect(verdicts);
        // Reframing cannot fail, because each frame stays within the buffer that the packet path
        // was given.
        let mbufs = &mut **burst;
        verdicts.for_each_resized(|lane, shift, len| {
            bytes = bytes + len - mbufs[lane].len();
            mbufs[lane].reframe(shift, len);
        });
        match verdicts.unanimous() {
            Some(Verdict::Send(port)) => return output.send_counted(port, burst, bytes, probe),
            Some(_) => return burst.clear(),
            None if verdicts.are_all_sent() => {
                return burst.split(verdicts.ports(), |port, part, bytes| {
                    output.send_counted(port, part, bytes, probe)
                });
            }
            None => {}
        }
        let mut dropped = Burst::default();
        for (lane, mut mbuf) in burst.drain().enumerate() {
            let port = intake.port(lane);
            match verdicts.get(lane) {
                Verdict::Send(port) => output.queue(port, mbuf, probe),
                Verdict::Kernel => output.punt(port, mbuf),
                Verdict::HandOff(owner) => {
                    if verdicts.is_tagged(lane) {
                        vlan::strip(&mut mbuf);
                    }
                    output.post(owner, Handoff { kind: HandoffKind::Forward, port, mbuf })
                }
                Verdict::Hold(number) => {
                    let awaits_proof = verdicts.awaits_proof(lane);
                    let wait = if awaits_proof { Wait::Proof(number) } else { Wait::Mac(number) };
                    output.wakes_control |= awaits_proof && !intake.arrival.is_held;
                    if self.hold.has_room_for(wait, port) {
                        self.shared.thread_counters[self.id].of(output.origin).held.add(1);
                        self.hold.push(wait, port, intake.since, mbuf);
                    } else {
                        output.count_drops(Reason::HoldFull, 1);
                    }
                }
                Verdict::Drop => drop(dropped.push(mbuf)),
            }
        }
    }
}
