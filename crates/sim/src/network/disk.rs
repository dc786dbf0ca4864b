//! What `peard` would keep in a router's state folder.

use std::sync::Arc;

use forward::{
    NeighborId, PortId, Router, Settings,
    saved::{Entry, Journal, Loss, Past},
};

pub struct Disk {
    journal: Arc<Journal>,
    /// The tables as they were at `position` of the journal.
    copy: Vec<Entry>,
    position: u64,
    seed: [u8; 16],
    pub loss: Option<Loss>,
}

impl Disk {
    pub fn new(settings: &Settings, loss: Option<Loss>) -> Self {
        let journal = Arc::new(Journal::new(0, loss.map_or(0, |loss| loss.count)));
        Self { journal, copy: Vec::new(), position: 0, seed: settings.secret, loss }
    }

    pub fn save(&mut self, router: &Router) {
        self.position = self.journal.position();
        self.copy = router.save();
    }

    /// Brings the copy up to date, as after a kill.
    pub fn replay(&mut self, now: u32) {
        let replayed = self.journal.replay(std::mem::take(&mut self.copy), self.position, now);
        self.copy = replayed.expect("the journal has every change since the copy");
        self.position = self.journal.position();
    }

    pub fn past(&self, settings: &Settings, now: u32) -> Past {
        Past {
            seed: Some(self.seed),
            entries: self.copy.clone(),
            neighbors: (0..settings.neighbors.len() as u8).map(NeighborId).map(Some).collect(),
            ports: (0..settings.ports.len() as u8).map(PortId).map(Some).collect(),
            now,
            loss: self.loss,
            journal: Some(self.journal.clone()),
        }
    }
}
