//! What the threads of a router have in common.

use std::sync::{Arc, atomic::AtomicBool};

use crossbeam::queue::ArrayQueue;
use dpdk::{Mbuf, Pool, Port};
use forward::{PortId, Reason, Router};
use nix::sys::eventfd::EventFd;

use crate::{
    clock::Clock,
    counters::{Books, Origin, PortCounters},
    watch::Watchers,
    worker::Parcel,
};

/// Frames on their way to Linux from one port.
pub const KERNEL_QUEUE: usize = 512;

pub const FROM_WORKERS: usize = 0;
pub const FROM_CONTROL: usize = 1;

pub struct Shared {
    pub router: Arc<Router>,
    pub clock: Clock,
    pub ports: Vec<Wiring>,
    /// By worker: from other workers, and from Linux and the hellos, which no flood must crowd out.
    pub inboxes: Vec<[ArrayQueue<Parcel>; 2]>,
    /// By thread (each worker, and last the pump), and then port.
    pub counters: Vec<Vec<PortCounters>>,
    /// By thread.
    pub books: Vec<Books>,
    /// One for each NUMA node that has a port, all of one size.
    pub pools: Vec<Pool>,
    pub pool_size: u32,
    /// Wakes the thread that serves the TAPs.
    pub doorbell: EventFd,
    pub watchers: Watchers,
    /// Idle workers never sleep.
    pub spin: AtomicBool,
    pub stop: AtomicBool,
}

impl Shared {
    /// Counts frames that a thread drops outside the rules.
    #[cold]
    pub fn lose(&self, thread: usize, origin: Origin, reason: Reason, frames: usize) {
        (0..frames).for_each(|_| self.router.count_drop(reason));
        if origin == Origin::Own {
            self.books[thread].own_drops[reason as usize].add(frames);
        }
    }

    /// The number of the thread that serves the TAPs and the hellos.
    pub fn pump(&self) -> usize {
        self.inboxes.len()
    }

    /// The pump drops the hello or other message that it has in hand.
    pub fn refuse_message(&self) {
        self.books[self.pump()].refused_messages.add(1);
        self.router.count_drop(Reason::BadHello);
    }

    /// A worker that has a TX queue for the port.
    pub fn sender(&self, port: PortId) -> usize {
        self.ports[port.index()]
            .device
            .as_ref()
            .map_or(0, |(number, _)| number % self.inboxes.len())
    }
}

/// What stands behind a port.
pub struct Wiring {
    /// With its number. VLANs share one, and the port that faces Linux has none.
    pub device: Option<(usize, Arc<Port>)>,
    pub vlan: Option<u16>,
    pub is_up: AtomicBool,
    /// For the frames that the router and Linux make.
    pub pool: Pool,
    pub has_tap: bool,
    pub has_key: AtomicBool,
    /// Each port has its own, so that a flood on one takes no room from the others.
    pub to_kernel: ArrayQueue<(Origin, Mbuf)>,
}

impl Wiring {
    pub fn new(
        device: Option<(usize, Arc<Port>)>,
        vlan: Option<u16>,
        pool: Pool,
        has_tap: bool,
        has_key: bool,
    ) -> Self {
        Self {
            device,
            vlan,
            is_up: true.into(),
            pool,
            has_tap,
            has_key: has_key.into(),
            to_kernel: ArrayQueue::new(KERNEL_QUEUE),
        }
    }

    pub fn device(&self) -> Option<&Port> {
        self.device.as_ref().map(|(_, device)| &**device)
    }
}
