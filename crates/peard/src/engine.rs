//! Starts the ports, and builds the tables and workers that a configuration describes.

use std::{collections::HashMap, sync::Arc};

use anyhow::{Context, Result};
use api::{Config, device::has_driver};
use dpdk::{BURST, Device, Eal, EalOptions, Hugepages, Pool, PortOptions};
use forward::{
    Forwarder, PortId, Router, Routes, Settings,
    saved::{Journal, Past, Unfit},
    settings::Faces,
};
use wire::{Mac, ethernet};

use crate::{
    clock::Clock,
    counters::{PortCounters, ThreadCounters},
    doorbell::Doorbell,
    handoff::Inbox,
    shared::{OTHER_THREADS, PortState, QueueSizes, Shared},
    worker::{self, Queues, Receiver, Worker},
};

const DESCRIPTORS: u16 = 1024;
/// These drivers copy each frame, so they keep no mbufs in descriptor rings.
const WITHOUT_RINGS: [&str; 3] = ["net_af_packet", "net_null", "net_pcap"];

/// A router's tables, new or resumed.
pub struct Tables {
    pub router: Arc<Router>,
    routes: Routes,
    forwarders: Vec<Forwarder>,
    /// The clock by which entries age starts at this second.
    first_second: u32,
}

impl Tables {
    pub fn resume(settings: &Settings, past: &Past) -> Result<Self, Unfit> {
        let (router, routes, forwarders) = Router::resume(settings, past)?;
        Ok(Self { router, routes, forwarders, first_second: past.now })
    }
}

/// A router's packet path, with no thread started yet.
#[non_exhaustive]
pub struct Engine {
    pub router: Arc<Router>,
    pub routes: Routes,
    /// There is one worker for each configured core.
    pub workers: Vec<Worker>,
    pub(crate) shared: Arc<Shared>,
}

impl Engine {
    /// Returns the options that DPDK's EAL must be started with.
    pub fn eal_options(config: &Config) -> EalOptions {
        let (mbufs, max_frame) = pool_size(config);
        // Besides the pool, memory is needed for DPDK's own tables and for the NICs' rings.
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
    ///
    /// Changes to the tables are journalled as in the daemon, but only in memory.
    pub fn new(eal: Eal, config: &mut Config) -> Result<Self> {
        let make_tables = |config: &mut Config| {
            config.settings.secret = rand::random();
            let past = Past { journal: Some(Journal::new(0, 0).into()), ..Past::default() };
            (Tables::resume(&config.settings, &past).expect("the configuration was checked"), ())
        };
        Self::start(eal, config, make_tables).map(|(engine, ())| engine)
    }

    /// Starts the ports, and then calls `make_tables`, which needs their MACs. Its second result is
    /// passed back to the caller.
    pub(crate) fn start<T>(
        eal: Eal,
        config: &mut Config,
        make_tables: impl FnOnce(&mut Config) -> (Tables, T),
    ) -> Result<(Self, T)> {
        let count = config.settings.shards;
        let mut queues: Vec<_> = (0..count).map(|_| Queues::default()).collect();
        let (ports, pools) = start_ports(eal, config, &mut queues)?;
        let (Tables { router, mut routes, forwarders, first_second }, extra) = make_tables(config);
        routes.apply(
            std::mem::take(&mut config.routes).iter().map(|(prefix, route)| (*prefix, Some(route))),
        )?;
        let shared = Arc::new(Shared {
            router: Arc::clone(&router),
            clock: Clock::new(eal, first_second),
            inboxes: (0..count).map(|_| Inbox::new()).collect(),
            shut: Default::default(),
            workers: Default::default(),
            port_counters: (0..count + OTHER_THREADS)
                .map(|_| ports.iter().map(|_| PortCounters::default()).collect())
                .collect(),
            thread_counters: (0..count + OTHER_THREADS).map(|_| ThreadCounters::new()).collect(),
            pools,
            pool_size: pool_size(config).0,
            ports,
            pump_doorbell: Doorbell::new()?,
            control_doorbell: Doorbell::new()?,
            watchers: Default::default(),
            spin: config.engine.spin.into(),
            stop: false.into(),
        });
        let workers = forwarders.into_iter().zip(queues).enumerate();
        let workers = workers.map(|(id, (forwarder, queues))| {
            Worker::new(id, Arc::clone(&shared), forwarder, queues)
        });
        Ok((Self { router, routes, workers: workers.collect(), shared }, extra))
    }

    /// Returns the mbuf pool that a port's frames come from.
    pub fn pool(&self, port: PortId) -> Pool {
        self.shared.ports[port.index()].pool
    }
}

/// Starts the devices and gives each worker its queues. Returns the state of each port, and the
/// mbuf pools.
fn start_ports(
    eal: Eal,
    config: &mut Config,
    queues: &mut [Queues],
) -> Result<(Vec<PortState>, Vec<Pool>)> {
    let count = queues.len();
    let (mbufs, max_frame) = pool_size(config);
    let mut ports = Vec::<PortState>::new();
    let mut pools = HashMap::new();
    let mut devices = 0;
    let mut opened = open_devices(eal, config)?;
    // Any device may have to send what any other has received.
    let mut all = opened.values();
    let single_pool = all.clone().all(|device| device.receives_into_its_pool())
        && all.next().is_some_and(|first| all.all(|other| other.socket() == first.socket()));
    for (at, port) in config.ports.iter().enumerate() {
        let port_label = || format!("port {:?}", port.name);
        let (device, pool) = if let Some(device) = opened.remove(&at) {
            let pool = match pools.get(&device.socket()) {
                Some(&pool) => pool,
                None => *pools.entry(device.socket()).or_insert(Pool::new(
                    eal,
                    mbufs,
                    max_frame,
                    device.socket(),
                )?),
            };
            let members = (0..).zip(&config.ports).filter(|(_, other)| other.trunk == at);
            let members: Vec<_> = members.map(|(id, other)| (other.vlan, PortId(id))).collect();
            let mtu = members
                .iter()
                .map(|(_, id)| config.settings.ports[id.index()].mtu)
                .max()
                .unwrap_or_default();
            let options = PortOptions {
                queues: count,
                descriptors: DESCRIPTORS,
                mtu,
                mac: port.mac.map(|mac| mac.0),
                single_pool,
                ..Default::default()
            };
            let (started, rx, tx) = device.start(&options, pool).with_context(port_label)?;
            if rx.len() < count {
                log::info!(
                    "{}: has receive queues for {} of {count} workers",
                    port_label(),
                    rx.len()
                );
            }
            // Each device starts at a different worker, so that devices with few queues do not all
            // load the same one.
            let (mut rx, mut tx) = (rx.into_iter(), tx.into_iter());
            for worker in (0..count).map(|turn| (devices + turn) % count) {
                queues[worker]
                    .rx
                    .extend(rx.next().map(|queue| Receiver::new(queue, members.clone())));
                queues[worker].tx.push(tx.next());
            }
            devices += 1;
            (Some((devices - 1, Arc::new(started))), pool)
        } else {
            (ports[port.trunk].device.clone(), ports[port.trunk].pool)
        };
        config.settings.ports[at].mac =
            Mac(device.as_ref().map(|(_, device)| device.mac()).unwrap_or_default());
        ports.push(PortState {
            device,
            vlan: port.vlan,
            has_tap: port.tap.is_some(),
            has_key: port.key.is_some().into(),
            ..PortState::new(config.settings.ports[at].faces, pool)
        });
    }
    if config.tap.is_some() {
        ports.push(PortState::new(Faces::Linux, ports[0].pool));
    }
    Ok((ports, pools.into_values().collect()))
}

/// Returns each device under the index of its first port.
fn open_devices(eal: Eal, config: &Config) -> Result<HashMap<usize, Device>> {
    let first_ports = config.ports.iter().enumerate().filter(|(at, port)| port.trunk == *at);
    let open = |(at, port): (usize, &api::config::Port)| {
        let mut device =
            Device::open(eal, &port.device).with_context(|| format!("port {:?}", port.name))?;
        device.hash_ports(!config.engine.hashes_addresses_only);
        Ok((at, device))
    };
    first_ports.map(open).collect()
}

/// Returns enough mbufs for every ring and queue to be full at once, and the length of the longest frame.
fn pool_size(config: &Config) -> (u32, usize) {
    let in_rings = |port: &api::config::Port| match port.device.as_str() {
        device if has_driver(device, &WITHOUT_RINGS) => 0,
        // This driver fills a ring of 2,048 descriptors, whatever size it is asked for.
        device if has_driver(device, &["net_af_xdp"]) => 4096,
        _ => 2 * usize::from(DESCRIPTORS),
    };
    let per_worker =
        worker::MBUFS + config.ports.iter().map(|port| in_rings(port) + BURST).sum::<usize>();
    let mtu = config.settings.ports.iter().map(|port| port.mtu).max().unwrap_or_default();
    let punted: usize =
        config.settings.ports.iter().map(|port| QueueSizes::of(port.faces).total()).sum();
    ((config.settings.shards * per_worker + punted) as u32, ethernet::LEN + usize::from(mtu))
}
