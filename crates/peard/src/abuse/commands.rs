//! What the operator can ask for.

use std::{
    net::IpAddr,
    sync::{MutexGuard, PoisonError, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use api::abuse::{self as rows, End, Hop, LONGEST_BLOCK, MOST_TALKERS, Upstream};
use forward::provenance::Flow;

use super::{
    State,
    blocks::{Blocks, Key, Record},
    protocol::Local,
    talkers::{Table, Tally},
    traces::BUDGET,
};
use crate::control::Control;

/// How long `block` waits to say what the neighbour makes of it. The block holds either way.
const PATIENCE: Duration = Duration::from_secs(1);

impl Control {
    pub fn block(
        &self,
        alias: IpAddr,
        server: IpAddr,
        whole_router: bool,
        seconds: u64,
    ) -> Result<rows::Block, String> {
        let (alias, server) = (alias.to_canonical(), server.to_canonical());
        if !(1..=LONGEST_BLOCK.as_secs()).contains(&seconds) {
            return Err(format!("a block lasts 1 to {} seconds", LONGEST_BLOCK.as_secs()));
        }
        let (mut state, now) = (self.abuse.state(), Instant::now());
        let blocks = &mut state.protocol.blocks;
        let (flow, until) =
            (self.flow_of(alias, server, blocks)?, now + Duration::from_secs(seconds));
        let key = blocks.set(alias, flow, whole_router, until, self).ok_or_else(|| {
            format!(
                "there is room for only {} blocks (limits.blocks)\n  help: lift some, or block whole routers with --router",
                self.config.abuse.quotas.blocks
            )
        })?;
        let mut row = self.block_row(key, &blocks.records()[&key], blocks, now);
        state.install(&self.shared.router);
        self.audit(format_args!("block of {} for {seconds} s", whom(alias, server, whole_router)));

        let answer = self.wait(state, PATIENCE, |State { protocol, .. }| {
            let upstream = self.upstream(protocol.blocks.records().get(&key)?, &protocol.blocks);
            (upstream != Some(Upstream::Silent)).then_some(upstream)
        });
        row.upstream = answer.unwrap_or(row.upstream);
        Ok(row)
    }

    pub fn unblock(&self, alias: IpAddr, server: IpAddr, whole_router: bool) -> Result<(), String> {
        let (alias, server) = (alias.to_canonical(), server.to_canonical());
        let (mut state, whom) = (self.abuse.state(), whom(alias, server, whole_router));
        let blocks = &mut state.protocol.blocks;
        let all = blocks.of_alias(alias, server).map(|(key, record)| (key, record.whole_router));
        let (meant, others): (Vec<_>, Vec<_>) = all.partition(|&(_, it)| it == whole_router);
        if meant.is_empty() {
            let help = match (others.is_empty(), whole_router) {
                (true, _) => "see `pearctl show blocks`; only the router that set a block lifts it",
                (false, false) => "its router is blocked; add --router",
                (false, true) => "the host alone is blocked; leave --router out",
            };
            return Err(format!("there is no block of {whom}\n  help: {help}"));
        }
        meant.into_iter().for_each(|(key, _)| blocks.lift(key));
        state.install(&self.shared.router);
        let _ = self.shared.doorbell.write(1);
        self.audit(format_args!("unblock of {whom}"));
        Ok(())
    }

    pub fn traceback(&self, alias: IpAddr, server: IpAddr) -> Result<rows::Traceback, String> {
        let (alias, server) = (alias.to_canonical(), server.to_canonical());
        self.audit(format_args!("traceback by pearctl of {alias} to {server}"));
        let mut state = self.abuse.state();
        let flow = self.flow_of(alias, server, &state.protocol.blocks)?;
        let id = state.protocol.traces.start(flow, self, Instant::now());
        let report = self.wait(state, 2 * BUDGET, |state| state.protocol.traces.report(None, id));
        let report = report.ok_or("the router is too busy to finish the traceback")?;

        let mut hops = report.hops;
        let neighbor = hops.pop_if(|_| report.end != End::Host);
        hops.insert(0, Hop { router: self.name(), less_certain: false });
        let (omitted, end, host) = (report.omitted, report.end, report.host);
        Ok(rows::Traceback { hops, omitted, end, host, neighbor })
    }

    pub fn show_blocks(&self) -> Vec<rows::Block> {
        let (state, now) = (self.abuse.state(), Instant::now());
        let blocks = &state.protocol.blocks;
        let all = blocks.records().iter();
        let mut rows: Vec<_> = all.map(|(&key, it)| self.block_row(key, it, blocks, now)).collect();
        drop(state);
        rows.sort_by_key(|rows::Block { traffic: it, .. }| {
            (it.server, it.alias, it.host, it.hip, it.origin_id)
        });
        rows
    }

    pub fn show_talkers(&self, top: Option<u16>) -> Result<rows::Talkers, String> {
        let top = top.unwrap_or(10);
        if !(1..=MOST_TALKERS).contains(&top) {
            return Err(format!("the top is 1 to {MOST_TALKERS} talkers"));
        }
        let (talkers, now) = (self.abuse.talkers(), Instant::now());
        let row = |tally: Tally| rows::Talker {
            traffic: self.traffic(&tally.latest.flow, tally.latest.alias),
            packets_per_second: talkers.per_second(tally.packets(), now),
            bits_per_second: talkers.per_second(8 * tally.bytes(), now),
        };
        let list = |table: &Table| table.heaviest().take(top.into()).map(row).collect();
        Ok(rows::Talkers { hosts: list(&talkers.hosts), routers: list(&talkers.routers) })
    }

    pub fn show_provenance(&self) -> Vec<rows::Failures> {
        let failures = self.shared.router.failures(self.shared.clock.seconds());
        let rows = failures.into_iter().map(|it| rows::Failures {
            port: self.port_name(it.port),
            neighbor: it.neighbor.map(|neighbor| self.neighbor_name(neighbor)),
            count: it.count,
            example: rows::Example {
                reason: it.example.reason.name().into(),
                mac: it.example.mac,
                source: it.example.source,
                destination: it.example.destination,
                age: it.example.age,
            },
        });
        rows.collect()
    }

    /// A block stops the traffic that keeps its alias alive, so it remembers the flow itself.
    fn flow_of(&self, alias: IpAddr, server: IpAddr, blocks: &Blocks) -> Result<Flow, String> {
        let live = self.shared.router.flow_of_alias(alias, server);
        let blocked =
            blocks.of_alias(alias, server).filter_map(|(_, it)| Some((it.flow()?, it.until)));
        live.or_else(|| Some(blocked.max_by_key(|&(_, until)| until)?.0)).ok_or_else(|| {
            format!(
                "{alias} is no alias that has lately written to {server} through this router\n  \
                 help: ask at the server's own router; `pearctl show talkers` and `show drt` list its aliases"
            )
        })
    }

    /// Has the courier send what is due, and waits for what comes of it.
    fn wait<T>(
        &self,
        mut state: MutexGuard<State>,
        patience: Duration,
        outcome: impl Fn(&State) -> Option<T>,
    ) -> Option<T> {
        let (deadline, _) = (Instant::now() + patience, self.shared.doorbell.write(1));
        loop {
            let outcome = outcome(&state);
            if outcome.is_some() || Instant::now() >= deadline {
                return outcome;
            }
            // Silence brings no news.
            let woken = self.abuse.news.wait_timeout(state, Duration::from_millis(100));
            state = woken.unwrap_or_else(PoisonError::into_inner).0;
        }
    }

    fn upstream(&self, record: &Record, blocks: &Blocks) -> Option<Upstream> {
        let to = record.filter.flow.from?;
        Some(match self.has_key(to) {
            true => blocks.orders.outcome(to, record.onward),
            false => Upstream::NoKey,
        })
    }

    fn block_row(&self, key: Key, record: &Record, blocks: &Blocks, now: Instant) -> rows::Block {
        let mut traffic = self.traffic(&record.filter.flow, record.alias);
        traffic.host.take_if(|_| record.is_stale);
        rows::Block {
            traffic,
            router: record.whole_router,
            asked_by: key.0.map(|asker| self.neighbor_name(asker)),
            seconds_left: (record.until - now).as_secs_f64().ceil() as u64,
            upstream: self.upstream(record, blocks),
            dropped: record.filter.dropped.load(Relaxed),
        }
    }

    fn traffic(&self, flow: &Flow, alias: Option<IpAddr>) -> rows::Traffic {
        let host = self.shared.router.host_of(flow, self.shared.clock.seconds());
        rows::Traffic {
            alias,
            server: flow.server,
            neighbor: flow.from.map(|neighbor| self.neighbor_name(neighbor)),
            hip: flow.names.hip,
            origin_id: flow.from.map(|_| flow.names.origin_id),
            host: host.map(|host| host.address),
        }
    }
}

fn whom(alias: IpAddr, server: IpAddr, whole_router: bool) -> String {
    format!("{}{alias} to {server}", if whole_router { "the router of " } else { "" })
}
