//! Where a worker's frames go: to a port, to another worker, or to Linux.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use api::watch::Direction;
use dpdk::{BURST, Burst, Mbuf, TxQueue};
use forward::{PortId, Reason};

use super::{Errand, INBOX, Parcel, Probe, hold, vlan};
use crate::{
    counters::Origin,
    hello,
    shared::{FROM_WORKERS, Shared},
    watch::Lookout,
};

/// The most frames that the router makes for one batch: 9,000 bytes in fragments of 576, and no more.
pub const MADE: usize = 16 * BURST;
/// A full TX ring is offered the frames this many times. Waiting longer would hold up the other ports.
const TX_ATTEMPTS: usize = 4;

pub struct Output {
    id: usize,
    shared: Arc<Shared>,
    /// By device.
    queues: Vec<Option<TxQueue>>,
    /// That of all frames in hand, but for `made`. Change it only when none is pending.
    pub origin: Origin,
    /// By port.
    pending: Vec<Burst>,
    /// A bit for each port that has frames pending.
    waiting: u64,
    /// These follow the batch that caused them, so that a first fragment leaves first.
    made: VecDeque<(PortId, Mbuf)>,
    /// Parcels for workers whose inboxes were full.
    backlog: VecDeque<(usize, Parcel)>,
    kernel_has_mail: bool,
    pub lookout: Lookout,
    /// The latest frames to be lost here: why, and how many.
    pub loss: Option<(Reason, usize)>,
}

impl Output {
    pub fn new(id: usize, shared: Arc<Shared>, queues: Vec<Option<TxQueue>>) -> Self {
        // No worker receives while it has a backlog, so all the parcels that can exist fit.
        let parcels = shared.inboxes.len() * (2 * INBOX + hold::ROOM + MADE + BURST);
        Self {
            id,
            pending: shared.ports.iter().map(|_| Burst::default()).collect(),
            shared,
            queues,
            waiting: 0,
            made: VecDeque::with_capacity(MADE),
            backlog: VecDeque::with_capacity(parcels),
            origin: Origin::Received,
            kernel_has_mail: false,
            lookout: Lookout::new(id),
            loss: None,
        }
    }

    pub fn lose(&mut self, reason: Reason, frames: usize) {
        self.loss = Some((reason, frames));
        self.shared.lose(self.id, self.origin, reason, frames);
    }

    pub fn make(&mut self, port: PortId, frame: &[u8]) {
        self.shared.counters[self.id][port.index()].made.add(1);
        match self.shared.ports[port.index()].pool.copy(frame).filter(|_| self.made.len() < MADE) {
            Some(mbuf) => self.made.push_back((port, mbuf)),
            None => self.shared.lose(self.id, Origin::Own, Reason::NoMbuf, 1),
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
        let mut burst = mem::take(&mut self.pending[port.index()]);
        self.send_all(port, &mut burst, probe);
    }

    /// Empties `burst`.
    #[inline]
    pub fn send_all(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe) {
        match self.lookout.is_on() {
            false => self.transmit(port, burst, probe),
            true => self.send_watched(port, burst, probe),
        }
    }

    #[cold]
    fn send_watched(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe) {
        let device = &self.shared.ports[port.index()].device;
        if device.as_ref().is_some_and(|&(device, _)| self.queues[device].is_none()) {
            // The worker that has the queue shows them.
            return self.transmit(port, burst, probe);
        }
        let spot = |mbuf: &Mbuf| self.lookout.spot(port, Direction::Out, mbuf.data());
        let sightings: Vec<_> = burst.iter().map(spot).collect();
        self.loss = None;
        self.transmit(port, burst, probe);
        let (reason, lost) = self.loss.unzip();
        let sent = sightings.len() - lost.unwrap_or(0);
        for (at, sighting) in sightings.into_iter().enumerate() {
            if let Some(mut sighting) = sighting {
                sighting.dropped = reason.filter(|_| at >= sent);
                self.lookout.show(sighting);
            }
        }
    }

    #[inline(always)]
    fn transmit(&mut self, port: PortId, burst: &mut Burst, probe: &mut impl Probe) {
        let wiring = &self.shared.ports[port.index()];
        let Some((device, _)) = wiring.device else {
            return burst.drain().for_each(|mbuf| self.give_to_kernel(port, mbuf));
        };
        let Some(queue) = &mut self.queues[device] else {
            let (sender, errand) = (self.shared.sender(port), Errand::Pass(self.origin));
            return burst.drain().for_each(|mbuf| self.post(sender, Parcel { errand, port, mbuf }));
        };
        // They would wait in the device's ring, and come out when their HIPs may be another's.
        if !wiring.is_up.load(Relaxed) {
            self.lose(Reason::LinkDown, burst.len());
            return burst.clear();
        }
        if let Some(id) = wiring.vlan {
            burst.iter_mut().for_each(|mbuf| vlan::insert(mbuf, id));
        }
        let offered = burst.len();
        for _ in 0..TX_ATTEMPTS {
            probe.send(port, queue, burst);
            if burst.is_empty() {
                break;
            }
        }
        let sent = offered - burst.len();
        self.shared.counters[self.id][port.index()].sent.add(sent);
        self.shared.books[self.id].of(self.origin).sent.add(sent);
        if !burst.is_empty() {
            self.shared.counters[self.id][port.index()].refused.add(burst.len());
            self.lose(Reason::TxFull, burst.len());
            burst.clear();
        }
    }

    pub fn post(&mut self, worker: usize, parcel: Parcel) {
        self.shared.books[self.id].handed_off.add(1);
        let refused = if self.backlog.is_empty() {
            self.shared.inboxes[worker][FROM_WORKERS].push(parcel).err()
        } else {
            Some(parcel)
        };
        self.backlog.extend(refused.map(|parcel| (worker, parcel)));
    }

    /// False if some parcel must wait on.
    #[inline]
    pub fn clear_backlog(&mut self) -> bool {
        while let Some((worker, parcel)) = self.backlog.pop_front() {
            if let Err(parcel) = self.shared.inboxes[worker][FROM_WORKERS].push(parcel) {
                self.backlog.push_front((worker, parcel));
                return false;
            }
        }
        true
    }

    pub fn give_to_kernel(&mut self, port: PortId, mbuf: Mbuf) {
        let wiring = &self.shared.ports[port.index()];
        let (is_wanted, otherwise) = match hello::is_hello(mbuf.data()) {
            true => {
                (wiring.has_key.load(Relaxed) || hello::is_notice(mbuf.data()), Reason::BadHello)
            }
            false => (wiring.has_tap, Reason::NoTap),
        };
        if !is_wanted {
            self.lose(otherwise, 1);
        } else if wiring.to_kernel.push((self.origin, mbuf)).is_err() {
            self.lose(Reason::TapFull, 1);
        } else {
            self.shared.counters[self.id][port.index()].to_kernel.add(1);
            self.kernel_has_mail = true;
        }
    }

    /// This is a system call, so it waits until the worker has nothing else to do.
    pub fn ring_doorbell(&mut self) {
        if mem::take(&mut self.kernel_has_mail) {
            // It fails only when it has been rung 2^64 times.
            let _ = self.shared.doorbell.write(1);
        }
    }
}
