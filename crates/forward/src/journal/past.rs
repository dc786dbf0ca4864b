//! What a router starts from.

use std::sync::Arc;

use serde::{Deserialize, Serialize};

use super::{entry::Entry, ring::Journal};
use crate::{
    ids::{NeighborId, PortId},
    settings::MAX_NEIGHBORS,
};

/// What a router takes over from the one that ran before it. By default, nothing.
#[derive(Default)]
pub struct Past {
    /// The secret that it first had. Where entries lie, and which paths flows take, go on following that.
    pub seed: Option<[u8; 16]>,
    pub entries: Vec<Entry>,
    /// For each of its neighbours and ports, which one that is now.
    pub neighbors: Vec<Option<NeighborId>>,
    pub ports: Vec<Option<PortId>>,
    /// The time goes on from that of the entries.
    pub now: u32,
    pub loss: Option<Loss>,
    /// Where changes are to be noted.
    pub journal: Option<Arc<Journal>>,
}

/// The tables were lost, and servers may still answer to aliases that nobody knows of.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub struct Loss {
    /// How often that has happened.
    pub count: u32,
    /// When the last such answer is overdue.
    pub until: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Unfit {
    #[error("it holds an entry that no router makes")]
    Impossible,
    #[error("its entries do not fit within the present limits")]
    NoRoom,
}

impl Past {
    pub(crate) fn neighbor(&self, former: NeighborId) -> NeighborId {
        match self.neighbors.get(former.index()) {
            _ if former == NeighborId::LOCAL => former,
            Some(&Some(neighbor)) if former.index().max(neighbor.index()) < MAX_NEIGHBORS => {
                neighbor
            }
            _ => NeighborId::GONE,
        }
    }
}
