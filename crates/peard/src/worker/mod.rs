//! One core's loop: receive, forward and send, each batch to completion.

mod dispatch;
mod hold;
mod intake;
mod output;
mod probe;
mod receive;
mod vlan;
mod watched;

use std::{
    sync::{Arc, atomic::Ordering::Relaxed},
    thread,
    time::Duration,
};

use crossbeam::queue::ArrayQueue;
use dpdk::{BURST, Burst, RxQueue, TxQueue};
use forward::{Arrival, Forwarder, FrameStore, Guard, PortId, Reason, settings::HOLD_TIME};

pub use self::probe::Probe;
use self::{
    hold::{Hold, Wait},
    intake::Intake,
    output::Output,
    vlan::Trunk,
};
use crate::{
    counters::Origin,
    handoff::{Handoff, HandoffKind, INBOX, Inbox},
    shared::Shared,
};

/// One worker holds at most this many mbufs: those in its queues, a burst and one to sort, and DPDK's cache for the
/// thread.
pub const MBUFS: usize = 2 * INBOX + hold::ROOM + output::MADE + 2 * BURST + 384;

/// An idle worker spins this long, and then sleeps for an eighth of the time that it has been idle.
const SPIN: Duration = Duration::from_micros(30);
const LONGEST_SLEEP: Duration = Duration::from_millis(2);
/// After this long without traffic it sleeps longer, and so relays keep-alives in fewer and larger batches.
const LONG_IDLE: Duration = Duration::from_secs(2);
const LONG_IDLE_SLEEP: Duration = Duration::from_millis(5);

#[derive(Default)]
pub struct Queues {
    pub rx: Vec<Receiver>,
    /// This is indexed by device. An entry is `None` if the device has too few TX queues to give
    /// this worker one.
    pub tx: Vec<Option<TxQueue>>,
}

pub struct Receiver {
    queue: RxQueue,
    /// The first port on the device. Frames of unknown VLANs count against it.
    first_port: PortId,
    /// It is `None` if the device has one port, without a VLAN.
    trunk: Option<Trunk>,
}

impl Receiver {
    /// `ports` are those on the device, each with its VLAN.
    pub fn new(queue: RxQueue, ports: Vec<(Option<u16>, PortId)>) -> Self {
        let is_trunk = !matches!(ports[..], [(None, _)]);
        Self { queue, first_port: ports[0].1, trunk: is_trunk.then(|| Trunk::new(&ports)) }
    }
}

pub struct Worker {
    id: usize,
    shared: Arc<Shared>,
    forwarder: Forwarder,
    frames: FrameStore,
    rx: Vec<Receiver>,
    /// The RX queue to poll next. A poll that stops early resumes here, so a flooded device cannot
    /// starve the others.
    next_rx: usize,
    output: Output,
    hold: Hold,
    /// The value of [`forward::Router::forgettings`] at the last poll.
    forgettings: u32,
    now: u32,
    /// The cycle count at which the second `now` ends.
    next_second: u64,
    /// The cycle count at which the latest poll began.
    turn: u64,
    /// It is set while the worker sleeps between polls, and stays so while all its frames are the control plane's.
    has_only_upkeep: bool,
}

impl Worker {
    pub(crate) fn new(
        id: usize,
        shared: Arc<Shared>,
        forwarder: Forwarder,
        queues: Queues,
    ) -> Self {
        let output = Output::new(id, Arc::clone(&shared), queues.tx);
        Self {
            id,
            shared,
            forwarder,
            frames: FrameStore::default(),
            rx: queues.rx,
            next_rx: 0,
            output,
            hold: Hold::new(),
            forgettings: 0,
            now: 0,
            next_second: 0,
            turn: 0,
            has_only_upkeep: false,
        }
    }

    /// Polls until the router stops.
    pub(crate) fn run(&mut self) {
        let clock = self.shared.clock;
        let mut guard = forward::pin();
        let mut idle_since = None;
        let mut busy_since = None;
        while !self.shared.stop.load(Relaxed) {
            let is_busy = self.poll(&mut (), &mut guard);
            if let Some(since) = std::mem::replace(&mut busy_since, is_busy.then_some(self.turn)) {
                self.shared.thread_counters[self.id]
                    .busy_cycles
                    .add(self.turn.saturating_sub(since) as usize);
            }
            if is_busy {
                // Hellos and keep-alives come all the time, and announce no traffic.
                if !self.has_only_upkeep {
                    idle_since = None;
                }
                continue;
            }
            self.output.ring_doorbells();
            let cycles = clock.cycles();
            let idle = clock.duration(cycles.saturating_sub(*idle_since.get_or_insert(cycles)));
            if idle < SPIN || self.shared.spin.load(Relaxed) {
                std::hint::spin_loop();
            } else {
                self.has_only_upkeep = true;
                let sleep =
                    if idle < LONG_IDLE { LONGEST_SLEEP.min(idle / 8) } else { LONG_IDLE_SLEEP };
                guard.repin_after(|| thread::park_timeout(sleep));
            }
        }
    }

    /// Runs one iteration of the loop, which takes up to a burst from each RX queue and from other
    /// threads. Returns false if there was nothing to do.
    ///
    /// Nothing that the control thread replaces is freed while `guard` is held, so drop it before sleeping.
    #[inline]
    pub fn poll(&mut self, probe: &mut impl Probe, guard: &mut Guard) -> bool {
        guard.repin();
        self.turn = self.shared.clock.cycles();
        if self.turn >= self.next_second {
            self.now = self.shared.clock.seconds();
            self.shared.thread_counters[self.id].heartbeat.add(1);
            self.next_second = self.shared.clock.end_of(self.now);
        }
        self.output.capture.refresh(&self.shared.watchers);
        let mut busy = self.forwarder.sweep(self.now);
        let forgettings = self.shared.router.forgettings();
        if std::mem::replace(&mut self.forgettings, forgettings) != forgettings {
            self.drop_held_from_routers();
        }
        if self.hold.is_due(self.now, &self.forwarder) {
            self.retry_held(probe, guard);
        }
        let inbox = &self.shared.inboxes[self.id];
        if !(inbox.from_workers.is_empty() && inbox.from_daemon.is_empty()) {
            self.take_handoffs(|inbox| &inbox.from_workers, probe, guard);
            self.take_handoffs(|inbox| &inbox.from_daemon, probe, guard);
            busy = true;
        }
        for _ in 0..self.rx.len() {
            // While another worker cannot keep up, frames wait in the device rather than being lost here.
            if !self.output.clear_backlog() {
                break;
            }
            let at = self.next_rx;
            self.next_rx = if at + 1 == self.rx.len() { 0 } else { at + 1 };
            busy |= self.serve(at, probe, guard);
        }
        self.output.clear_backlog();
        busy
    }

    /// Returns how many frames the packet path has dropped on this worker, for each reason.
    fn drops(&self) -> [u64; Reason::ALL.len()] {
        std::array::from_fn(|at| self.forwarder.dropped(Reason::ALL[at]))
    }

    fn origin(&self, port: PortId) -> Origin {
        if self.shared.ports[port.index()].device.is_some() {
            Origin::Received
        } else {
            Origin::Own
        }
    }

    /// Forwards frames that were handed off or held, and so have been counted already. If Linux
    /// sent them, their drops count as drops of the router's own frames.
    fn resume(&mut self, intake: Intake, burst: &mut Burst, probe: &mut impl Probe, guard: &Guard) {
        if self.origin(intake.arrival.port) == Origin::Received {
            return self.forward(intake, burst, probe, guard);
        }
        let before = self.drops();
        self.output.origin = Origin::Own;
        self.forward(intake, burst, probe, guard);
        self.output.origin = Origin::Received;
        for (&reason, before) in Reason::ALL.iter().zip(before) {
            let dropped = self.forwarder.dropped(reason) - before;
            self.shared.thread_counters[self.id].own_drops[reason as usize].add(dropped as usize);
        }
    }

    /// Takes up to a burst from one of this worker's queues, and runs frames of one kind and port together.
    fn take_handoffs(
        &mut self,
        queue: fn(&Inbox) -> &ArrayQueue<Handoff>,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        let mut burst = Burst::default();
        let mut current = None;
        for _ in 0..BURST {
            let Some(Handoff { kind, port, mbuf }) = queue(&self.shared.inboxes[self.id]).pop()
            else {
                break;
            };
            if let Some(previous) = current.replace((kind, port)).filter(|&it| it != (kind, port)) {
                self.run_handoffs(previous, &mut burst, probe, guard);
            }
            drop(burst.push(mbuf));
        }
        if let Some(last) = current {
            self.run_handoffs(last, &mut burst, probe, guard);
        }
    }

    fn run_handoffs(
        &mut self,
        (kind, port): (HandoffKind, PortId),
        burst: &mut Burst,
        probe: &mut impl Probe,
        guard: &Guard,
    ) {
        self.note_traffic(burst);
        self.output.origin = match kind {
            HandoffKind::Forward => {
                return self.resume(Intake::new(port, self.now), burst, probe, guard);
            }
            HandoffKind::Pass(origin) => origin,
            HandoffKind::Send | HandoffKind::SendForKernel => Origin::Own,
        };
        self.output.send_all(port, burst, probe);
        self.output.origin = Origin::Received;
    }

    /// Drops the held frames that came from routers. It is called when a neighbour has been
    /// forgotten, since their HIPs may then no longer be valid.
    #[cold]
    fn drop_held_from_routers(&mut self) {
        let dropped = self.hold.remove(|held| self.shared.router.faces_routers(held.port));
        (0..dropped).for_each(|_| {
            self.shared.thread_counters[self.id].of(Origin::Received).held.take_one()
        });
        self.output.count_drops(Reason::NeighborDown, dropped);
    }

    #[cold]
    fn retry_held(&mut self, probe: &mut impl Probe, guard: &Guard) {
        let mut burst = Burst::default();
        for _ in 0..self.hold.len() {
            let Some(held) = self.hold.pop() else { break };
            let mut arrival = Arrival::new(held.port, self.now);
            arrival.last_try = self.now.saturating_sub(held.since) >= HOLD_TIME;
            arrival.is_held = matches!(held.wait, Wait::Proof(_));
            drop(burst.push(held.mbuf));
            self.shared.thread_counters[self.id].of(self.origin(held.port)).held.take_one();
            self.resume(
                Intake { arrival, since: held.since, ..Intake::new(held.port, self.now) },
                &mut burst,
                probe,
                guard,
            );
        }
    }
}
