//! Writes the state whenever it has changed. While the router runs, only this thread waits for that disk.

use std::{
    sync::{
        Arc,
        atomic::Ordering::Relaxed,
        mpsc::{Receiver, Sender},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use api::{
    control::Rekeyed,
    state_file::{Header, Identity},
};
use control::{Control, Now, Saved};
use forward::{saved::Journal, view::Life};

use super::{disk::Disk, machine};
use crate::{control_plane::ControlThread, runtime::Runtime};

const TICK: Duration = Duration::from_millis(50);
const LONGEST_HOLD_DOWN: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq)]
enum Occasion {
    Start,
    Change,
    Rekey,
    Stop,
}

/// What a start leaves for the first save, since no file may change before the router is sure to run.
#[derive(Clone, Copy)]
pub struct Pending {
    pub sets_tables_aside: bool,
    pub installs_journal: bool,
}

/// The journal's records refer to neighbours by number, so these two must be taken at the same
/// moment.
struct Checkpoint {
    saved: Saved,
    position: u64,
}

pub struct StateWriter {
    disk: Disk,
    journal: Arc<Journal>,
    identity: Identity,
    pending: Pending,
    /// The journal's position at the last save.
    position: u64,
    /// A change of neighbours or blocks waits until then, so that saving takes a tenth of the time at most.
    next_save: Instant,
    is_failing: bool,
}

impl StateWriter {
    pub(super) fn new(
        disk: Disk,
        journal: Arc<Journal>,
        identity: Identity,
        pending: Pending,
    ) -> Self {
        Self {
            disk,
            journal,
            identity,
            pending,
            position: 0,
            next_save: Instant::now(),
            is_failing: false,
        }
    }

    /// Saves the state for the first time, before anything is sent. After this, no earlier file can
    /// be mistaken for the latest.
    pub fn begin(&mut self, runtime: &Runtime, control: &mut ControlThread) -> Result<()> {
        if self.pending.sets_tables_aside {
            self.disk.set_tables_aside();
        }
        runtime.control.take_needs_saving();
        let mut checkpoint = control.call(self.checkpoint());
        // `Journal::bar` below voids all earlier copies, with a note that takes one position.
        checkpoint.position += 1;
        if self.write(runtime, checkpoint, Occasion::Start).is_err() {
            let path = &self.disk.tables;
            self.disk
                .truncate_tables()
                .with_context(|| format!("cannot replace or empty {path:?}"))?;
        }
        if self.pending.installs_journal {
            self.disk.install_journal();
        }
        self.journal.bar();
        Ok(())
    }

    /// Saves what changes until the router stops. Rekeys run here too, so that no copy has tables of one
    /// secret under another.
    pub fn run(&mut self, runtime: &Runtime, rekeys: Receiver<Sender<Result<Rekeyed, String>>>) {
        while !runtime.shared.stop.load(Relaxed) {
            if let Ok(reply) = rekeys.recv_timeout(TICK) {
                let _ = reply.send(self.rekey(runtime));
            }
            if self.is_due(runtime) {
                // The log has the cause of a failure, and the next turn tries again.
                let _ = self.save(runtime, Occasion::Change);
            }
        }
    }

    /// It is called once all other threads have stopped.
    pub fn finish(&mut self, runtime: &Runtime, control: &mut ControlThread) {
        let _ = self.write(runtime, control.call(self.checkpoint()), Occasion::Stop);
    }

    fn is_due(&self, runtime: &Runtime) -> bool {
        let may_save = Instant::now() >= self.next_save;
        if self.is_failing {
            return may_save;
        }
        may_save && runtime.control.take_needs_saving()
            || self.journal.position() - self.position >= Journal::NOTES / 4
    }

    /// Returns the command that takes a checkpoint.
    fn checkpoint(&self) -> impl FnOnce(&mut Control, Now) -> Checkpoint + Send + use<> {
        let journal = Arc::clone(&self.journal);
        move |control, now| Checkpoint { saved: control.save(now), position: journal.position() }
    }

    fn save(&mut self, runtime: &Runtime, occasion: Occasion) -> Result<(), String> {
        runtime.control.take_needs_saving();
        let checkpoint = runtime.control.call(self.checkpoint())?;
        self.write(runtime, checkpoint, occasion)
    }

    fn write(
        &mut self,
        runtime: &Runtime,
        checkpoint: Checkpoint,
        occasion: Occasion,
    ) -> Result<(), String> {
        let start = Instant::now();
        let entries = runtime.shared.router.save();
        let header = Header {
            interval: runtime.config.settings.interval,
            identity: self.identity,
            moment: machine::moment(runtime.shared.clock.seconds()),
            is_final: occasion == Occasion::Stop,
            journal: self.journal.id(),
            position: checkpoint.position,
            ports: machine::ports(&runtime.config),
            neighbors: checkpoint.saved.neighbors,
            blocks: checkpoint.saved.blocks,
            sessions: checkpoint.saved.sessions,
            unsaved_routes: runtime.added_routes.load(Relaxed),
            shut_ports: runtime.shut_ports(),
            is_of_first_release: false,
        };
        let path = &self.disk.tables;
        // The count of losses must outlast the next loss.
        let is_durable = occasion != Occasion::Change || self.identity.loss.is_some();
        let outcome = self.disk.write_tables(&header, &entries, is_durable);
        let outcome = outcome.map_err(|error| format!("cannot write {path:?}: {error}"));
        match &outcome {
            Err(error) if !self.is_failing || occasion != Occasion::Change => {
                log::error!("{error}; until it can be written, a restart may end connections");
            }
            Ok(()) if self.is_failing => log::info!("{path:?} can be written again"),
            _ => {}
        }
        self.position = checkpoint.position;
        self.is_failing = outcome.is_err();
        let hold_down = if self.is_failing { LONGEST_HOLD_DOWN } else { 10 * start.elapsed() };
        self.next_save = Instant::now() + hold_down.min(LONGEST_HOLD_DOWN);
        outcome
    }

    fn rekey(&mut self, runtime: &Runtime) -> Result<Rekeyed, String> {
        let router = &runtime.shared.router;
        let second = runtime.shared.clock.seconds();
        let aliases = router.drt(second).filter(|it| matches!(it.life, Life::Live(_))).count();
        let hosts = router.hosts(second).count();
        let secret = rand::random();
        let neighbors = runtime.control.call(move |control, now| control.rekey(now, secret))?;
        self.identity.secret = secret;
        log::warn!(aliases, hosts; "rekeyed: connections through this router have ended, if it is their ingress or egress");
        let unsaved = self.save(runtime, Occasion::Rekey).err();
        Ok(Rekeyed { aliases, hosts, neighbors, unsaved })
    }
}
