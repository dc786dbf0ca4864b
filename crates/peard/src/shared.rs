//! What the workers have in common with each other and with the threads around them. None of it has a lock
//! that a worker waits for.

use std::{
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread::Thread,
};

use crossbeam::queue::ArrayQueue;
use dpdk::{Mbuf, Pool, Port};
use forward::{PortId, Reason, Router, settings::Faces};

use crate::{
    clock::Clock,
    counters::{Origin, PortCounters, ThreadCounters},
    doorbell::Doorbell,
    handoff::{Handoff, HandoffKind, Inbox},
    watch::Watchers,
};

/// The TAP thread (the pump) and the control thread count frames as the workers do, and are
/// numbered after them.
pub const OTHER_THREADS: usize = 2;

pub struct Shared {
    pub router: Arc<Router>,
    pub clock: Clock,
    pub ports: Vec<PortState>,
    pub shut: ShutPorts,
    /// There is one for each worker.
    pub inboxes: Vec<Inbox>,
    /// The workers' threads, once they run.
    pub workers: OnceLock<Vec<Thread>>,
    /// These are indexed by thread, and then by port.
    pub port_counters: Vec<Vec<PortCounters>>,
    pub thread_counters: Vec<ThreadCounters>,
    /// There is one for each NUMA node that has a port, and all have one size.
    pub pools: Vec<Pool>,
    pub pool_size: u32,
    pub pump_doorbell: Doorbell,
    pub control_doorbell: Doorbell,
    pub watchers: Watchers,
    /// With this set, idle workers never sleep.
    pub spin: AtomicBool,
    pub stop: AtomicBool,
}

impl Shared {
    /// Counts frames that a thread drops outside the packet path.
    #[cold]
    pub fn count_drops(&self, thread: usize, origin: Origin, reason: Reason, frames: usize) {
        (0..frames).for_each(|_| self.router.count_drop(reason));
        if origin == Origin::Own {
            self.thread_counters[thread].own_drops[reason as usize].add(frames);
        }
    }

    /// Returns the number of the thread that serves the TAPs.
    pub fn pump_thread(&self) -> usize {
        self.inboxes.len()
    }

    pub fn control_thread(&self) -> usize {
        self.inboxes.len() + 1
    }

    /// Returns a worker that has a TX queue for the port.
    pub fn sender(&self, port: PortId) -> usize {
        let device = &self.ports[port.index()].device;
        device.as_ref().map_or(0, |(number, _)| number % self.inboxes.len())
    }

    /// Returns how many frames from Linux and the control plane wait for the worker that serves a port.
    pub fn backlog(&self, port: PortId) -> usize {
        self.inboxes[self.sender(port)].from_daemon.len()
    }

    /// A proof has come, and a worker that sleeps may have frames that wait for it.
    pub fn wake_workers_that_hold(&self) {
        for (worker, counters) in
            self.workers.get().into_iter().flatten().zip(&self.thread_counters)
        {
            if counters.of(Origin::Received).held.get() != 0 {
                worker.unpark();
            }
        }
    }

    /// Hands a copy of a frame from Linux or the control plane to a worker, or counts it as dropped.
    pub fn inject(&self, thread: usize, kind: HandoffKind, port: PortId, frame: &[u8]) {
        let Some(mbuf) = self.ports[port.index()].pool.copy(frame) else {
            return self.count_drops(thread, Origin::Own, Reason::NoMbuf, 1);
        };
        let worker = self.sender(port);
        if self.inboxes[worker].from_daemon.push(Handoff { kind, port, mbuf }).is_err() {
            return self.count_drops(thread, Origin::Own, Reason::TxFull, 1);
        }
        // A keep-alive can wait for the end of the worker's sleep.
        if let Some(workers) = self.workers.get().filter(|_| !wire::proof::is_keep_alive(frame)) {
            workers[worker].unpark();
        }
    }
}

/// The ports that `pearctl` has taken down. They neither receive nor send.
#[derive(Default)]
pub struct ShutPorts(AtomicU64);

impl ShutPorts {
    #[inline(always)]
    pub fn has_any(&self) -> bool {
        self.0.load(Relaxed) != 0
    }

    #[inline(always)]
    pub fn has(&self, port: PortId) -> bool {
        self.0.load(Relaxed).wrapping_shr(port.0.into()) & 1 != 0
    }

    pub fn set(&self, port: PortId, is_shut: bool) {
        match is_shut {
            true => self.0.fetch_or(1 << port.0, Relaxed),
            false => self.0.fetch_and(!(1 << port.0), Relaxed),
        };
    }
}

/// Frames that workers have received, on their way to a slower thread.
pub type PuntQueue = ArrayQueue<(Origin, Mbuf)>;

/// The device and the queues behind a port. Each port has queues of its own, so that a flood on one takes no
/// room from the others.
pub struct PortState {
    /// The device and its number. VLANs share one, and the port that faces Linux has none.
    pub device: Option<(usize, Arc<Port>)>,
    pub vlan: Option<u16>,
    pub is_up: AtomicBool,
    /// The frames that the router and Linux make come from this pool.
    pub pool: Pool,
    pub has_tap: bool,
    pub has_key: AtomicBool,
    pub to_kernel: PuntQueue,
    /// Hellos and notices from neighbours that are up. No other frame can take their room.
    pub control_urgent: PuntQueue,
    /// Challenges, proofs and keep-alives.
    pub control_proofs: PuntQueue,
    /// All other frames for the control plane.
    pub control_other: PuntQueue,
}

/// How many frames fit each of a port's queues.
pub struct QueueSizes {
    to_kernel: usize,
    control_urgent: usize,
    control_proofs: usize,
    control_other: usize,
}

impl QueueSizes {
    pub fn of(faces: Faces) -> Self {
        match faces {
            Faces::Routers => Self {
                to_kernel: 512,
                control_urgent: 256,
                control_proofs: 512,
                control_other: 512,
            },
            // There are no neighbours here, only the hellos of other routers on a server's link.
            _ => Self { to_kernel: 512, control_urgent: 1, control_proofs: 1, control_other: 64 },
        }
    }

    pub fn total(&self) -> usize {
        self.to_kernel + self.control_urgent + self.control_proofs + self.control_other
    }
}

impl PortState {
    /// Makes one that has a TAP, and no device or key.
    pub fn new(faces: Faces, pool: Pool) -> Self {
        let sizes = QueueSizes::of(faces);
        Self {
            device: None,
            vlan: None,
            is_up: true.into(),
            pool,
            has_tap: true,
            has_key: false.into(),
            to_kernel: ArrayQueue::new(sizes.to_kernel),
            control_urgent: ArrayQueue::new(sizes.control_urgent),
            control_proofs: ArrayQueue::new(sizes.control_proofs),
            control_other: ArrayQueue::new(sizes.control_other),
        }
    }

    pub fn device(&self) -> Option<&Port> {
        self.device.as_ref().map(|(_, device)| &**device)
    }

    pub fn queued(&self) -> usize {
        self.to_kernel.len()
            + self.control_urgent.len()
            + self.control_proofs.len()
            + self.control_other.len()
    }
}
