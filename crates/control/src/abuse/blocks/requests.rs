//! The blocks that we ask of our upstream neighbours, as soft state: each is sent until it is answered,
//! and then now and again.

use std::{
    collections::{BTreeMap, BTreeSet},
    time::{Duration, Instant},
};

use forward::{NeighborId, provenance::Flow};

use crate::{
    message::{BlockReceipt, BlockRequest, Id, Message, Upstream},
    rate::RateLimit,
    transport::Retry,
};

const FIRST_RETRY: Duration = Duration::from_millis(200);
pub const REFRESH: Duration = Duration::from_secs(20);
/// A neighbour counts as silent once the wait for its receipt has grown past this.
const SILENT_AFTER: Duration = FIRST_RETRY.saturating_mul(8);

struct Request {
    flow: Flow,
    whole_router: bool,
    /// It is `None` once the block is lifted.
    until: Option<Instant>,
    /// The latest end that the neighbour may have been told.
    latest_end: Instant,
    /// Tells the receipt for this version from that for an earlier one.
    revision: u32,
    outcome: Upstream,
    retry: Retry,
}

/// The requests to one neighbour.
#[derive(Default)]
struct Queue {
    requests: BTreeMap<Id, Request>,
    /// New requests come first, and then retries and refreshes by their time.
    schedule: BTreeSet<(Option<Instant>, Id)>,
    /// This is half of what a neighbour answers.
    rate: RateLimit<1000, 64>,
}

impl Queue {
    fn insert(&mut self, id: Id, request: Request) {
        self.schedule.insert((request.retry.due(), id));
        self.requests.insert(id, request);
    }

    fn remove(&mut self, id: Id) -> Option<Request> {
        let request = self.requests.remove(&id)?;
        self.schedule.remove(&(request.retry.due(), id));
        Some(request)
    }

    /// Returns the next message that is due and within the rate.
    fn take_due(&mut self, now: Instant) -> Option<Message> {
        loop {
            let &(_, id) = self.schedule.first().filter(|(due, _)| *due <= Some(now))?;
            if self.requests[&id].latest_end <= now {
                self.remove(id);
                continue;
            }
            if !self.rate.allows(now) {
                return None;
            }
            let mut request = self.remove(id)?;
            if request.retry.wait() > SILENT_AFTER {
                request.outcome = Upstream::Silent;
            }
            request.retry.fire(now);
            let message = BlockRequest {
                names: request.flow.names,
                server: request.flow.server,
                whole_router: request.whole_router,
                left: request.until.map_or(Duration::ZERO, |until| until - now),
                revision: request.revision,
            };
            self.insert(id, request);
            return Some(Message::Block(id, message));
        }
    }
}

fn new_retry() -> Retry {
    Retry::with_backoff(FIRST_RETRY, REFRESH)
}

pub struct Requests {
    queues: BTreeMap<NeighborId, Queue>,
    /// Past this many for one neighbour, a lifted block is left to expire there.
    pub(super) most: usize,
}

impl Requests {
    pub fn new(most: usize) -> Self {
        Self { queues: BTreeMap::new(), most }
    }

    /// Asks the neighbour that `flow` comes from, if there is one, or changes what was asked under this ID.
    pub fn set(&mut self, id: Id, flow: Flow, whole_router: bool, until: Instant) {
        let Some(to) = flow.from else { return };
        let queue = self.queues.entry(to).or_default();
        let old = queue.remove(id);
        let request = Request {
            flow,
            whole_router,
            until: Some(until),
            latest_end: old.as_ref().map_or(until, |old| old.latest_end.max(until)),
            revision: old.map_or(0, |old| old.revision.wrapping_add(1)),
            outcome: Upstream::Silent,
            retry: new_retry(),
        };
        queue.insert(id, request);
    }

    pub fn lift(&mut self, to: NeighborId, id: Id) {
        let Some(queue) = self.queues.get_mut(&to) else { return };
        if let Some(old) = queue.remove(id).filter(|_| queue.requests.len() < self.most) {
            let revision = old.revision.wrapping_add(1);
            queue.insert(id, Request { until: None, revision, retry: new_retry(), ..old });
        }
    }

    /// Sends a request no more, unless it is lifted, because its names might now be another host's.
    pub fn suspend(&mut self, to: NeighborId, id: Id) {
        if let Some(queue) = self.queues.get_mut(&to)
            && let Some(old) = queue.remove(id)
        {
            let retry = old.retry.not_before(old.latest_end);
            queue.insert(id, Request { outcome: Upstream::Restarted, retry, ..old });
        }
    }

    pub fn neighbors(&self) -> impl Iterator<Item = NeighborId> {
        self.queues.iter().filter(|(_, queue)| !queue.requests.is_empty()).map(|(&to, _)| to)
    }

    pub fn outcome(&self, to: NeighborId, id: Id) -> Upstream {
        let request = self.queues.get(&to).and_then(|queue| queue.requests.get(&id));
        request.map_or(Upstream::Silent, |request| request.outcome)
    }

    /// Returns the lifted blocks that the neighbour may still hold, each with the time at which it ends there.
    pub fn lifted(&self) -> impl Iterator<Item = (Id, Flow, Instant)> {
        let all = self.queues.values().flat_map(|queue| &queue.requests);
        let lifted = all.filter(|(_, request)| request.until.is_none());
        lifted.map(|(&id, request)| (id, request.flow, request.latest_end))
    }

    pub fn receive_receipt(
        &mut self,
        from: NeighborId,
        id: Id,
        receipt: BlockReceipt,
        now: Instant,
    ) {
        let Some(queue) = self.queues.get_mut(&from) else { return };
        if queue.requests.get(&id).is_none_or(|request| request.revision != receipt.revision) {
            return;
        }
        // A lift that is confirmed needs no refresh.
        if let Some(request) = queue.remove(id).filter(|request| request.until.is_some()) {
            let retry = new_retry().not_before(now + REFRESH);
            queue.insert(id, Request { outcome: receipt.outcome, retry, ..request });
        }
    }

    pub fn take_due(&mut self, now: Instant) -> Vec<(NeighborId, Message)> {
        let mut messages = Vec::new();
        for (&to, queue) in &mut self.queues {
            while let Some(message) = queue.take_due(now) {
                messages.push((to, message));
            }
        }
        messages
    }

    pub fn next_due(&self, now: Instant) -> Option<Instant> {
        let next = |queue: &Queue| {
            let &(due, _) = queue.schedule.first()?;
            Some(due.unwrap_or(now).max(queue.rate.next_token(now)))
        };
        self.queues.values().filter_map(next).min()
    }
}
