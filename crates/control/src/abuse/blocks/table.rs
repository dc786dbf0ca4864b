//! Which blocks hold here, who asked for them, and how many each may have.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
    time::{Duration, Instant},
};

use forward::{
    NeighborId,
    proofs::Pseudonym,
    provenance::{Block, Flow, Whom},
};
use rand::{Rng, rngs::StdRng};

use super::requests::Requests;
use crate::{
    abuse::context::{Context, Requester},
    config::Quotas,
    message::{BlockRequest, Id, Upstream},
};

pub const LONGEST_BLOCK: Duration = Duration::from_secs(24 * 3600);
/// A refresh that moves the end by less than this has only been delayed on its way.
const JITTER: Duration = Duration::from_millis(500);

/// Only the requester knows the ID, and only the requester can use it.
pub type BlockKey = (Requester, Id);

/// A host as an egress knows it on every path: the pseudonym of its ingress, and its stable ID.
pub type StableName = (Pseudonym, u32);

pub struct Record {
    pub filter: Block,
    pub whole_router: bool,
    /// The alias that our operator gave.
    pub alias: Option<IpAddr>,
    /// The host behind that alias, if its path has a proof.
    pub name: Option<StableName>,
    pub until: Instant,
    /// The ID under which we ask for the block upstream.
    pub upstream_id: Id,
    /// Whoever gave the flow its names has forgotten them, and may give them to others. The record stays so
    /// that the block can still be lifted where it still holds.
    pub is_stale: bool,
}

impl Record {
    pub(super) fn new(
        flow: Flow,
        whom: Whom,
        whole_router: bool,
        until: Instant,
        upstream_id: Id,
    ) -> Self {
        let filter = Block { flow, whom, dropped: Default::default() };
        Self { filter, whole_router, alias: None, name: None, until, upstream_id, is_stale: false }
    }

    /// Returns `None` once the record is stale.
    pub fn flow(&self) -> Option<Flow> {
        (!self.is_stale).then_some(self.filter.flow)
    }

    /// Ports, MACs and our own HIP outlast our secrets, so a stale block that goes by those still holds.
    pub fn is_enforced(&self) -> bool {
        !self.is_stale || self.filter.flow.from.is_none() && self.filter.whom != Whom::Host
    }

    fn request_upstream(&self, requests: &mut Requests) {
        // Upstream knows nothing of our next hops, and would stop the shares of the others too.
        let whole_router = self.filter.whom == Whom::Router { via: None };
        requests.set(self.upstream_id, self.filter.flow, whole_router, self.until);
        if let Some(to) = self.filter.flow.from.filter(|_| self.is_stale) {
            requests.suspend(to, self.upstream_id);
        }
    }
}

pub struct Blocks {
    pub(super) records: BTreeMap<BlockKey, Record>,
    /// Our operator's records that have a name.
    pub(super) by_pseudonym: BTreeSet<(Pseudonym, Id)>,
    counts: BTreeMap<Requester, usize>,
    pub requests: Requests,
    /// Says which of each neighbour's generations the records' HIPs are from. It is saved with them.
    pub(super) fingerprints: BTreeMap<NeighborId, u64>,
    quotas: Quotas,
    pub(super) random: StdRng,
    pub(super) version: u64,
}

impl Blocks {
    pub fn new(quotas: Quotas, random: StdRng) -> Self {
        Self {
            records: BTreeMap::new(),
            by_pseudonym: BTreeSet::new(),
            counts: BTreeMap::new(),
            requests: Requests::new(2 * quotas.blocks),
            fingerprints: BTreeMap::new(),
            quotas,
            random,
            version: 0,
        }
    }

    pub fn records(&self) -> &BTreeMap<BlockKey, Record> {
        &self.records
    }

    /// Blocks that are set stay, whatever the new quotas are.
    pub fn set_quotas(&mut self, quotas: Quotas) {
        self.quotas = quotas;
        self.requests.most = 2 * quotas.blocks;
    }

    /// Returns the neighbours that a block or a request refers to.
    pub fn neighbors(&self) -> BTreeSet<NeighborId> {
        let named = self
            .records
            .iter()
            .flat_map(|(&(requester, _), record)| [requester, record.filter.flow.from]);
        named.flatten().chain(self.requests.neighbors()).collect()
    }

    /// It is for a number that may go to another neighbour.
    pub fn forget_fingerprint(&mut self, neighbor: NeighborId) {
        self.fingerprints.remove(&neighbor);
    }

    /// It rises with each change that the filter or the saved state must follow.
    pub fn version(&self) -> u64 {
        self.version
    }

    /// Returns our operator's blocks of an alias. There may be several, since an alias may have passed to
    /// another host since it was blocked.
    pub fn of_alias(
        &self,
        alias: IpAddr,
        server: IpAddr,
    ) -> impl Iterator<Item = (BlockKey, &Record)> {
        let own = self.records.range((None, 0)..=(None, Id::MAX));
        own.filter(move |(_, it)| it.alias == Some(alias) && it.filter.flow.server == server)
            .map(|(&key, record)| (key, record))
    }

    /// Sets a block for our operator, or moves the end of one that is set. Returns `None` if there is no room.
    pub fn set(
        &mut self,
        alias: IpAddr,
        flow: Flow,
        whole_router: bool,
        until: Instant,
        context: &impl Context,
    ) -> Option<BlockKey> {
        let known = self
            .of_alias(alias, flow.server)
            .find(|(_, it)| it.flow() == Some(flow) && it.whole_router == whole_router)
            .map(|(key, _)| key);
        if let Some(key) = known {
            self.move_end(key, until);
            return Some(key);
        }
        let key = (None, self.random.random());
        let whom = context.whom(&flow, whole_router, None);
        let record = Record::new(flow, whom, whole_router, until, self.random.random());
        self.insert(key, Record { alias: Some(alias), ..record }).then_some(key)
    }

    /// Nothing in the outcome depends on what lies upstream, not even whether anything does.
    pub fn receive_request(
        &mut self,
        from: NeighborId,
        id: Id,
        request: BlockRequest,
        context: &impl Context,
        now: Instant,
    ) -> Upstream {
        let key = (Some(from), id);
        if request.left.is_zero() || !context.accepts_blocks(from) {
            self.lift(key);
            return if request.left.is_zero() { Upstream::Confirmed } else { Upstream::Refused };
        }
        let until = now + request.left.min(LONGEST_BLOCK);
        let flow = context.flow_of_request(from, request.names, request.server);
        if let Some(record) = self.records.get(&key) {
            // A block outlasts a change of path, but a former next hop cannot prolong it.
            let is_longer = until > record.until + JITTER;
            if is_longer && (flow.is_none() || flow != record.flow()) {
                return Upstream::UnknownFlow;
            }
            if is_longer || until + JITTER < record.until {
                self.move_end(key, until);
            }
            return Upstream::Confirmed;
        }
        let Some(flow) = flow else { return Upstream::UnknownFlow };
        let whom = context.whom(&flow, request.whole_router, Some(from));
        let record = Record::new(flow, whom, request.whole_router, until, self.random.random());
        if self.insert(key, record) { Upstream::Confirmed } else { Upstream::Quota }
    }

    pub fn lift(&mut self, key: BlockKey) {
        let Some(record) = self.records.remove(&key) else { return };
        if let Some((pseudonym, _)) = record.name {
            self.by_pseudonym.remove(&(pseudonym, key.1));
        }
        self.counts.entry(key.0).and_modify(|count| *count -= 1);
        self.version += 1;
        if let Some(to) = record.filter.flow.from {
            self.requests.lift(to, record.upstream_id);
        }
    }

    pub fn expire(&mut self, now: Instant) {
        self.lift_all(|_, record| record.until <= now);
    }

    /// Ends the blocks of neighbours that are no longer in `accept_blocks`.
    pub fn lift_unaccepted(&mut self, context: &impl Context) {
        let requesters =
            self.counts.iter().filter(|(_, count)| **count != 0).filter_map(|(id, _)| *id);
        let unaccepted: Vec<_> = requesters.filter(|&id| !context.accepts_blocks(id)).collect();
        for id in unaccepted {
            self.lift_all(|requester, _| requester == Some(id));
        }
    }

    /// A neighbour with a new fingerprint has new HIPs. Returns how many blocks go stale with that.
    pub fn note_fingerprint(&mut self, neighbor: NeighborId, fingerprint: u64) -> usize {
        let before = self.fingerprints.insert(neighbor, fingerprint);
        if before == Some(fingerprint) {
            return 0;
        }
        self.version += 1;
        if before.is_some() { self.forget_names(Some(neighbor)) } else { 0 }
    }

    /// The names of a neighbour, or with `None` those of our own hosts, may go to others from now on.
    /// Returns how many blocks go stale with that.
    pub fn forget_names(&mut self, of: Option<NeighborId>) -> usize {
        let mut count = 0;
        for record in self.records.values_mut() {
            if record.flow().is_some_and(|flow| flow.from == of) {
                record.is_stale = true;
                record.request_upstream(&mut self.requests);
                self.version += 1;
                count += 1;
            }
        }
        count
    }

    /// Returns false if there is no room.
    pub(super) fn insert(&mut self, key: BlockKey, record: Record) -> bool {
        if !self.has_room(key.0) {
            return false;
        }
        record.request_upstream(&mut self.requests);
        self.by_pseudonym.extend(record.name.map(|(pseudonym, _)| (pseudonym, key.1)));
        self.records.insert(key, record);
        *self.counts.entry(key.0).or_default() += 1;
        self.version += 1;
        true
    }

    fn has_room(&self, requester: Requester) -> bool {
        let count = |requester| self.counts.get(&requester).copied().unwrap_or(0);
        let Quotas { blocks, blocks_per_neighbor } = self.quotas;
        // Neighbours leave a quarter to our operator.
        let of_neighbors = self.records.len() - count(None);
        let is_within_share =
            count(requester) < blocks_per_neighbor && of_neighbors < blocks - blocks / 4;
        self.records.len() < blocks && (requester.is_none() || is_within_share)
    }

    pub(super) fn move_end(&mut self, key: BlockKey, until: Instant) {
        if let Some(record) = self.records.get_mut(&key) {
            record.until = until;
            record.request_upstream(&mut self.requests);
            self.version += 1;
        }
    }

    fn lift_all(&mut self, is_over: impl Fn(Requester, &Record) -> bool) {
        let over = self.records.iter().filter(|(key, record)| is_over(key.0, record));
        for key in over.map(|(&key, _)| key).collect::<Vec<_>>() {
            self.lift(key);
        }
    }
}
