//! Turns what the workers only count into log lines that say what to do.

use forward::{Limit, PortId, Reason};

use crate::{linux::zebra, notify::Notifier, runtime::Runtime};

/// A failure is logged once it has occurred in this many seconds. Shorter ones are normal: TFR
/// drops for a moment while routes converge.
const PERSISTENT_SECONDS: u32 = 3;
const SECONDS_BETWEEN_LINES: u32 = 30;

/// Follows a counter of successes and one of failures, to detect failures that persist.
#[derive(Clone, Default)]
struct FailureStreak {
    successes: u64,
    failures: u64,
    /// The seconds with failures since the last success.
    seconds: u32,
}

impl FailureStreak {
    /// Takes the counters' values, once a second. Returns true only in the second in which the
    /// streak reaches [`PERSISTENT_SECONDS`].
    fn has_become_persistent(&mut self, successes: u64, failures: u64) -> bool {
        let has_succeeded = std::mem::replace(&mut self.successes, successes) != successes;
        let has_failed = std::mem::replace(&mut self.failures, failures) != failures;
        self.seconds = if has_succeeded { 0 } else { self.seconds + u32::from(has_failed) };
        has_failed && self.seconds == PERSISTENT_SECONDS
    }
}

pub struct Monitor<'a> {
    runtime: &'a Runtime,
    notifier: &'a Notifier,
    heartbeats: Vec<FailureStreak>,
    no_mbuf: u64,
    /// For each limit, its count of refusals at the last line about it, and the first second for the next line.
    refusals: [(u64, u32); Limit::ALL.len()],
    has_logged_client_address: bool,
    /// These two are indexed by port.
    tx_queues: Vec<FailureStreak>,
    has_logged_oversized: Vec<bool>,
    /// These two are the number of recent seconds with a TFR drop, and the latest such second.
    tfr_seconds: u32,
    last_tfr: u32,
    next_tfr_line: u32,
    second: u32,
}

impl<'a> Monitor<'a> {
    pub fn new(runtime: &'a Runtime, notifier: &'a Notifier) -> Self {
        let ports = runtime.config.ports.len();
        Self {
            runtime,
            notifier,
            heartbeats: vec![FailureStreak::default(); runtime.config.engine.cores.len()],
            no_mbuf: 0,
            refusals: Default::default(),
            has_logged_client_address: false,
            tx_queues: vec![FailureStreak::default(); ports],
            has_logged_oversized: vec![false; ports],
            tfr_seconds: 0,
            last_tfr: 0,
            next_tfr_line: 0,
            second: 0,
        }
    }

    pub fn check(&mut self) {
        let runtime = self.runtime;
        for (at, port) in runtime.config.ports.iter().enumerate() {
            if !self.has_logged_oversized[at]
                && runtime.shared.router.has_seen_oversized(PortId(at as u8))
            {
                self.has_logged_oversized[at] = true;
                log_oversized(port, runtime.config.settings.ports[at].mtu);
            }
        }
        let now = runtime.shared.clock.seconds();
        if std::mem::replace(&mut self.second, now) != now {
            self.check_tfr(now);
            self.check_room(now);
            self.check_client_addresses();
            self.check_workers(now);
            self.check_tx_queues_and_mbufs();
        }
    }

    fn check_room(&mut self, now: u32) {
        for (limit, (logged, next_line)) in Limit::ALL.into_iter().zip(&mut self.refusals) {
            let frames = self.runtime.shared.router.refused(limit) - *logged;
            if frames != 0 && now >= *next_line {
                (*logged, *next_line) = (*logged + frames, now + SECONDS_BETWEEN_LINES);
                log::warn!(
                    limit = limit.key(), frames;
                    "new connections are refused for lack of room; frames dropped: {frames}\n  \
                     help: {}; or see whether pearctl show talkers names an abuser",
                    limit.cure()
                );
            }
        }
    }

    fn check_client_addresses(&mut self) {
        if !self.has_logged_client_address
            && self.runtime.shared.router.dropped(Reason::ClientAddress) != 0
        {
            self.has_logged_client_address = true;
            log::info!(
                "a datagram for an address in the scope was dropped as client-address: clients cannot be addressed\n  \
                 help: a host that others must reach needs an address outside the scope"
            );
        }
    }

    fn check_workers(&mut self, now: u32) {
        let workers =
            self.runtime.config.engine.cores.iter().zip(&self.runtime.shared.thread_counters);
        for ((&core, counters), heartbeat) in workers.zip(&mut self.heartbeats) {
            if heartbeat.has_become_persistent(counters.heartbeat.get(), now.into()) {
                log::error!(core; "the worker on core {core} has hung for {PERSISTENT_SECONDS} seconds, and forwards nothing\n  \
                     help: look for a device that blocks, or for a real-time task on that core");
            }
        }
        if self.heartbeats.iter().all(|heartbeat| heartbeat.seconds < PERSISTENT_SECONDS) {
            self.notifier.alive();
        }
    }

    fn check_tx_queues_and_mbufs(&mut self) {
        let shared = &self.runtime.shared;
        for (at, (port, queue)) in
            self.runtime.config.ports.iter().zip(&mut self.tx_queues).enumerate()
        {
            let counters = || shared.port_counters.iter().map(|worker| &worker[at]);
            let sent = counters().map(|it| it.sent.get()).sum();
            let refused = counters().map(|it| it.refused.get()).sum();
            if queue.has_become_persistent(sent, refused) {
                log::warn!(port = &*port.name; "port {:?}: its TX queue is stuck, and its frames are dropped as tx-full\n  \
                     help: look for pause frames from the other end, or for a stalled queue under a virtual device", port.name);
            }
        }
        let no_mbuf = shared.router.dropped(Reason::NoMbuf);
        if std::mem::replace(&mut self.no_mbuf, no_mbuf) != no_mbuf {
            log::warn!(
                "frames were dropped for want of an mbuf\n  help: pearctl show stats says how many are in use"
            );
        }
    }

    fn check_tfr(&mut self, now: u32) {
        let runtime = self.runtime;
        let Some(drop) = runtime.shared.router.take_tfr_drop() else { return };
        // Gaps of up to ten seconds do not end the streak, so a sender that retries with backoff is
        // noticed too.
        self.tfr_seconds = if now - self.last_tfr <= 10 { self.tfr_seconds + 1 } else { 1 };
        self.last_tfr = now;
        if self.tfr_seconds < PERSISTENT_SECONDS || now < self.next_tfr_line {
            return;
        }
        if let Some((prefix, route)) = runtime.rib().routes().lookup(drop.destination) {
            self.next_tfr_line = now + SECONDS_BETWEEN_LINES;
            let neighbor = runtime.neighbor_name(drop.neighbor);
            let help = match runtime.warnings.has(zebra::SUBJECT) {
                true => "FRR's routes have no distances; pearctl doctor says why",
                false => {
                    "look for a routing loop, a default or summary route there that is nearer than what it covers, \
                          or a metric that does not grow with each hop, such as OSPF's of type 2"
                }
            };
            log::warn!(
                neighbor = &*neighbor, prefix:%;
                "tfr: neighbor {neighbor:?} keeps sending to {prefix} from distance {}, which is not above ours ({})\n  \
                 help: {help}",
                drop.carried,
                route.distance,
            );
        }
    }
}

fn log_oversized(port: &api::config::Port, mtu: u16) {
    let local_help = api::device::interface(&port.device).map(|name| {
        format!("\n  help: and here: ethtool -K {} gro off lro off", name.escape_debug())
    });
    log::warn!(
        port = &*port.name;
        "port {:?}: dropped a frame past its MTU ({mtu}): the sender's MTU is larger, or an offload merges frames\n  \
         help: on the sender, with its interface's name: ethtool -K IFACE tso off gso off tx-udp-segmentation off{}",
        port.name,
        local_help.unwrap_or_default(),
    );
}
