//! Opens the tester's one or two ports, waits for their links, and finds the router.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, ensure};
use core_affinity::CoreId;
use dpdk::{Burst, Device, Eal, EalOptions, Pool, Port, PortOptions, RxQueue, TxQueue};
use wire::{Mac, ethernet};

use crate::{args::Options, discovery, progress};

/// These drivers draw a MAC at each start.
const DRAW_THEIR_MACS: [&str; 2] = ["net_memif", "net_tap"];
const DESCRIPTORS: u16 = 2048;
/// One worker needs this many mbufs for each port, to fill both rings, the pool's cache and a few
/// bursts.
const MBUFS: usize = 2 * DESCRIPTORS as usize + 1024;
const CPU_SET_SIZE: usize = 1024;
const POLL: Duration = Duration::from_millis(1);
const REQUEST_INTERVAL: Duration = Duration::from_millis(200);

pub struct Ports {
    pub eal: Eal,
    pub pool: Pool,
    /// The sending port comes first, and the receiving one last.
    pub ports: Vec<Port>,
    pub assignments: Vec<Assignment>,
}

/// The core and the queues of one worker.
pub struct Assignment {
    pub core: CoreId,
    /// There is one entry for each port, in the order of [`Ports::ports`].
    pub queues: Vec<PortQueues>,
}

/// One worker's queues on one port, and the role of that port.
pub struct PortQueues {
    pub mac: Mac,
    pub has_clients: bool,
    pub has_servers: bool,
    pub rx: Option<RxQueue>,
    pub tx: TxQueue,
}

impl Ports {
    pub fn open(options: &Options) -> Result<Self> {
        let cores = cores(&options.cores)?;
        let specs: Vec<_> = [&options.tx].into_iter().chain(&options.rx).cloned().collect();
        let mbufs = (MBUFS * cores.len() * specs.len()) as u32;
        let max_frame = usize::from(options.mtu) + ethernet::LEN;
        let eal = Eal::init(&EalOptions {
            memory_mib: (Pool::memory_needed(mbufs, max_frame) >> 20) + 32,
            devices: specs.clone(),
            extra_args: options.eal.clone(),
            ..Default::default()
        })?;
        let devices: Vec<_> =
            specs.iter().map(|spec| Device::open(eal, spec)).collect::<Result<_, _>>()?;
        let pool = Pool::new(eal, mbufs, max_frame, devices[0].socket())?;

        let mut assignments: Vec<_> =
            cores.iter().map(|&core| Assignment { core, queues: vec![] }).collect();
        let mut ports = vec![];
        let macs = [options.tx_mac, options.rx_mac];
        for ((device, spec), mac) in devices.into_iter().zip(&specs).zip(macs) {
            // A router holds its hosts to their MACs, so each run must have the same ones.
            let draws_its_mac = DRAW_THEIR_MACS.iter().any(|driver| spec.starts_with(driver));
            let mac = mac.or(draws_its_mac.then_some(Mac([2, 0, 0, 0, 0, 1 + ports.len() as u8])));
            let settings = PortOptions {
                queues: assignments.len(),
                descriptors: DESCRIPTORS,
                mtu: options.mtu,
                mac: mac.map(|mac| mac.0),
                // A forwarder that only copies frames leaves the router's MAC on them.
                promiscuous: options.profile.plain || options.profile.has_many_macs(),
                single_pool: true,
            };
            let (port, rx, tx) = device.start(&settings, pool)?;
            ensure!(
                tx.len() == assignments.len(),
                "--cores names {} cores, but {} has queues for {}",
                assignments.len(),
                port.driver(),
                tx.len()
            );
            let has_clients = ports.is_empty();
            let has_servers = ports.len() + 1 == specs.len();
            let mut rx = rx.into_iter();
            for (assignment, tx) in assignments.iter_mut().zip(tx) {
                assignment.queues.push(PortQueues {
                    mac: Mac(port.mac()),
                    has_clients,
                    has_servers,
                    rx: rx.next(),
                    tx,
                });
            }
            ports.push(port);
        }
        Ok(Self { eal, pool, ports, assignments })
    }

    pub fn wait_for_links(&self, options: &Options, interrupted: &AtomicBool) -> Result<()> {
        for (port, name) in self.ports.iter().zip(["--tx", "--rx"]) {
            poll(options.wait, interrupted, || port.link_up().then_some(()))?.with_context(|| {
                format!(
                    "the link of {name} is down after {} s\n  help: check the cable, and start the router first",
                    options.wait
                )
            })?;
            progress::say(format_args!("{name}: {}, MAC {}", port.driver(), Mac(port.mac())));
        }
        Ok(())
    }

    /// Returns the speed of the slower link, if the ports report one.
    pub fn speed_gbps(&self) -> Option<f64> {
        self.ports.iter().filter_map(Port::speed_mbps).min().map(|mbps| f64::from(mbps) / 1e3)
    }

    pub fn missed(&self) -> u64 {
        self.ports.iter().map(Port::missed).sum()
    }

    /// Asks for the router's MAC on the sending link.
    pub fn resolve(&mut self, options: &Options, interrupted: &AtomicBool) -> Result<Mac> {
        let Options { router, profile, .. } = options;
        let request = discovery::request(profile, Mac(self.ports[0].mac()), *router);
        let mut next_request = Instant::now();
        let found = poll(options.wait, interrupted, || {
            if Instant::now() >= next_request {
                next_request += REQUEST_INTERVAL;
                let mut burst = Burst::default();
                burst.push(self.pool.copy(&request)?).ok()?;
                self.assignments[0].queues[0].tx.send(&mut burst);
            }
            self.assignments
                .iter_mut()
                .filter_map(|assignment| assignment.queues[0].rx.as_mut())
                .find_map(|rx| {
                    let mut burst = Burst::default();
                    rx.receive(&mut burst);
                    burst.iter().find_map(|mbuf| discovery::mac_in_reply(mbuf.data(), *router))
                })
        });
        let protocol = if router.is_ipv6() { "neighbour discovery" } else { "ARP" };
        found?.with_context(|| {
            format!(
                "{router} did not answer {protocol} within {} s\n  help: give the router's address with --router, or its MAC with --router-mac",
                options.wait
            )
        })
    }
}

fn cores(chosen: &[usize]) -> Result<Vec<CoreId>> {
    if chosen.is_empty() {
        let first = core_affinity::get_core_ids().and_then(|allowed| allowed.first().copied());
        return Ok(vec![first.context("cannot read the CPU affinity")?]);
    }
    // An isolated core is outside our affinity mask but can still be used, so the only test is to
    // pin a thread to it.
    let usable = |&id: &usize| {
        let pin = move || id < CPU_SET_SIZE && core_affinity::set_for_current(CoreId { id });
        let pinned = thread::spawn(pin).join().unwrap_or(false);
        ensure!(pinned, "--cores: this process may not use core {id}");
        Ok(CoreId { id })
    };
    chosen.iter().map(usable).collect()
}

/// A signal came before the first trial.
#[derive(Debug, thiserror::Error)]
#[error("interrupted")]
pub struct Interrupted;

/// Repeats `attempt` until it has a result or the time is up.
fn poll<T>(
    seconds: f64,
    interrupted: &AtomicBool,
    mut attempt: impl FnMut() -> Option<T>,
) -> Result<Option<T>> {
    let deadline = Instant::now() + Duration::from_secs_f64(seconds);
    loop {
        ensure!(!interrupted.load(Relaxed), Interrupted);
        let result = attempt();
        if result.is_some() || Instant::now() >= deadline {
            return Ok(result);
        }
        thread::sleep(POLL);
    }
}
