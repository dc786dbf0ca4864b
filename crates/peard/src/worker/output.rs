//! Where a worker's frames go: to a port, to another worker, to Linux, or to the control plane.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use api::watch::Direction;
use dpdk::{BURST, Burst, Mbuf, TxQueue};
use forward::{PortId, Reason};
use wire::{control::Layout, ethernet, proof, view};

use super::{hold, probe::Probe, vlan};
use crate::{
    counters::Origin,
    handoff::{Handoff, HandoffKind, INBOX},
    shared::Shared,
    watch::CaptureFilter,
};

/// The router may generate this many frames for one batch. That is enough to split each 9,000-byte
/// datagram into fragments of 576 bytes.
pub const MADE: usize = 16 * BURST;
/// A full TX ring is offered the frames this many times. Waiting longer would hold up the other ports.
const TX_ATTEMPTS: usize = 4;

pub struct Output {
    id: usize,
    shared: Arc<Shared>,
    /// The TX queues, indexed by device.
    queues: Vec<Option<TxQueue>>,
    /// The origin of all frames being handled, except those in `made`. Change it only when no frame
    /// is pending.
    pub origin: Origin,
    /// The frames that wait to be sent, indexed by port.
    pending: Vec<Burst>,
    /// This has one bit for each port, which is set while the port has pending frames.
    waiting: u64,
    /// Frames that the router has generated. They are sent after the batch that caused them, so
    /// that a first fragment leaves first.
    made: VecDeque<(PortId, Mbuf)>,
    /// Handoffs for workers whose inboxes were full.
    backlog: VecDeque<(usize, Handoff)>,
    /// These two record whether a frame has been queued for the TAP thread (the pump) or the
    /// control thread since their doorbells were last rung.
    wakes_pump: bool,
    pub wakes_control: bool,
    pub capture: CaptureFilter,
    /// The reason for the latest drop here, and the number of frames that it hit.
    pub loss: Option<(Reason, usize)>,
}

impl Output {
    pub fn new(id: usize, shared: Arc<Shared>, queues: Vec<Option<TxQueue>>) -> Self {
        // No worker starts to receive while it has a backlog, so all the handoffs that can exist fit.
        let handoffs = shared.inboxes.len() * (2 * INBOX + hold::ROOM + 2 * (MADE + BURST));
        Self {
            id,
            pending: shared.ports.iter().map(|_| Burst::default()).collect(),
            shared,
            queues,
            waiting: 0,
            made: VecDeque::with_capacity(MADE),
            backlog: VecDeque::with_capacity(handoffs),
            origin: Origin::Received,
            wakes_pump: false,
            wakes_control: false,
            capture: CaptureFilter::new(id),
            loss: None,
        }
    }

    pub fn count_drops(&mut self, reason: Reason, frames: usize) {
        self.loss = Some((reason, frames));
        self.shared.count_drops(self.id, self.origin, reason, frames);
    }

    pub fn make(&mut self, port: PortId, frame: &[u8]) {
        self.shared.port_counters[self.id][port.index()].made.add(1);
        match self.shared.ports[port.index()].pool.copy(frame).filter(|_| self.made.len() < MADE) {
            Some(mbuf) => self.made.push_back((port, mbuf)),
            None => self.shared.count_drops(self.id, Origin::Own, Reason::NoMbuf, 1),
        }
    }

    #[inline(always)]
    pub fn queue(&mut self, port: PortId, mbuf: Mbuf, probe: &mut impl Probe) {
        self.waiting |= 1 << port.0;
        if let Err(mbuf) = self.pending[port.index()].push(mbuf) {
            self.send_pending(port, probe);
            drop(self.pending[port.index()].push(mbuf));
        }
    }

    /// Sends all that is queued.
    #[inline]
    pub fn flush(&mut self, probe: &mut impl Probe) {
        self.send_waiting(probe);
        if !self.made.is_empty() {
            self.send_made(probe);
        }
    }

    #[inline(never)]
    fn send_made(&mut self, probe: &mut impl Probe) {
        let origin = mem::replace(&mut self.origin, Origin::Own);
        while let Some((port, mbuf)) = self.made.pop_front() {
            self.queue(port, mbuf, probe);
        }
        self.send_waiting(probe);
        self.origin = origin;
    }

    #[inline]
    fn send_waiting(&mut self, probe: &mut impl Probe) {
        while self.waiting != 0 {
            self.send_pending(PortId(self.waiting.trailing_zeros() as u8), probe);
            self.waiting &= self.waiting - 1;
        }
    }

    #[inline(never)]
    fn send_pending(&mut self, port: PortId, probe: &mut impl Probe) {
        let mut pending = mem::take(&mut self.pending);
        self.send_all(port, &mut pending[port.index()], probe);
        self.pending = pending;
    }

    /// Sends the frames of `burst` on a port, and leaves it empty.
    #[inline]
    pub fn send_all(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe) {
        self.send_counted(port, burst, burst.bytes(), probe);
    }

    /// The same, for a caller that knows the sum of their lengths.
    #[inline(always)]
    pub fn send_counted(
        &mut self,
        port: PortId,
        burst: &mut Burst,
        bytes: usize,
        probe: &mut impl Probe,
    ) {
        match self.capture.is_on() {
            false => self.transmit(port, burst, bytes, probe),
            true => self.send_watched(port, burst, probe),
        }
    }

    #[cold]
    fn send_watched(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe) {
        let device = &self.shared.ports[port.index()].device;
        if device.as_ref().is_some_and(|&(device, _)| self.queues[device].is_none()) {
            // These frames are handed to the worker that has the TX queue, and it captures them.
            return self.transmit(port, burst, burst.bytes(), probe);
        }
        let copy = |mbuf: &Mbuf| self.capture.copy_if_wanted(port, Direction::Out, mbuf.data());
        let copies: Vec<_> = burst.iter().map(copy).collect();
        self.loss = None;
        self.transmit(port, burst, burst.bytes(), probe);
        let (reason, lost) = self.loss.unzip();
        let sent = copies.len() - lost.unwrap_or(0);
        for (at, copy) in copies.into_iter().enumerate() {
            if let Some(mut copy) = copy {
                copy.dropped = reason.filter(|_| at >= sent);
                self.capture.show(copy);
            }
        }
    }

    #[inline(always)]
    fn transmit(
        &mut self,
        port: PortId,
        burst: &mut Burst,
        mut bytes: usize,
        probe: &mut impl Probe,
    ) {
        let port_state = &self.shared.ports[port.index()];
        let Some((device, _)) = port_state.device else {
            return burst.drain().for_each(|mbuf| self.punt(port, mbuf));
        };
        let Some(queue) = &mut self.queues[device] else {
            let (sender, kind) = (self.shared.sender(port), HandoffKind::Pass(self.origin));
            return burst.drain().for_each(|mbuf| self.post(sender, Handoff { kind, port, mbuf }));
        };
        // While the link is down, frames would wait in the device's ring. By the time that they
        // left, their HIPs might have been reassigned.
        if !port_state.is_up.load(Relaxed) || self.shared.shut.has(port) {
            self.count_drops(Reason::LinkDown, burst.len());
            return burst.clear();
        }
        if let Some(id) = port_state.vlan {
            burst.iter_mut().for_each(|mbuf| vlan::insert(mbuf, id));
            bytes = burst.bytes();
        }
        let offered = burst.len();
        for _ in 0..TX_ATTEMPTS {
            probe.send(port, queue, burst);
            if burst.is_empty() {
                break;
            }
        }
        let sent = offered - burst.len();
        let counters = &self.shared.port_counters[self.id][port.index()];
        counters.sent.add(sent);
        counters.sent_bytes.add(bytes - burst.bytes());
        self.shared.thread_counters[self.id].of(self.origin).sent.add(sent);
        if !burst.is_empty() {
            counters.refused.add(burst.len());
            self.count_drops(Reason::TxFull, burst.len());
            burst.clear();
        }
    }

    pub fn post(&mut self, worker: usize, handoff: Handoff) {
        self.shared.thread_counters[self.id].handed_off.add(1);
        let refused = if self.backlog.is_empty() {
            self.shared.inboxes[worker].from_workers.push(handoff).err()
        } else {
            Some(handoff)
        };
        self.backlog.extend(refused.map(|handoff| (worker, handoff)));
    }

    /// Retries the handoffs in the backlog. Returns false if one of them still finds its inbox
    /// full.
    #[inline]
    pub fn clear_backlog(&mut self) -> bool {
        while let Some((worker, handoff)) = self.backlog.pop_front() {
            if let Err(handoff) = self.shared.inboxes[worker].from_workers.push(handoff) {
                self.backlog.push_front((worker, handoff));
                return false;
            }
        }
        true
    }

    /// Gives a frame that came in on `port` to Linux, or to the control plane.
    pub fn punt(&mut self, port: PortId, mbuf: Mbuf) {
        let state = &self.shared.ports[port.index()];
        let layout = Layout::of(mbuf.data());
        let is_from_neighbor = || {
            view::<ethernet::Header>(mbuf.data())
                .is_some_and(|(link, _)| self.shared.router.is_neighbor(port, link.source))
        };
        let is_about_proof =
            self.shared.router.faces_routers(port) && proof::is_in_frame(mbuf.data());
        // The control thread looks at its queues often enough for these.
        let can_wait = is_about_proof && proof::is_keep_alive(mbuf.data());
        let queue = match layout {
            None if is_about_proof => &state.control_proofs,
            None if state.has_tap => &state.to_kernel,
            None => return self.count_drops(Reason::NoTap, 1),
            Some(Layout::Hello | Layout::Unicast) if !state.has_key.load(Relaxed) => {
                return self.count_drops(Reason::BadHello, 1);
            }
            Some(Layout::Hello | Layout::Notice) if is_from_neighbor() => &state.control_urgent,
            Some(_) => &state.control_other,
        };
        if queue.push((self.origin, mbuf)).is_err() {
            return self.count_drops(Reason::TapFull, 1);
        }
        self.shared.port_counters[self.id][port.index()].to_kernel.add(1);
        let is_for_control = layout.is_some() || is_about_proof;
        self.wakes_pump |= !is_for_control;
        self.wakes_control |= is_for_control && !can_wait;
    }

    /// Ringing is a system call, so it waits until the worker has nothing else to do.
    pub fn ring_doorbells(&mut self) {
        if mem::take(&mut self.wakes_pump) {
            self.shared.pump_doorbell.ring();
        }
        if mem::take(&mut self.wakes_control) {
            self.shared.control_doorbell.ring();
        }
    }
}
