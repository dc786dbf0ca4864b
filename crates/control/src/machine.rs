//! The state machine: it hands each message to its protocol, and collects what the protocols want done.

use std::{mem, sync::Arc, time::Instant};

use forward::{NeighborId, PortId, Router, settings::Faces};
use rand::{Rng, SeedableRng, rngs::StdRng};
use wire::{
    Mac,
    control::{GROUP, Layout, hello::Hello},
};

use crate::{
    abuse::{Abuse, Filter, RouterContext},
    action::{Action, Event, Overlap, Update},
    adjacency::{Adjacencies, Neighbors, Places},
    config::Config,
    hello::{Announcement, Hellos},
    message::Message,
    moves::Moves,
    notice::Notices,
    probes::Probes,
    proof::{Prover, Verifier},
    saved::{Saved, Start},
    time::Now,
    transport::{Received, Rejection, Station, Transport},
};

/// The frame was malformed, forged or replayed, or came from no neighbour. It counts as `bad-hello` or `bad-proof`.
#[derive(Debug, PartialEq, Eq)]
pub struct Rejected;

/// One router's control plane.
pub struct Control {
    pub(crate) config: Config,
    /// It is only read here. Changes to it go out as [`Update`]s.
    pub(crate) router: Arc<Router>,
    pub(crate) transport: Transport,
    pub(crate) adjacencies: Adjacencies,
    pub(crate) places: Places,
    pub(crate) hellos: Hellos,
    notices: Notices,
    moves: Moves,
    pub(crate) probes: Probes,
    pub(crate) abuse: Abuse,
    pub(crate) filter: Filter,
    pub(crate) prover: Prover,
    pub(crate) verifier: Verifier,
    /// The first second in which a new egress may cause a save.
    pub(crate) next_session_save: u32,
    pub(crate) random: StdRng,
    pub(crate) actions: Vec<Action>,
    started: Instant,
    last_poll: Instant,
}

impl Control {
    /// All that it draws comes from `seed`, which must be secret and new at each start. The first
    /// [`poll`](Self::poll) gives the packet path its neighbours and blocks, so it comes before any traffic.
    pub fn new(
        config: Config,
        router: Arc<Router>,
        start: Start,
        seed: [u8; 32],
        now: Now,
    ) -> Self {
        let mut random = StdRng::from_seed(seed);
        let recalled = start.neighbors;
        let generation = recalled.generation.unwrap_or_else(|| random.random());
        let mut control = Self {
            transport: Transport::new(&config, generation, start.starts),
            adjacencies: Adjacencies::new(&config, recalled.neighbors, recalled.renewal),
            places: Places::default(),
            hellos: Hellos::new(&config, now.instant),
            notices: Notices::new(),
            moves: Moves::default(),
            probes: Probes::default(),
            abuse: Abuse::new(config.quotas, StdRng::from_rng(&mut random)),
            filter: Filter::new(now.instant),
            prover: Prover::new(config.settings.secret, random.random(), now),
            verifier: Verifier::new(
                &config.settings,
                router.proofs(),
                StdRng::from_rng(&mut random),
                now,
            ),
            next_session_save: now.second,
            config,
            router,
            random,
            actions: Vec::new(),
            started: now.instant,
            last_poll: now.instant,
        };
        let count = control.abuse.blocks.restore(start.blocks, start.age, now.instant);
        if count != 0 {
            control.log(Event::SavedBlocksLifted { count });
        }
        control.install_blocks(now);
        control.follow_adjacencies(now);
        control.prover.restore(start.sessions, now);
        control.follow_verifier(now);
        control
    }

    /// Takes a frame with the control EtherType, or a message about a proof.
    pub fn receive(&mut self, now: Now, port: PortId, frame: &[u8]) -> Result<(), Rejected> {
        if Layout::of(frame).is_none() {
            return self.receive_proof_message(now, port, frame);
        }
        match self.transport.receive(now.instant, port, frame) {
            Ok(Received::Message { from, message, is_new_sender }) => {
                return self.dispatch(now, from, message, is_new_sender);
            }
            Ok(Received::UnprovenHello) => self.hellos.reply_on(port),
            Ok(Received::Ignored) => {}
            Err(Rejection::WrongKey(from)) => {
                self.log(Event::WrongKey { port: self.config.port_name(port).into(), from });
                return Err(Rejected);
            }
            Err(Rejection::Other) => return Err(Rejected),
        }
        Ok(())
    }

    /// Runs the timers that are due, and returns all that is to be done.
    #[must_use]
    pub fn poll(&mut self, now: Now) -> Vec<Action> {
        self.last_poll = now.instant;
        for station in self.transport.take_silent(now.instant) {
            self.adjacencies.time_out(station);
        }
        self.poll_hellos(now);
        let generation = self.transport.generation();
        for to in self.notices.take_due(&mut self.adjacencies, now) {
            self.send(to, Message::Notice { generation });
        }
        self.follow_adjacencies(now);

        let neighbors = self.adjacencies.neighbors();
        let context = RouterContext::new(&self.router, &self.config, neighbors, now);
        self.filter.poll(&mut self.abuse.blocks, &context, now, &mut self.actions);
        for (to, message) in self.abuse.take_due(now.instant) {
            self.send_to_neighbor(to, message);
        }
        self.poll_proofs(now);
        self.moves.poll(&self.router, &self.config, now.instant, &mut self.actions);
        self.take_actions()
    }

    /// Returns what a frame or a command has caused, and leaves the timers for the next [`poll`](Self::poll).
    #[must_use]
    pub fn take_actions(&mut self) -> Vec<Action> {
        mem::take(&mut self.actions)
    }

    /// Returns when [`poll`](Self::poll) has work again, if no frame, command or worker's report comes before.
    pub fn poll_at(&self) -> Instant {
        let now = self.last_poll;
        let timers = [
            self.transport.next_silence(),
            self.notices.next_due(&self.adjacencies, now),
            self.filter.next_due(&self.abuse.blocks),
            self.abuse.next_due(now),
            self.moves.next_due(),
            self.prover.next_due(),
            self.verifier.next_due(),
        ];
        timers.into_iter().flatten().fold(self.hellos.next_due(now), Instant::min)
    }

    pub fn neighbors(&self) -> &Neighbors {
        self.adjacencies.neighbors()
    }

    pub fn save(&self, now: Now) -> Saved {
        let uptime = (now.instant - self.started).as_secs();
        let has_old_entries = uptime < self.config.settings.longest_wait().into();
        Saved {
            neighbors: self.adjacencies.save(self.transport.generation(), has_old_entries),
            blocks: self.abuse.blocks.save(now.instant),
            sessions: self.prover.save(),
        }
    }

    fn dispatch(
        &mut self,
        now: Now,
        from: Station,
        message: Message,
        is_new_sender: bool,
    ) -> Result<(), Rejected> {
        match message {
            Message::Hello(hello) => self.receive_hello(now, from, &hello, is_new_sender),
            Message::Notice { generation } => {
                let is_owed =
                    self.notices.receive(&mut self.adjacencies, from, generation, now.instant);
                // The receipt says that the names are forgotten, so it must come after the forgetting.
                let stale = self.follow_adjacencies(now);
                self.report_stale_blocks(now, from, stale);
                if is_owed {
                    self.send(from, Message::NoticeReceipt { generation });
                }
            }
            Message::NoticeReceipt { .. } => {
                self.adjacencies.confirm(from);
                self.follow_adjacencies(now);
            }
            Message::Probe(id, probe) => {
                self.receive_probe(
                    now,
                    self.neighbors().up_at_station(from).ok_or(Rejected)?,
                    id,
                    probe,
                );
            }
            Message::Waypoint(id, answer) => {
                self.receive_waypoint(
                    now,
                    self.neighbors().up_at_station(from).ok_or(Rejected)?,
                    id,
                    answer,
                );
            }
            Message::Block(..)
            | Message::BlockReceipt(..)
            | Message::Trace(..)
            | Message::Report(..) => {
                let neighbors = self.adjacencies.neighbors();
                let from = neighbors.up_at_station(from).ok_or(Rejected)?;
                let context = RouterContext::new(&self.router, &self.config, neighbors, now);
                let reply = self.abuse.receive(from, message, &context, now.instant);
                let audit = self.abuse.traces.audit.drain(..);
                self.actions.extend(audit.map(Event::Audit).map(Action::Log));
                // A reply goes at once, so that its time says nothing of what else there is to do.
                if let Some((to, reply)) = reply {
                    self.send_to_neighbor(to, reply);
                }
            }
        }
        Ok(())
    }

    fn receive_hello(&mut self, now: Now, from: Station, hello: &Hello, is_new_sender: bool) {
        if is_new_sender {
            self.hellos.reply_on(from.port);
        }
        let heard = Announcement::new(&hello.header, from, &self.config.settings);
        if self.config.settings.ports[from.port.index()].faces != Faces::Routers {
            if is_new_sender {
                self.warn_of(Hellos::overlap_on_link(&self.config, heard));
            }
            return;
        }
        if heard.mismatch.is_none() {
            let ours = self.transport.generation();
            let overlaps = self.hellos.hear_claims(&self.config, ours, &hello.claims);
            self.warn_of(overlaps);
        }
        let fingerprint = fingerprint(heard.generation, from.mac);
        if let Err(reason) = self.adjacencies.hear(heard) {
            self.log(Event::HelloIgnored { port: self.config.port_name(from.port).into(), reason });
        }
        let mut stale = self.follow_adjacencies(now);
        if let Some(id) = self.neighbors().at_station(from) {
            stale += self.abuse.blocks.note_fingerprint(id, fingerprint);
        }
        self.report_stale_blocks(now, from, stale);
    }

    fn poll_hellos(&mut self, now: Now) {
        if self.hellos.begin_interval_if_due(&self.config, now.instant) {
            self.transport.rotate_nonces(&mut self.random);
        }
        for (port, hello) in self.hellos.take_due(&self.config, self.transport.generation()) {
            self.send(Station { port, mac: GROUP }, Message::Hello(hello));
        }
    }

    /// Passes on what the adjacencies want done. Whenever a neighbour is forgotten, so are its HIPs in blocks
    /// and tracebacks. Returns how many blocks have gone stale with that.
    pub(crate) fn follow_adjacencies(&mut self, now: Now) -> usize {
        let mut stale = 0;
        self.places.note_changes(self.adjacencies.neighbors());
        for action in self.adjacencies.take_actions() {
            if let Action::Update(Update::Forget(id)) = action {
                self.actions.push(action);
                stale += self.abuse.blocks.forget_names(Some(id));
                // Stale blocks leave the filter before the neighbour is up again, or they could hit other hosts.
                self.install_blocks(now);
                for (to, report) in self.abuse.traces.forget_names(id) {
                    self.send_to_neighbor(to, report);
                }
            } else {
                self.actions.push(action);
            }
        }
        stale
    }

    fn report_stale_blocks(&mut self, now: Now, of: Station, count: usize) {
        let Some(id) = self.neighbors().at_station(of).filter(|_| count != 0) else { return };
        self.install_blocks(now);
        let name = &self.neighbors()[id].name;
        let line =
            format!("neighbor {name:?} has new HIPs; blocks that no longer filter here: {count}");
        self.log(Event::Audit(line));
    }

    pub(crate) fn install_blocks(&mut self, now: Now) {
        self.filter.install(&self.abuse.blocks, now.instant, &mut self.actions);
    }

    fn warn_of(&mut self, overlaps: impl IntoIterator<Item = Overlap>) {
        for with in overlaps {
            self.log(Event::Overlap { with, interval: self.config.settings.interval });
        }
    }

    pub(crate) fn log(&mut self, event: Event) {
        self.actions.push(Action::Log(event));
    }

    pub(crate) fn send_to_neighbor(&mut self, to: NeighborId, message: Message) {
        if let Some(station) = self.neighbors().get(to).and_then(|neighbor| neighbor.station()) {
            self.send(station, message);
        }
    }

    fn send(&mut self, to: Station, message: Message) {
        if let Some(frame) = self.transport.seal(to, message) {
            self.actions.push(Action::Send { port: to.port, frame });
        }
    }
}

/// Returns a number that changes whenever a neighbour's HIPs do. Its ε follows its MAC, which may change within a
/// generation.
fn fingerprint(generation: u64, mac: Mac) -> u64 {
    generation ^ mac.0.into_iter().fold(0, |bits, byte| bits << 8 | u64::from(byte))
}
