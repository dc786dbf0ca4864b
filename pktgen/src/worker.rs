//! One core's part of a trial: it sends its share of the frames, and judges what reaches its queues.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::*},
    time::Instant,
};

use dpdk::{Burst, Pool};

use crate::{
    check::{Arrival, Checker},
    datagram, discovery,
    ledger::Ledger,
    ports::End,
    scene::Scene,
    stamp::{Stamp, TrialId},
    traffic::Traffic,
};

/// Sent at once. Half of what is received at once, so that a backlog shrinks.
const SEND_BURST: usize = dpdk::BURST / 2;

/// When each frame is due, in nanoseconds since the trial began.
#[derive(Clone, Copy)]
pub struct Schedule {
    /// `None` sends as fast as the port takes frames.
    pub period: Option<f64>,
    pub frames: u64,
    pub end: u64,
}

impl Schedule {
    /// A frame that leaves late keeps its time, so a stall counts against every frame that it held
    /// up, and not only against the one in flight.
    #[inline]
    fn due(&self, number: u64, now: u64) -> Option<u64> {
        let due = self.period.map_or(now, |period| (number as f64 * period) as u64);
        (number < self.frames && due <= now).then_some(due)
    }
}

/// What a worker shows of itself while it runs.
#[derive(Default)]
pub struct Gauge {
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// When it stopped sending, or zero.
    pub finished: AtomicU64,
}

pub struct Worker<'a> {
    pub scene: &'a Scene,
    pub traffic: &'a Traffic<'a>,
    pub trial: TrialId,
    pub schedule: Schedule,
    pub pool: Pool,
    /// The number of its next frame, and the step to the one after.
    pub next: u64,
    pub stride: u64,
    pub ledger: Ledger,
}

impl Worker<'_> {
    pub fn run(
        mut self,
        ends: &mut [End],
        start: Instant,
        gauge: &Gauge,
        stop: &AtomicBool,
    ) -> Ledger {
        let clock = || start.elapsed().as_nanos() as u64;
        let (mut waiting, mut arrived) = (Burst::default(), Burst::default());
        let mut sending = true;
        while !stop.load(Relaxed) {
            if sending {
                let now = clock();
                self.make_frames(&mut waiting, now);
                ends[0].tx.send(&mut waiting);
                let done = self.next >= self.schedule.frames && waiting.is_empty();
                if done || now >= self.schedule.end {
                    sending = false;
                    self.take_back(&mut waiting);
                }
                gauge.sent.store(self.ledger.counts.sent, Relaxed);
                if !sending {
                    gauge.finished.store(clock().max(1), Release);
                }
            }
            for end in ends.iter_mut() {
                if end.rx.as_mut().is_some_and(|rx| rx.receive(&mut arrived) != 0) {
                    self.take_in(end, &mut arrived, clock());
                    gauge.received.store(self.ledger.counts.received, Relaxed);
                }
            }
        }
        self.take_back(&mut waiting);
        self.ledger
    }

    fn make_frames(&mut self, waiting: &mut Burst, now: u64) {
        while waiting.len() < SEND_BURST {
            let number = self.next;
            let Some(due) = self.schedule.due(number, now) else { break };
            let refused = self.traffic.is_refused(number);
            let template = self.traffic.template(number);
            let Some(mut mbuf) = self.pool.copy(&template.frame) else { break };
            let stamp = Stamp { number, due, trial: self.trial, refused };
            self.traffic.finish(template, mbuf.data_mut(), stamp);
            let Ok(()) = waiting.push(mbuf) else { break };
            *self.sent_count(refused) += 1;
            self.next += self.stride;
        }
    }

    /// Frames that the port never took were not sent, and so are not lost.
    fn take_back(&mut self, waiting: &mut Burst) {
        for _ in waiting.drain() {
            self.next -= self.stride;
            *self.sent_count(self.traffic.is_refused(self.next)) -= 1;
        }
    }

    fn sent_count(&mut self, refused: bool) -> &mut u64 {
        if refused { &mut self.ledger.counts.refused } else { &mut self.ledger.counts.sent }
    }

    fn take_in(&mut self, end: &mut End, arrived: &mut Burst, now: u64) {
        let Self { scene, traffic, trial, .. } = *self;
        let End { mac, has_clients, has_servers, .. } = *end;
        let checker = Checker { scene, traffic, trial, mac, has_clients, has_servers };
        let mut replies = Burst::default();
        for mbuf in arrived.iter_mut() {
            let counts = &mut self.ledger.counts;
            let mut reply = None;
            match checker.judge(mbuf.data(), self.next) {
                Arrival::Probe(_) if scene.echo => {
                    reply = datagram::answer(mbuf.data_mut(), mac, scene)
                        .and_then(|()| self.pool.copy(mbuf.data()));
                    counts.missed += u64::from(reply.is_none());
                }
                Arrival::Probe(stamp) | Arrival::Answer(stamp) => self.ledger.arrived(stamp, now),
                Arrival::Replayed => counts.received += 1,
                Arrival::Leaked => counts.leaked += 1,
                Arrival::Wrong(fault) => *counts.wrong.entry(fault).or_default() += 1,
                Arrival::Late => counts.late += 1,
                Arrival::Other => {
                    counts.other += 1;
                    reply = discovery::reply(scene, end, mbuf.data())
                        .and_then(|frame| self.pool.copy(&frame));
                }
            }
            // There is room for as many replies as arrivals.
            let _ = reply.map(|reply| replies.push(reply));
        }
        arrived.clear();
        end.tx.send(&mut replies);
        self.ledger.counts.missed += replies.len() as u64;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn frames_held_up_by_a_stall_keep_the_times_at_which_they_were_due() {
        let schedule = Schedule { period: Some(1000.0), frames: 100, end: u64::MAX };
        let due: Vec<_> = (0..).map_while(|number| schedule.due(number, 3500)).collect();
        assert_eq!(due, [0, 1000, 2000, 3000]);
        assert_eq!((0..).map_while(|number| schedule.due(number, u64::MAX)).count(), 100);
    }
}
