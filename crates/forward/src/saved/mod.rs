//! The tables outside a running router, so that a restart breaks no connection.
//!
//! [`Router::save`] copies them while traffic runs. Each later change is noted in a [`Journal`] before any
//! datagram depends on it, so a copy and its journal together hold all that a dead process had given out.

mod replay;

pub use crate::journal::{Damage, Entry, Journal, Loss, Past, Unfit};
use crate::router::Router;
pub use crate::tables::Withdrawn;

impl Router {
    /// All entries, with every change whose note was begun before the call. Not while this thread is pinned.
    pub fn save(&self) -> Vec<Entry> {
        lockfree::wait_for_readers();
        let planes =
            self.tables.planes.iter().flat_map(|it| it.drt.save().chain(it.bindings.save()));
        // The journal has each sender that is named or freed meanwhile.
        self.tables
            .hrt
            .save()
            .chain(planes)
            .chain(self.tables.senders.save())
            .chain(self.tables.horizon.save())
            .collect()
    }
}
