//! Chooses the neighbours that give up their places when few are left.

use std::{
    collections::BTreeMap,
    time::{Duration, Instant},
};

use forward::{NeighborId, settings::MAX_NEIGHBORS};

use super::neighbors::Neighbors;

/// Places are freed until there are this many. So a neighbour that is down stays in the list while there is room.
pub const SPARE_PLACES: usize = MAX_NEIGHBORS / 3;
/// One that has been heard may be only restarting. By this time its tracebacks and traceroutes have ended too.
const GRACE: Duration = Duration::from_secs(11);

/// Since when each neighbour has been seen down and unused.
#[derive(Default)]
pub struct Places(BTreeMap<NeighborId, Instant>);

impl Places {
    /// Returns the neighbours to free, of those that are down and not `is_used`.
    pub fn choose(
        &mut self,
        neighbors: &Neighbors,
        is_used: impl Fn(NeighborId) -> bool,
        now: Instant,
    ) -> Vec<NeighborId> {
        let unused = neighbors
            .iter()
            .filter(|(id, it)| !(it.is_up() || it.is_static || it.is_free || is_used(*id)));
        self.0 = unused.map(|(id, _)| (id, self.0.get(&id).copied().unwrap_or(now))).collect();
        let may_go = self.0.iter().filter_map(|(&id, &since)| {
            let was_heard = neighbors[id].link.is_some();
            (!was_heard || now - since >= GRACE).then_some((was_heard, since, id))
        });
        let mut may_go: Vec<_> = may_go.collect();
        may_go.sort_unstable();
        may_go.truncate(SPARE_PLACES.saturating_sub(neighbors.free_places()));
        may_go.into_iter().map(|(.., id)| id).collect()
    }

    /// Starts the time anew for the neighbours that are up.
    pub fn note_changes(&mut self, neighbors: &Neighbors) {
        self.0.retain(|&id, _| !neighbors[id].is_up() && !neighbors[id].is_free);
    }
}
