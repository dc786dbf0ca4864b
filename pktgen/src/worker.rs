//! One core's part of a trial: it sends its share of the frames, and checks what reaches its
//! queues.

use std::{
    sync::atomic::{AtomicBool, AtomicU64, Ordering::*},
    time::Instant,
};

use dpdk::{Burst, Pool};

use crate::{
    check::{Arrival, Checker},
    datagram, discovery, icmp,
    neighbor::Mailbox,
    ports::PortQueues,
    profile::Profile,
    signature::{Signature, TrialId},
    stats::Stats,
    traffic::Traffic,
};

/// A worker sends half as many frames at once as it can receive, so that a backlog shrinks.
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
    /// Returns when a frame was due, or `None` if it is not due yet. A frame that leaves late keeps
    /// that time, so a stall counts against every frame that it held up.
    #[inline]
    fn due(&self, number: u64, now: u64) -> Option<u64> {
        let due = self.period.map_or(now, |period| (number as f64 * period) as u64);
        (number < self.frames && due <= now).then_some(due)
    }
}

/// The counters that a worker publishes while it runs.
#[derive(Default)]
pub struct LiveCounters {
    pub sent: AtomicU64,
    pub received: AtomicU64,
    /// This is the time at which the worker stopped sending, or zero while it still sends.
    pub finished: AtomicU64,
}

pub struct Worker<'a> {
    pub profile: &'a Profile,
    pub traffic: &'a Traffic<'a>,
    pub trial: TrialId,
    pub schedule: Schedule,
    pub pool: Pool,
    pub mailbox: &'a Mailbox,
    /// This is the number of the next frame to send.
    pub next: u64,
    /// Workers take the frame numbers in turn, so each steps by the number of workers.
    pub stride: u64,
    pub stats: Stats,
}

impl Worker<'_> {
    pub fn run(
        mut self,
        queues: &mut [PortQueues],
        start: Instant,
        live: &LiveCounters,
        stop: &AtomicBool,
    ) -> Stats {
        let clock = || start.elapsed().as_nanos() as u64;
        let mut waiting = Burst::default();
        let mut arrived = Burst::default();
        let mut control: Vec<_> = queues.iter().map(|_| Burst::default()).collect();
        let mut sending = true;
        while !stop.load(Relaxed) {
            if sending {
                let now = clock();
                self.make_frames(&mut waiting, now);
                queues[0].tx.send(&mut waiting);
                let done = self.next >= self.schedule.frames && waiting.is_empty();
                if done || now >= self.schedule.end {
                    sending = false;
                    self.discard_unsent(&mut waiting);
                }
                live.sent.store(self.stats.counts.sent, Relaxed);
                if !sending {
                    live.finished.store(clock().max(1), Release);
                }
            }
            for (index, (port, control)) in queues.iter_mut().zip(&mut control).enumerate() {
                if port.rx.as_mut().is_some_and(|rx| rx.receive(&mut arrived) != 0) {
                    self.handle_arrivals(index, port, &mut arrived, clock());
                    live.received.store(self.stats.counts.received, Relaxed);
                }
                if !control.is_empty() || self.mailbox.has_departures(index) {
                    self.send_control(index, port, control);
                }
            }
        }
        self.discard_unsent(&mut waiting);
        self.stats
    }

    /// Sends the responder's frames. Those that the port does not take stay in `waiting`.
    #[cold]
    fn send_control(&self, index: usize, port: &mut PortQueues, waiting: &mut Burst) {
        while waiting.len() < SEND_BURST
            && let Some(frame) = self.mailbox.pop_departure(index)
            && let Some(mbuf) = self.pool.copy(&frame)
        {
            let _ = waiting.push(mbuf);
        }
        port.tx.send(waiting);
    }

    fn make_frames(&mut self, waiting: &mut Burst, now: u64) {
        while waiting.len() < SEND_BURST {
            let number = self.next;
            let Some(due) = self.schedule.due(number, now) else { break };
            let refused = self.traffic.is_refused(number);
            let template = self.traffic.template(number);
            let Some(mut mbuf) = self.pool.copy(&template.frame) else { break };
            let signature = Signature { number, due, trial: self.trial, refused };
            self.traffic.finish(template, mbuf.data_mut(), signature);
            let Ok(()) = waiting.push(mbuf) else { break };
            *self.sent_count(refused) += 1;
            self.next += self.stride;
        }
    }

    /// Takes the frames that the port never accepted off the counts, so that they do not count as
    /// lost.
    fn discard_unsent(&mut self, waiting: &mut Burst) {
        for _ in waiting.drain() {
            self.next -= self.stride;
            *self.sent_count(self.traffic.is_refused(self.next)) -= 1;
        }
    }

    fn sent_count(&mut self, refused: bool) -> &mut u64 {
        if refused { &mut self.stats.counts.refused } else { &mut self.stats.counts.sent }
    }

    fn handle_arrivals(
        &mut self,
        index: usize,
        port: &mut PortQueues,
        arrived: &mut Burst,
        now: u64,
    ) {
        let Self { profile, traffic, trial, .. } = *self;
        let PortQueues { mac, has_clients, has_servers, .. } = *port;
        let checker = Checker { profile, traffic, trial, mac, has_clients, has_servers };
        let mut replies = Burst::default();
        for mbuf in arrived.iter_mut() {
            let counts = &mut self.stats.counts;
            let mut reply = None;
            match checker.check(mbuf.data(), self.next) {
                Arrival::Probe(_) if profile.echo => {
                    reply = datagram::answer(mbuf.data_mut(), mac, profile)
                        .and_then(|()| self.pool.copy(mbuf.data()));
                    counts.missed += u64::from(reply.is_none());
                }
                Arrival::Probe(signature) | Arrival::Answer(signature) => {
                    self.stats.arrived(signature, now)
                }
                Arrival::Replayed => counts.received += 1,
                Arrival::Leaked => counts.leaked += 1,
                Arrival::Wrong(fault) => *counts.wrong.entry(fault).or_default() += 1,
                Arrival::Late => counts.late += 1,
                Arrival::Control => {
                    counts.control += 1;
                    self.mailbox.push_arrival(index, mbuf.data());
                }
                Arrival::Other => {
                    counts.other += 1;
                    counts.path_mtu = icmp::mtu_in_error(mbuf.data()).or(counts.path_mtu);
                    reply = discovery::reply(profile, port, mbuf.data())
                        .or_else(|| icmp::echo_reply(profile, port, mbuf.data()))
                        .and_then(|frame| self.pool.copy(&frame));
                }
            }
            // The push cannot fail, because there is at most one reply for each arrival.
            let _ = reply.map(|reply| replies.push(reply));
        }
        arrived.clear();
        port.tx.send(&mut replies);
        self.stats.counts.missed += replies.len() as u64;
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
