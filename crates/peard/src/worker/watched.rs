//! How a worker forwards while a capture or trace is on.

use api::watch::Direction;
use dpdk::{Burst, Mbuf};
use forward::{Guard, PortId, Reason, Verdict};

use super::{Probe, Worker, intake::Intake};
use crate::watch::CapturedFrame;

impl Worker {
    /// Forwards each frame that a watcher wants in a batch of its own, so that its outcome is known
    /// exactly. All frames keep their order.
    #[cold]
    pub(super) fn forward_watched(
        &mut self,
        intake: Intake,
        burst: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        let mut batch = Burst::default();
        let mut of_batch = Intake { ports: None, ..intake };
        for (lane, mbuf) in burst.drain().enumerate() {
            let port = intake.port(lane);
            let copy = self.output.capture.copy_if_wanted(port, Direction::In, mbuf.data());
            if (copy.is_some() || port != of_batch.arrival.port) && !batch.is_empty() {
                self.forward_batch(of_batch, &mut batch, probe, guard);
            }
            of_batch.arrival.port = port;
            drop(batch.push(mbuf));
            if let Some(copy) = copy {
                self.forward_alone(copy, of_batch, &mut batch, probe, guard);
            }
        }
        if !batch.is_empty() {
            self.forward_batch(of_batch, &mut batch, probe, guard);
        }
    }

    fn forward_alone(
        &mut self,
        mut copy: CapturedFrame,
        intake: Intake,
        alone: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        self.output.capture.defer();
        self.output.loss = None;
        self.dispatch(intake, alone, probe, guard, |verdicts| {
            (copy.verdict, copy.dropped) = (Some(verdicts.get(0)), verdicts.reason(0));
        });
        copy.trace = Some(self.forwarder.trace());
        copy.dropped = copy.dropped.or(self.output.loss.map(|(reason, _)| reason));
        self.output.flush(probe);
        // A frame that is handed off or held goes through the packet path again, and is captured
        // then.
        let runs_again = matches!(copy.verdict, Some(Verdict::HandOff(_) | Verdict::Hold(_)));
        let is_finished = !runs_again || copy.dropped.is_some();
        self.output.capture.show_with_deferred(is_finished.then_some(copy));
    }

    /// Captures frames that are dropped before they reach the packet path.
    #[cold]
    pub(super) fn show_refused(&mut self, port: PortId, frames: &[Mbuf], reason: Reason) {
        let capture = &mut self.output.capture;
        for mbuf in frames {
            if let Some(mut copy) = capture.copy_if_wanted(port, Direction::In, mbuf.data()) {
                copy.dropped = Some(reason);
                capture.show(copy);
            }
        }
    }
}
