//! The blocks that we ask of our upstream neighbours, as soft state: each is sent until it is answered,
//! and then now and again.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use api::abuse::Upstream;
use forward::{NeighborId, provenance::Flow};

use super::{
    message::{Id, Message, Order},
    protocol::Letter,
    rate::Rate,
};

const FIRST_RETRY: Duration = Duration::from_millis(200);
pub const REFRESH: Duration = Duration::from_secs(20);

struct Sent {
    flow: Flow,
    whole_router: bool,
    /// `None` once it is lifted.
    until: Option<Instant>,
    /// The latest end that the neighbour may have been told.
    latest: Instant,
    /// Tells the receipt for this version from that for an earlier one.
    revision: u32,
    outcome: Upstream,
    /// `None` is ahead of all retries and refreshes.
    due: Option<Instant>,
    wait: Duration,
}

#[derive(Default)]
struct Queue {
    orders: BTreeMap<Id, Sent>,
    schedule: BTreeSet<(Option<Instant>, Id)>,
    /// Half of what a neighbour answers.
    rate: Rate<1000, 64>,
}

impl Queue {
    fn insert(&mut self, id: Id, sent: Sent) {
        self.schedule.insert((sent.due, id));
        self.orders.insert(id, sent);
    }

    fn remove(&mut self, id: Id) -> Option<Sent> {
        self.orders.remove(&id).inspect(|sent| _ = self.schedule.remove(&(sent.due, id)))
    }
}

pub struct Orders {
    queues: BTreeMap<NeighborId, Queue>,
    /// Past this many for one neighbour, a lifted block is left to expire there.
    most: usize,
}

impl Orders {
    pub fn new(most: usize) -> Self {
        Self { queues: BTreeMap::new(), most }
    }

    /// Asks the neighbour that `flow` comes from, if any, or changes what was asked under this ID.
    pub fn set(&mut self, id: Id, flow: Flow, whole_router: bool, until: Instant) {
        let Some(to) = flow.from else { return };
        let queue = self.queues.entry(to).or_default();
        let (revision, latest) = queue
            .remove(id)
            .map_or((0, until), |old| (old.revision.wrapping_add(1), old.latest.max(until)));
        let (until, outcome, due, wait) = (Some(until), Upstream::Silent, None, FIRST_RETRY);
        queue.insert(id, Sent { flow, whole_router, until, latest, revision, outcome, due, wait });
    }

    pub fn lift(&mut self, to: NeighborId, id: Id) {
        let Some(queue) = self.queues.get_mut(&to) else { return };
        if let Some(old) = queue.remove(id).filter(|_| queue.orders.len() < self.most) {
            let revision = old.revision.wrapping_add(1);
            queue.insert(id, Sent { until: None, revision, due: None, wait: FIRST_RETRY, ..old });
        }
    }

    /// Sends it no more, unless it is lifted: its names might now be those of another.
    pub fn suspend(&mut self, to: NeighborId, id: Id) {
        if let Some(queue) = self.queues.get_mut(&to)
            && let Some(sent) = queue.remove(id)
        {
            queue.insert(id, Sent { outcome: Upstream::Restarted, due: Some(sent.latest), ..sent });
        }
    }

    pub fn outcome(&self, to: NeighborId, id: Id) -> Upstream {
        let sent = self.queues.get(&to).and_then(|queue| queue.orders.get(&id));
        sent.map_or(Upstream::Silent, |sent| sent.outcome)
    }

    /// Those that the neighbour may still hold.
    pub fn lifted(&self) -> impl Iterator<Item = (Id, Flow, Instant)> {
        let all = self.queues.values().flat_map(|queue| &queue.orders);
        all.filter(|(_, sent)| sent.until.is_none()).map(|(&id, sent)| (id, sent.flow, sent.latest))
    }

    pub fn take_receipt(
        &mut self,
        from: NeighborId,
        id: Id,
        revision: u32,
        outcome: Upstream,
        now: Instant,
    ) {
        let is_awaited =
            |queue: &&mut Queue| queue.orders.get(&id).is_some_and(|it| it.revision == revision);
        let Some(queue) = self.queues.get_mut(&from).filter(is_awaited) else { return };
        if let Some(sent) = queue.remove(id).filter(|sent| sent.until.is_some()) {
            queue.insert(id, Sent { outcome, due: Some(now + REFRESH), wait: FIRST_RETRY, ..sent });
        }
    }

    pub fn due(&mut self, now: Instant) -> Vec<Letter> {
        let mut letters = Vec::new();
        for (&to, queue) in &mut self.queues {
            while let Some(&(due, id)) = queue.schedule.first()
                && due <= Some(now)
                && (queue.orders[&id].latest <= now || queue.rate.allows(now))
                && let Some(mut sent) = queue.remove(id)
            {
                if sent.latest <= now {
                    continue;
                }
                let Sent { flow: Flow { names, server, .. }, whole_router, revision, .. } = sent;
                let left = sent.until.map_or(Duration::ZERO, |until| until - now);
                let order = Order { names, server, whole_router, left, revision };
                letters.push((to, id, Message::Block(order)));
                if sent.wait > 8 * FIRST_RETRY {
                    sent.outcome = Upstream::Silent;
                }
                (sent.due, sent.wait) = (Some(now + sent.wait), REFRESH.min(2 * sent.wait));
                queue.insert(id, sent);
            }
        }
        letters
    }
}
