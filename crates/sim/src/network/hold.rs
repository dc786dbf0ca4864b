//! Datagrams that wait for a proof. As in the daemon, they are run again when one comes, and in each second.

use forward::PortId;

use super::{Flight, Network};
use crate::{journey::Fate, time::SECOND};

pub struct Held {
    port: PortId,
    flight: Box<Flight>,
}

impl Network<'_> {
    pub(super) fn hold(&mut self, router: usize, port: PortId, mut flight: Box<Flight>) {
        flight.held_since.get_or_insert(self.seconds());
        if self.held[router].is_empty() {
            self.control_links.add_retry((self.now() / SECOND + 1) * SECOND, router);
        }
        self.held[router].push(Held { port, flight });
        self.held_count += 1;
    }

    pub(super) fn retry_held(&mut self, router: usize) {
        for Held { port, flight } in self.take_held(router, |_| true) {
            self.schedule(self.now(), router, port, flight);
        }
    }

    /// A restart loses all that is held, and the forgetting of a neighbour what came from routers.
    pub(super) fn lose_held(&mut self, router: usize, from_hosts_too: bool) {
        for Held { flight, .. } in
            self.take_held(router, |held| from_hosts_too || held.flight.came_by.is_some())
        {
            self.end(flight, Fate::Lost);
        }
    }

    fn take_held(&mut self, router: usize, is_wanted: impl Fn(&Held) -> bool) -> Vec<Held> {
        let taken: Vec<_> = self.held[router].extract_if(.., |held| is_wanted(held)).collect();
        self.held_count -= taken.len();
        taken
    }
}
