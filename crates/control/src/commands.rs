//! What the operator and the routes can ask of the control plane. Each command may leave actions to be taken.

use std::{collections::BTreeSet, net::IpAddr, sync::atomic::Ordering::Relaxed, time::Duration};

use forward::{NeighborId, PortId, provenance::Flow};
use rand::Rng;

use crate::{
    abuse::{BlockKey, Context, Record, RouterContext},
    action::{Action, Event, Update},
    config::{Config, StaticNeighbor},
    machine::Control,
    message::{Id, Report, Upstream},
    proof::Prover,
    time::Now,
};

/// The traffic that an operator at the egress wants to stop.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    pub alias: IpAddr,
    pub server: IpAddr,
    /// The block is for all hosts of the alias's originating router.
    pub whole_router: bool,
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum CommandError {
    #[error(
        "{alias} is no alias that has lately written to {server} through this router\n  \
         help: ask at the server's own router; `pearctl show talkers` and `show drt` list its aliases"
    )]
    UnknownAlias { alias: IpAddr, server: IpAddr },
    #[error(
        "there is room for only {0} blocks (limits.blocks)\n  help: lift some, or block whole routers with --router"
    )]
    NoRoom(usize),
    #[error("there is no block of {target}\n  help: {help}")]
    NotBlocked { target: Target, help: &'static str },
}

/// One block that this router holds.
#[derive(Clone, Copy, Debug)]
pub struct BlockStatus {
    pub key: BlockKey,
    pub flow: Flow,
    /// Only the egress knows the alias.
    pub alias: Option<IpAddr>,
    pub whole_router: bool,
    /// The flow's names may since have gone to another host.
    pub is_stale: bool,
    pub left: Duration,
    /// It is `None` where the traffic starts here.
    pub upstream: Option<Upstream>,
    pub dropped: u64,
}

impl Control {
    /// Returns the neighbour that is a route's next hop. One that has not been heard from starts out down.
    pub fn resolve_next_hop(
        &mut self,
        now: Now,
        port: PortId,
        address: IpAddr,
    ) -> Result<NeighborId, String> {
        let id = self.adjacencies.resolve(port, address);
        self.follow_adjacencies(now);
        id
    }

    /// Frees the places of neighbours that have gone, if fewer than [`SPARE_PLACES`](crate::SPARE_PLACES) are left. No
    /// route may get another next hop meanwhile than those in `next_hops`. Returns how many it freed.
    pub fn free_places(&mut self, now: Now, next_hops: &BTreeSet<NeighborId>) -> usize {
        let in_blocks = self.abuse.blocks.neighbors();
        let is_used = |id| next_hops.contains(&id) || in_blocks.contains(&id);
        let gone = self.places.choose(self.adjacencies.neighbors(), is_used, now.instant);
        for &id in &gone {
            self.adjacencies.free(id);
            self.abuse.blocks.forget_fingerprint(id);
        }
        self.follow_adjacencies(now);
        gone.len()
    }

    pub fn clear_neighbor(&mut self, now: Now, word: &str) -> Result<(), String> {
        self.adjacencies.clear(self.neighbors().find(word)?);
        self.follow_adjacencies(now);
        Ok(())
    }

    /// Begins a reload: it finds a number for each static neighbour, and brings up those that are new.
    pub fn admit_neighbors(
        &mut self,
        now: Now,
        wanted: &[StaticNeighbor],
    ) -> Result<Vec<NeighborId>, String> {
        let ids = self.adjacencies.admit(wanted);
        self.follow_adjacencies(now);
        ids
    }

    /// Ends a reload, once the routes use the numbers that [`admit_neighbors`](Self::admit_neighbors) gave.
    /// Returns the neighbours that are gone for good.
    ///
    /// The ports must be those that the router was started with.
    pub fn reconfigure(&mut self, now: Now, config: Config, ids: &[NeighborId]) -> Vec<NeighborId> {
        let gone = self.adjacencies.commit(&config.neighbors, ids);
        self.transport.set_keys(&config);
        self.abuse.blocks.set_quotas(config.quotas);
        // Neighbours must learn of a longer interval before they miss a hello.
        if config.hello_interval != self.config.hello_interval {
            self.hellos.restart_interval(now.instant);
        }
        self.config = config;
        self.follow_adjacencies(now);
        gone
    }

    /// Gives the router a new secret and a new generation. Returns how many neighbours were up.
    pub fn rekey(&mut self, now: Now, secret: [u8; 16]) -> usize {
        let were_up = self.neighbors().iter().filter(|(_, neighbor)| neighbor.is_up()).count();
        self.actions.push(Action::Update(Update::Rekey(secret)));
        self.transport.set_generation(self.random.random());
        self.hellos.restart_interval(now.instant);
        self.adjacencies.begin_renewal(now.second + self.config.settings.longest_wait());
        self.follow_adjacencies(now);
        self.prover = Prover::new(secret, self.random.random(), now);
        self.verifier.rekey(secret, now);
        self.follow_verifier(now);
        self.abuse.blocks.forget_names(None);
        self.install_blocks(now);
        were_up
    }

    /// Sets a block, or moves the end of one that is set.
    pub fn block(
        &mut self,
        now: Now,
        target: Target,
        time: Duration,
    ) -> Result<BlockStatus, CommandError> {
        let flow = self.flow_of(target.alias, target.server)?;
        let context =
            RouterContext::new(&self.router, &self.config, self.adjacencies.neighbors(), now);
        let until = now.instant + time;
        let key = self.abuse.blocks.set(target.alias, flow, target.whole_router, until, &context);
        let key = key.ok_or(CommandError::NoRoom(self.config.quotas.blocks))?;
        let name =
            self.router.proofs().identity_of(&flow).or(self.abuse.blocks.records()[&key].name);
        if let Some(name) = name {
            self.abuse.blocks.identify(key, name);
            self.copy_blocks(now, name.0);
        }
        self.install_blocks(now);
        self.log(Event::Audit(format!("block of {target} for {} s", time.as_secs())));
        self.block_status(now, key).ok_or(CommandError::NoRoom(self.config.quotas.blocks))
    }

    pub fn unblock(&mut self, now: Now, target: Target) -> Result<(), CommandError> {
        let (meant, others): (Vec<_>, Vec<_>) = (self.abuse.blocks)
            .of_alias(target.alias, target.server)
            .partition(|(_, record)| record.whole_router == target.whole_router);
        if meant.is_empty() {
            let help = match (others.is_empty(), target.whole_router) {
                (true, _) => "see `pearctl show blocks`; only the router that set a block lifts it",
                (false, false) => "its router is blocked; add --router",
                (false, true) => "the host alone is blocked; leave --router out",
            };
            return Err(CommandError::NotBlocked { target, help });
        }
        for key in meant.into_iter().map(|(key, _)| key).collect::<Vec<_>>() {
            self.abuse.blocks.lift(key);
        }
        self.install_blocks(now);
        self.log(Event::Audit(format!("unblock of {target}")));
        Ok(())
    }

    pub fn blocks(&self, now: Now) -> impl Iterator<Item = BlockStatus> {
        self.abuse.blocks.records().iter().map(move |(&key, record)| self.status(now, key, record))
    }

    pub fn block_status(&self, now: Now, key: BlockKey) -> Option<BlockStatus> {
        self.abuse.blocks.records().get(&key).map(|record| self.status(now, key, record))
    }

    /// Starts a traceback, and returns the ID under which its [report](Self::traceback_report) will be.
    pub fn start_traceback(
        &mut self,
        now: Now,
        alias: IpAddr,
        server: IpAddr,
    ) -> Result<Id, CommandError> {
        self.log(Event::Audit(format!("traceback by pearctl of {alias} to {server}")));
        let flow = self.flow_of(alias, server)?;
        let context =
            RouterContext::new(&self.router, &self.config, self.adjacencies.neighbors(), now);
        Ok(self.abuse.traces.start(flow, &context, now.instant))
    }

    /// There is a report within [`TRACEBACK_TIME`](crate::TRACEBACK_TIME), and it is kept for as long again.
    pub fn traceback_report(&self, id: Id) -> Option<Report> {
        self.abuse.traces.report(None, id)
    }

    /// A block stops the traffic that keeps its alias alive, so it remembers the flow itself.
    fn flow_of(&self, alias: IpAddr, server: IpAddr) -> Result<Flow, CommandError> {
        let blocked = || {
            let records = self.abuse.blocks.of_alias(alias, server).map(|(_, record)| record);
            records.filter(|record| !record.is_stale).max_by_key(|record| record.until)?.flow()
        };
        let flow = self.router.flow_of_alias(alias, server).or_else(blocked);
        flow.ok_or(CommandError::UnknownAlias { alias, server })
    }

    fn status(&self, now: Now, key: BlockKey, record: &Record) -> BlockStatus {
        let context = RouterContext::new(&self.router, &self.config, self.neighbors(), now);
        let upstream = |to| match context.has_key(to) {
            true => self.abuse.blocks.requests.outcome(to, record.upstream_id),
            false => Upstream::NoKey,
        };
        BlockStatus {
            key,
            flow: record.filter.flow,
            alias: record.alias,
            whole_router: record.whole_router,
            is_stale: record.is_stale,
            left: record.until - now.instant,
            upstream: record.filter.flow.from.map(upstream),
            dropped: record.filter.dropped.load(Relaxed),
        }
    }
}

impl std::fmt::Display for Target {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        let prefix = if self.whole_router { "the router of " } else { "" };
        write!(out, "{prefix}{} to {}", self.alias, self.server)
    }
}
