//! From a configuration to running ports, tables and workers.

use std::{
    collections::HashMap,
    sync::{Arc, atomic::AtomicBool},
};

use anyhow::{Context, Result};
use api::Config;
use crossbeam::queue::ArrayQueue;
use dpdk::{BURST, Device, Eal, EalOptions, Hugepages, Mbuf, Pool, Port, PortOptions};
use forward::{PortId, Router, Routes};
use nix::sys::eventfd::{EfdFlags, EventFd};
use wire::{Mac, ethernet};

use crate::{
    Worker,
    clock::Clock,
    counters::PortCounters,
    worker::{self, Parcel},
};

const DESCRIPTORS: u16 = 1024;
/// Frames on their way to Linux.
const KERNEL_QUEUE: usize = 1024;
/// These copy each frame, and so hold no mbufs.
const WITHOUT_RINGS: [&str; 3] = ["net_af_packet", "net_null", "net_pcap"];

/// What the threads of a router have in common.
pub struct Shared {
    pub router: Arc<Router>,
    pub clock: Clock,
    pub ports: Vec<Port>,
    /// For the frames that the router and Linux make, by port.
    pub pools: Vec<Pool>,
    pub has_tap: Vec<bool>,
    /// A worker that has a TX queue, by port.
    pub senders: Vec<usize>,
    /// By worker.
    pub inboxes: Vec<ArrayQueue<Parcel>>,
    /// By worker, and then port.
    pub counters: Vec<Vec<PortCounters>>,
    pub to_kernel: ArrayQueue<(PortId, Mbuf)>,
    /// Wakes the thread that serves the TAPs.
    pub doorbell: EventFd,
    pub stop: AtomicBool,
}

/// A router's packet path, with no thread started yet.
#[non_exhaustive]
pub struct Engine {
    pub router: Arc<Router>,
    pub routes: Routes,
    /// One for each configured core.
    pub workers: Vec<Worker>,
    pub(crate) shared: Arc<Shared>,
}

impl Engine {
    /// What DPDK must be started with.
    pub fn eal_options(config: &Config) -> EalOptions {
        let (mbufs, max_frame) = pool_size(config);
        // A NIC's rings, and DPDK's own tables.
        let memory_mib = (Pool::memory_needed(mbufs, max_frame) >> 20)
            + 16
            + config.ports.len() * config.settings.shards;
        let hugepages = match config.engine.hugepages {
            None => Hugepages::Auto,
            Some(true) => Hugepages::Always,
            Some(false) => Hugepages::Never,
        };
        let devices = config.ports.iter().map(|port| port.device.clone()).collect();
        EalOptions { hugepages, memory_mib, devices, extra_args: config.engine.eal_args.clone() }
    }

    /// Starts the ports, and moves the routes into the FIB. `config` gets the ports' MACs and a new secret.
    pub fn new(eal: Eal, config: &mut Config) -> Result<Self> {
        let (count, (mbufs, max_frame)) = (config.settings.shards, pool_size(config));
        let mut queues: Vec<_> = (0..count).map(|_| worker::Queues::default()).collect();
        let (mut ports, mut pools, mut senders, mut by_node) =
            (Vec::new(), Vec::new(), Vec::new(), HashMap::new());
        for (at, (port, settings)) in
            config.ports.iter().zip(&mut config.settings.ports).enumerate()
        {
            let about = || format!("port {:?}", port.name);
            let device = Device::open(eal, &port.device).with_context(about)?;
            let pool = match by_node.get(&device.socket()) {
                Some(&pool) => pool,
                None => *by_node.entry(device.socket()).or_insert(Pool::new(
                    eal,
                    mbufs,
                    max_frame,
                    device.socket(),
                )?),
            };
            let mac = port.mac.map(|mac| mac.0);
            let options = PortOptions {
                queues: count,
                descriptors: DESCRIPTORS,
                mtu: settings.mtu,
                mac,
                ..Default::default()
            };
            let (started, rx, tx) = device.start(&options, pool).with_context(about)?;
            settings.mac = Mac(started.mac());
            if rx.len() < count {
                log::info!("{}: has receive queues for {} of {count} workers", about(), rx.len());
            }
            // Devices with few queues go to different workers.
            let (mut rx, mut tx) = (rx.into_iter(), tx.into_iter());
            for worker in (0..count).map(|turn| (at + turn) % count) {
                queues[worker].rx.extend(rx.next().map(|queue| (PortId(at as u8), queue)));
                queues[worker].tx.push(tx.next());
            }
            senders.push(at % count);
            pools.push(pool);
            ports.push(started);
        }

        config.settings.secret = rand::random();
        let (router, mut routes, forwarders) = Router::new(&config.settings);
        routes.apply(
            std::mem::take(&mut config.routes).iter().map(|(prefix, route)| (*prefix, Some(route))),
        )?;
        let shared = Arc::new(Shared {
            router: Arc::clone(&router),
            clock: Clock::new(eal),
            has_tap: config.ports.iter().map(|port| port.tap.is_some()).collect(),
            senders,
            inboxes: (0..count).map(|_| ArrayQueue::new(worker::INBOX)).collect(),
            counters: (0..count)
                .map(|_| ports.iter().map(|_| PortCounters::default()).collect())
                .collect(),
            ports,
            pools,
            to_kernel: ArrayQueue::new(KERNEL_QUEUE),
            doorbell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            stop: false.into(),
        });
        let workers = forwarders.into_iter().zip(queues).enumerate();
        let workers = workers.map(|(id, (forwarder, queues))| {
            Worker::new(id, Arc::clone(&shared), forwarder, queues)
        });
        Ok(Self { router, routes, workers: workers.collect(), shared })
    }

    /// The pool that a port's frames come from.
    pub fn pool(&self, port: PortId) -> Pool {
        self.shared.pools[port.index()]
    }
}

/// Enough mbufs for every ring and queue to be full at once, and the longest frame.
fn pool_size(config: &Config) -> (u32, usize) {
    let in_rings = |port: &api::config::Port| match port.device.as_str() {
        device if WITHOUT_RINGS.iter().any(|driver| device.starts_with(driver)) => 0,
        // It fills a ring of 2,048, whatever it is asked for.
        device if device.starts_with("net_af_xdp") => 4096,
        _ => 2 * usize::from(DESCRIPTORS),
    };
    let per_worker =
        worker::MBUFS + config.ports.iter().map(|port| in_rings(port) + BURST).sum::<usize>();
    let mtu = config.settings.ports.iter().map(|port| port.mtu).max().unwrap_or_default();
    ((config.settings.shards * per_worker + KERNEL_QUEUE) as u32, ethernet::LEN + usize::from(mtu))
}
