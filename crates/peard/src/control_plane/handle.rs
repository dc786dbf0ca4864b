//! How other threads use the control plane: they send it commands, and read what it has published.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::SeqCst},
        mpsc::{self, Sender},
    },
    time::{Duration, Instant},
};

use arc_swap::{ArcSwap, Guard};
use control::{Control, Neighbors, Now};
use crossbeam::queue::SegQueue;
use forward::NeighborId;

use crate::shared::Shared;

/// The control thread runs a command in each iteration of its loop, until the command returns a
/// reply.
pub(super) type Command = Box<dyn FnMut(&mut Control, Now) -> Option<Reply> + Send>;
/// A reply is sent once the command's actions have been carried out.
pub(super) type Reply = Box<dyn FnOnce() + Send>;

#[derive(Debug, thiserror::Error)]
#[error("the router is stopping")]
pub struct Stopping;

impl From<Stopping> for String {
    fn from(error: Stopping) -> Self {
        error.to_string()
    }
}

/// What the control thread leaves for others. It never waits for them to take it.
#[derive(Default)]
pub(super) struct Published {
    pub neighbors: ArcSwap<Neighbors>,
    pub routes_are_stale: AtomicBool,
    pub needs_saving: AtomicBool,
    /// Each pair is an old number and the new one.
    pub merges: SegQueue<(NeighborId, NeighborId)>,
}

pub struct ControlHandle {
    /// Each caller waits for its reply, so the threads bound the length of this queue.
    pub(super) commands: Sender<Command>,
    pub(super) published: Arc<Published>,
    pub(super) shared: Arc<Shared>,
}

impl ControlHandle {
    /// Runs `command` on the control thread, and returns once its effects have reached the packet
    /// path.
    pub fn call<T: Send + 'static>(
        &self,
        command: impl FnOnce(&mut Control, Now) -> T + Send + 'static,
    ) -> Result<T, Stopping> {
        let mut command = Some(command);
        self.repeat(move |control, now| command.take().map(|command| command(control, now)))
    }

    /// Waits until `query` returns something. Returns `None` if that does not happen in time.
    pub fn wait_for<T: Send + 'static>(
        &self,
        timeout: Duration,
        query: impl Fn(&Control, Now) -> Option<T> + Send + 'static,
    ) -> Result<Option<T>, Stopping> {
        let deadline = Instant::now() + timeout;
        self.repeat(move |control, now| {
            let found = query(control, now);
            (found.is_some() || now.instant >= deadline).then_some(found)
        })
    }

    /// Returns the latest snapshot of the neighbours.
    pub fn neighbors(&self) -> Guard<Arc<Neighbors>> {
        self.published.neighbors.load()
    }

    /// Returns whether anything has changed since the last call that requires the kernel's routes
    /// to be resolved again.
    pub fn take_routes_are_stale(&self) -> bool {
        self.published.routes_are_stale.swap(false, SeqCst)
    }

    pub fn ask_for_saving(&self) {
        self.published.needs_saving.store(true, SeqCst);
    }

    /// Says whether there is something new to save since the last call.
    pub fn take_needs_saving(&self) -> bool {
        self.published.needs_saving.swap(false, SeqCst)
    }

    /// Returns the old and the new number of a neighbour that had two.
    pub fn take_merge(&self) -> Option<(NeighborId, NeighborId)> {
        self.published.merges.pop()
    }

    fn repeat<T: Send + 'static>(
        &self,
        mut attempt: impl FnMut(&mut Control, Now) -> Option<T> + Send + 'static,
    ) -> Result<T, Stopping> {
        let (sender, outcome) = mpsc::channel();
        let command: Command = Box::new(move |control, now| {
            let value = attempt(control, now)?;
            let sender = sender.clone();
            Some(Box::new(move || _ = sender.send(value)))
        });
        self.commands.send(command).map_err(|_| Stopping)?;
        self.shared.control_doorbell.ring();
        outcome.recv().map_err(|_| Stopping)
    }
}
