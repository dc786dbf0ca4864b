//! Where a worker's frames go: to a port, to another worker, or to Linux.

use std::{
    collections::VecDeque,
    mem,
    sync::{Arc, atomic::Ordering::Relaxed},
};

use dpdk::{BURST, Burst, Mbuf, TxQueue};
use forward::{Forwarder, PortId, Reason};

use super::{Errand, INBOX, Parcel, Probe, hold, vlan};
use crate::{
    hello,
    shared::{FROM_WORKERS, Shared},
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
    /// By port.
    pending: Vec<Burst>,
    /// A bit for each port that has frames pending.
    waiting: u64,
    /// These follow the batch that caused them, so that a first fragment leaves first.
    made: VecDeque<(PortId, Mbuf)>,
    /// Parcels for workers whose inboxes were full.
    backlog: VecDeque<(usize, Parcel)>,
    lost: [u64; Reason::ALL.len()],
    has_lost: bool,
    kernel_has_mail: bool,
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
            lost: [0; _],
            has_lost: false,
            kernel_has_mail: false,
        }
    }

    pub fn lose(&mut self, reason: Reason, frames: usize) {
        self.lost[reason as usize] += frames as u64;
        self.has_lost = true;
    }

    pub fn make(&mut self, port: PortId, frame: &[u8]) {
        match self.shared.ports[port.index()].pool.copy(frame).filter(|_| self.made.len() < MADE) {
            Some(mbuf) => {
                self.shared.counters[self.id][port.index()].made.add(1);
                self.made.push_back((port, mbuf));
            }
            None => self.lose(Reason::NoMbuf, 1),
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

    /// Sends all that is queued, and counts what was lost.
    #[inline]
    pub fn flush(&mut self, probe: &mut impl Probe, forwarder: &mut Forwarder) {
        while let Some((port, mbuf)) = self.made.pop_front() {
            self.queue(port, mbuf, probe);
        }
        while self.waiting != 0 {
            self.send_pending(PortId(self.waiting.trailing_zeros() as u8), probe);
            self.waiting &= self.waiting - 1;
        }
        if mem::take(&mut self.has_lost) {
            for (&reason, frames) in Reason::ALL.iter().zip(&mut self.lost) {
                forwarder.count(reason, mem::take(frames));
            }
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
        let wiring = &self.shared.ports[port.index()];
        let Some((device, _)) = wiring.device else {
            return burst.drain().for_each(|mbuf| self.give_to_kernel(port, mbuf));
        };
        let Some(queue) = &mut self.queues[device] else {
            let sender = self.shared.sender(port);
            return burst
                .drain()
                .for_each(|mbuf| self.post(sender, Parcel { errand: Errand::Send, port, mbuf }));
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
        self.shared.counters[self.id][port.index()].sent.add(offered - burst.len());
        if !burst.is_empty() {
            self.lose(Reason::TxFull, burst.len());
            burst.clear();
        }
    }

    pub fn post(&mut self, worker: usize, parcel: Parcel) {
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
        let is_wanted = if hello::is_hello(mbuf.data()) { wiring.has_key } else { wiring.has_tap };
        if !is_wanted {
            self.lose(
                if hello::is_hello(mbuf.data()) { Reason::BadHello } else { Reason::NoTap },
                1,
            );
        } else if wiring.to_kernel.push(mbuf).is_err() {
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
