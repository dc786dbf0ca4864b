//! Checks the promises of `docs/protocol.md` on every frame that a router sends or drops.

mod control;

use std::{collections::BTreeMap, fmt, net::IpAddr, rc::Rc};

use foldhash::HashMap;
use forward::{Reason, settings::LONGEST_IDLE};
use serde::Serialize;
use wire::Mac;

use super::{
    design::{Design, Peering},
    flight::{Flight, Flow, Kind},
    frame::Names,
    hosts::{Host, Intervals},
    node::Node,
};
use crate::{
    graph::Graph,
    journey::{Hop, Journey},
    routing::Restart,
    time::{SECOND, Time},
};

/// The ingress and the egress both set the TTL to this when they deliver to a host.
const EDGE_TTL: u8 = 64;

/// A router gets answers for no longer than this after the last proof or keep-alive that it passed on.
const LONGEST_PROOF: Time = 5 * SECOND;

/// The ways to break a promise.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// A datagram reached another host than the one meant, or a traceback named one. For an answer this counts
    /// within twice the idle time.
    WrongHost,
    /// An alias went to another host within that time, or to a router off the path.
    AliasReused,
    /// A router forwarded a datagram twice, and its distance had not fallen.
    Loop,
    /// The carried distance did not fall, or was not the sender's own.
    Distance,
    /// An answer took a path without a proof, a traceback left its question's path, or a frame went to no neighbour.
    WrongWay,
    /// An answer with no live question was let in.
    Unasked,
    /// An answer in time was dropped, on a path that was whole. Or a block did not hold, a traceback had no report,
    /// or a router forgot a neighbour without cause.
    Forgotten,
    /// A client got a new alias, on any path, with no pause and no loss of state at an edge. Those for which the
    /// egress gave up on a proof are counted instead.
    AliasChanged,
    /// A source that was not the sender's was let in.
    Spoofed,
    /// An address showed in a label, a checksum or a quoted datagram. Or an edge kept the TTL, or an error went
    /// towards a server.
    Exposed,
    /// A table passed its limit.
    Quota,
    /// Entries, blocks or a dead neighbour outlived their time.
    Leak,
    /// A drop had no cause, a block hit somebody else, a sound neighbour was down, or a mended network did not
    /// deliver.
    WrongDrop,
    Panic,
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        self.serialize(out)
    }
}

/// A description of the first occurrence of each fault.
pub type Faults = BTreeMap<Fault, String>;

pub struct Judge {
    idle_time: Time,
    intervals: Intervals,
    has_keys: bool,
    pub now: Time,
    /// These two hold the last question that each server received from each alias, and from each
    /// client.
    holders: HashMap<(IpAddr, IpAddr), Rc<Flow>>,
    flows: HashMap<(IpAddr, Host), Rc<Flow>>,
    /// The MAC that last sent from each address at each router, and the time at which it did.
    senders: HashMap<(usize, IpAddr), (Mac, Time)>,
    /// For each list of routers, when a message about a proof last came by it.
    routes: HashMap<Vec<usize>, Time>,
    restart_records: Vec<RestartRecord>,
    control: control::Record,
    pub faults: Faults,
    /// Answers that reached another host, having been sent later than the promise lasts.
    pub strays: u64,
    /// Questions that kept their alias on another path than the last one's.
    pub reroutes: u64,
    /// Questions that did not, because the egress had given up waiting for a proof.
    pub unproven_reroutes: u64,
}

/// Records a router's restarts, and when it last lost each kind of state in one.
#[derive(Clone, Copy, Default)]
struct RestartRecord {
    /// When it last lost its HIPs, origin IDs and aliases.
    names: Time,
    bindings: Time,
    /// When it last lost track of how long its entries had been idle.
    ages: Time,
    /// How often it has restarted, and how often it has drawn new secrets then.
    restarts: u32,
    renewals: u32,
}

impl Judge {
    pub fn new(design: &Design, routers: usize) -> Self {
        Self {
            idle_time: Time::from(design.idle_time) * SECOND,
            intervals: design.intervals,
            has_keys: design.peering != Peering::StaticWithoutKey,
            now: 0,
            holders: HashMap::default(),
            flows: HashMap::default(),
            senders: HashMap::default(),
            routes: HashMap::default(),
            restart_records: vec![RestartRecord::default(); routers],
            control: Default::default(),
            faults: Faults::new(),
            strays: 0,
            reroutes: 0,
            unproven_reroutes: 0,
        }
    }

    /// Clears the judge's records. It is called when the clock restarts, with all tables empty.
    pub fn forget(&mut self) {
        self.holders.clear();
        self.flows.clear();
        self.senders.clear();
        self.routes.clear();
        self.restart_records.fill(RestartRecord::default());
        self.control = Default::default();
    }

    pub fn require(&mut self, is_true: bool, fault: Fault, case: impl FnOnce() -> String) {
        if !is_true {
            let seconds = self.now as f64 / SECOND as f64;
            self.faults.entry(fault).or_insert_with(|| format!("at {seconds:.6} s, {}", case()));
        }
    }

    fn require_of(&mut self, flight: &Flight, is_true: bool, fault: Fault, what: fmt::Arguments) {
        self.require(is_true || flight.is_forged, fault, || {
            let kind = match &flight.kind {
                Kind::Question { server, .. } => format!("a question to {}", server.address),
                Kind::Answer { alias, .. } => format!("an answer to {alias}"),
                Kind::Error => "an error about a question".into(),
            };
            let path: Vec<_> = flight.journey.routers().collect();
            format!("{kind} from {}, by routers {path:?}, {what}", flight.sender)
        });
    }

    pub fn restarts(&mut self, router: usize, how: Restart) {
        let record = &mut self.restart_records[router];
        record.restarts += 1;
        record.renewals += u32::from(matches!(how, Restart::Rekeyed | Restart::Blank));
        match how {
            Restart::Stopped => {}
            Restart::Killed => record.ages = self.now,
            Restart::Rekeyed => record.names = self.now,
            Restart::Blank => {
                record.names = self.now;
                record.bindings = self.now;
            }
        }
    }

    /// Says whether some router on the way has since lost or forgotten what the datagram left there.
    fn has_lost(&self, journey: &Journey) -> bool {
        journey.hops.iter().any(|hop| self.restart_records[hop.router].names > hop.at)
            || journey.hops.windows(2).any(|hops| self.control.is_forgotten([&hops[0], &hops[1]]))
    }

    /// Returns whether the promise has expired, so that the flow's names may have gone to another
    /// host.
    fn is_overdue(&self, flow: &Flow, at: Time) -> bool {
        at > flow.sent + 2 * self.idle_time
    }

    /// Returns whether every router on the path must still have the entries that the question
    /// created.
    fn is_kept(&self, flow: &Flow) -> bool {
        self.now - flow.sent <= self.idle_time && !self.has_lost(&flow.journey)
    }

    /// Says whether both edges must still have the entries that the question created.
    fn is_kept_at_edges(&self, flow: &Flow) -> bool {
        let has_names = |router: usize| self.restart_records[router].names <= flow.sent;
        self.now - flow.sent <= self.idle_time
            && has_names(flow.client.router)
            && has_names(flow.server.router)
    }

    pub fn message_arrives(&mut self, route: Vec<usize>) {
        self.routes.insert(route, self.now);
    }

    /// Checks a host's datagram that the first router has accepted.
    pub fn admitted(&mut self, flight: &mut Flight) {
        let Host { router, mac, address, .. } = flight.sender;
        match &mut flight.kind {
            Kind::Question { .. } => {
                let subnet = self.intervals.client_subnet(router, flight.sender.family());
                let last = self.senders.insert((router, address), (mac, self.now));
                let is_taken = last.is_some_and(|(other, at)| {
                    other != mac
                        && self.now - at <= self.idle_time
                        && self.restart_records[router].bindings <= at
                });
                let is_own = subnet.contains(&address) && !is_taken;
                self.require_of(flight, is_own, Fault::Spoofed, format_args!("was let in"));
            }
            Kind::Answer { alias, holder, .. } => {
                *holder = self.holders.get(&(address, *alias)).cloned();
                // Routers count whole seconds.
                let is_live = holder.as_ref().is_some_and(|flow| {
                    let RestartRecord { names, ages, .. } = self.restart_records[router];
                    // An entry that had no proof may have been given one since.
                    self.now - flow.arrived.max(ages) < Time::from(LONGEST_IDLE + 2) * SECOND
                        && names <= flow.arrived
                });
                self.require_of(flight, is_live, Fault::Unasked, format_args!("was let in"));
            }
            Kind::Error => {}
        }
    }

    /// Checks a datagram that the latest router on its path sends to `peer`.
    pub fn crosses(&mut self, flight: &Flight, names: Option<&Names>, peer: usize) {
        let is_question = matches!(flight.kind, Kind::Question { .. });
        let Some((hop, earlier)) = flight.journey.hops.split_last() else { return };
        let interval = self.intervals.of(if is_question { peer } else { hop.router });
        let is_hidden = names.is_some_and(|names| {
            names.is_reverse != is_question
                && [names.hip, names.origin_id].iter().all(|name| interval.contains(name))
        });
        let is_hidden = is_hidden && flight.frame.has_valid_checksums(names);
        self.require_of(
            flight,
            is_hidden,
            Fault::Exposed,
            format_args!("has a wrong label or sum"),
        );
        if let Some(&Names { distance, .. }) = names.filter(|_| is_question) {
            let is_own = Some(distance) == hop.distance;
            self.require_of(flight, is_own, Fault::Distance, format_args!("carries {distance}"));
            let has_fallen = |was: &Hop| was.router != hop.router || was.distance > hop.distance;
            let what = format_args!("is forwarded again, at {distance}");
            self.require_of(flight, earlier.iter().all(has_fallen), Fault::Loop, what);
        }
    }

    /// A router has forwarded a question that TFR forbids.
    pub fn passed_tfr(&mut self, flight: &Flight) {
        self.require_of(flight, false, Fault::Distance, format_args!("came no closer"));
    }

    pub fn delivered(&mut self, flight: &mut Flight, receiver: Host, is_proven: bool) {
        let header = flight.frame.header();
        let source = header.source;
        let port = header.source_port();
        let is_plain = header.ttl == EDGE_TTL
            && flight.frame.has_valid_checksums(None)
            && flight.frame.serial() == flight.serial;
        self.require_of(flight, is_plain, Fault::Exposed, format_args!("has a wrong TTL or sum"));
        let is_intended = match &mut flight.kind {
            Kind::Question { server, flow } => {
                let server = *server;
                let new = Rc::new(Flow {
                    client: flight.sender,
                    server: receiver,
                    alias: source,
                    sent: flight.sent,
                    arrived: self.now,
                    is_proven,
                    at_egress: flight.at_egress,
                    port,
                    journey: flight.journey.clone(),
                    is_forged: flight.is_forged,
                });
                *flow = Some(Rc::clone(&new));
                self.check_not_blocked(flight, &new);
                if !flight.is_forged {
                    self.check_alias(flight, new);
                }
                receiver == server
            }
            Kind::Answer { to, holder, .. } => {
                let (to, holder) = (to.clone(), holder.clone());
                self.check_answer(flight, receiver, to.as_deref(), holder.as_deref())
            }
            Kind::Error => receiver == flight.sender,
        };
        self.require_of(flight, is_intended, Fault::WrongHost, format_args!("reached {receiver}"));
    }

    /// Returns whether an answer may reach `receiver`. That must be the client of both the question
    /// that it answers (`to`) and the last question from its alias (`holder`), except where the
    /// promise has expired.
    fn check_answer(
        &mut self,
        answer: &Flight,
        receiver: Host,
        to: Option<&Flow>,
        holder: Option<&Flow>,
    ) -> bool {
        let Some(holder) = holder else { return false };
        let route: Vec<_> = answer.journey.routers().rev().collect();
        let is_proven =
            self.routes.get(&route).is_some_and(|&at| answer.sent <= at + LONGEST_PROOF);
        let needs_no_proof = route.len() == 1 || !holder.is_proven;
        let retraces = holder.journey.routers().eq(route.iter().copied());
        let is_right =
            is_proven || needs_no_proof && (retraces || self.is_overdue(holder, answer.sent));
        self.require_of(
            answer,
            is_right,
            Fault::WrongWay,
            format_args!("took a path without a proof"),
        );
        // However long an entry has been idle, the ingress vouches for it, unless a crash has hidden its age.
        let is_vouched =
            holder.is_proven && self.restart_records[holder.server.router].ages <= holder.arrived;
        if is_vouched && holder.client != receiver {
            return false;
        }
        let mut others = to.into_iter().chain([holder]).filter(|flow| flow.client != receiver);
        self.strays += u64::from(others.clone().next().is_some());
        others.all(|flow| self.is_overdue(flow, answer.sent))
    }

    fn check_alias(&mut self, flight: &Flight, flow: Rc<Flow>) {
        let Flow { client, server, alias, .. } = *flow;
        let is_alias = self.intervals.aliases(server.router, server.family()).contains(&alias)
            && !self.intervals.client_subnet(server.router, server.family()).contains(&alias);
        self.require_of(flight, is_alias, Fault::Exposed, format_args!("came from {alias}"));
        if let Some(last) = self.holders.insert((server.address, alias), flow.clone()) {
            let is_free = last.client == client || self.is_overdue(&last, self.now);
            let what = format_args!("got {alias}, the alias of {}", last.client);
            self.require_of(flight, is_free, Fault::AliasReused, what);
        }
        let Some(last) = self.flows.insert((server.address, client), Rc::clone(&flow)) else {
            return;
        };
        // If two questions were reordered, either may have been the first at some router.
        if !self.is_kept_at_edges(&last) || !self.is_kept_at_edges(&flow) {
            return;
        }
        let is_same_way = self.is_kept(&last)
            && !self.has_lost(&flight.journey)
            && last.journey.routers().eq(flight.journey.routers());
        let is_proven = last.is_proven && flow.is_proven;
        if last.alias == alias {
            self.reroutes += u64::from(!is_same_way);
            return;
        }
        self.unproven_reroutes += u64::from(!is_proven);
        // A proof for a HIP that was its own sender brings back the alias that its client had on other paths.
        let must_hold = is_proven || is_same_way && last.is_proven == flow.is_proven;
        self.require_of(
            flight,
            !must_hold,
            Fault::AliasChanged,
            format_args!("got {alias} after {}", last.alias),
        );
    }

    /// Checks a drop. The egress may drop a timely answer only for lack of a way back. On the question's own path, a
    /// router may drop it only if it considers a neighbour there to be down.
    pub fn dropped(&mut self, flight: &Flight, reason: Option<Reason>, graph: &Graph, node: &Node) {
        let (Kind::Answer { to: Some(flow), .. }, Some(hop)) =
            (&flight.kind, flight.journey.hops.last())
        else {
            return;
        };
        let is_excused = match flight.at_egress {
            None => {
                !self.is_kept_at_edges(flow)
                    || !matches!(reason, Some(Reason::NoDrtEntry | Reason::ClientAddress))
            }
            at_egress if at_egress != flow.at_egress || !self.is_kept(flow) => true,
            Some(_) => {
                let beside = flow.journey.routers().rev().take(flight.journey.hops.len() + 1);
                beside
                    .filter_map(|peer| graph.edge_to(hop.router, peer))
                    .any(|edge| !node.is_up(edge))
            }
        };
        self.require_of(flight, is_excused, Fault::Forgotten, format_args!("was dropped"));
    }

    pub fn caused_error(&mut self, flight: &Flight) {
        let is_question = matches!(flight.kind, Kind::Question { .. });
        self.require_of(flight, is_question, Fault::Exposed, format_args!("caused an error"));
    }
}
