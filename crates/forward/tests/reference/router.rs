//! The reference router: the paper's rules for one frame at a time, on ordinary maps. It uses nothing of `forward`.
//!
//! It knows no gateways, quotas, fragments or ICMP errors, and frees no entry.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
};

use ipnet::IpNet;

use crate::frame::{Datagram, Flaw, Frame, Label, Mac};

/// Every interval has this many addresses.
pub const SIZE: u32 = 4096;
pub const IDLE_TIME: u32 = 20;
/// The longest IPv4 datagram that a host may send. IPv6 has 8 bytes more, and so have all ports.
pub const MTU: usize = 1492;
const EDGE_TTL: u8 = 64;

/// A neighbour's number, or `None` for the router itself, and the HIP that it uses.
pub type Upstream = (Option<usize>, u32);
/// A port and a MAC.
pub type Station = (usize, Mac);
/// The AS hops and the router hops, ordered as a pair.
pub type Distance = (u8, u8);

pub struct Port {
    pub mac: Mac,
    /// A port without any faces routers.
    pub subnets: Vec<IpNet>,
}

pub struct Neighbor {
    pub station: Station,
    pub start: u32,
    pub epsilon: u32,
    pub is_up: bool,
}

#[derive(Clone, Debug)]
pub enum Route {
    Via(Vec<usize>, Distance),
    Attached,
    Blackhole,
    Martian,
}

pub struct HrtEntry {
    pub upstream: Upstream,
    pub forwarded_to: HashSet<usize>,
    pub last_use: u32,
}

#[derive(Clone, Copy)]
pub struct Binding {
    pub station: Station,
    pub origin: u32,
    pub last_use: u32,
}

pub struct DrtEntry {
    pub alias: IpAddr,
    pub last_use: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Blocked {
    Host(Upstream, u32),
    Router(Upstream),
    Station(Station),
}

#[derive(Debug)]
pub enum Fate {
    Sent(usize, Frame),
    /// It waits for a MAC, or for a proof.
    Held,
    Dropped(&'static str),
}

use Fate::{Dropped, Held, Sent};

/// The protocol leaves these to a router's secret. The reference router is told them, and checks that they are allowed.
pub trait Choices {
    fn hip(&self, upstream: Upstream) -> u32;
    fn origin(&self, host: IpAddr) -> u32;
    fn alias(&self, hip: u32, origin: u32, server: IpAddr) -> IpAddr;
    /// Returns the station that the frame is sent to.
    fn next_hop(&self) -> Station;
}

/// HIPs and origin IDs are offsets into the interval here, but in a label they are addresses.
#[derive(Default)]
pub struct Router {
    pub start: u32,
    pub own_hip: u32,
    pub scopes: Vec<IpNet>,
    pub ports: Vec<Port>,
    pub neighbors: Vec<Neighbor>,
    pub fib: HashMap<IpNet, Route>,
    pub hrt: HashMap<u32, HrtEntry>,
    /// The key is a HIP, an origin ID and a server.
    pub drt: HashMap<(u32, u32, IpAddr), DrtEntry>,
    pub bindings: HashMap<IpAddr, Binding>,
    /// Each holds for one server.
    pub blocks: HashSet<(Blocked, IpAddr)>,
    /// The HIPs that have a proof, if the router asks for proofs.
    pub proven: Option<HashSet<u32>>,
    /// Which of the equal-cost next hops each flow has taken.
    pub paths: HashMap<(Upstream, u32, IpAddr, Vec<usize>), usize>,
    pub now: u32,
}

impl Router {
    pub fn receive(&mut self, port: usize, frame: &Frame, choices: &dyn Choices) -> Fate {
        let (station, datagram) = ((port, frame.from), frame.datagram.clone());
        let outcome = match frame.flaw {
            _ if frame.to != self.ports[port].mac => Err(Dropped("not-for-us")),
            Some(Flaw::CutShort) => Err(Dropped("malformed")),
            Some(Flaw::WrongChecksum) => Err(Dropped("bad-checksum")),
            Some(Flaw::UnknownFlag) => Err(Dropped("bad-label")),
            None if self.ports[port].subnets.is_empty() => {
                self.receive_from_router(station, datagram, choices)
            }
            None => self.receive_from_host(station, datagram, choices),
        };
        outcome.unwrap_or_else(|fate| fate)
    }

    fn receive_from_router(
        &mut self,
        station: Station,
        datagram: Datagram,
        choices: &dyn Choices,
    ) -> Result<Fate, Fate> {
        let label = datagram.label.ok_or(Dropped("unlabelled"))?;
        let sender = self.neighbors.iter().position(|it| it.is_up && it.station == station);
        let sender = sender.ok_or(Dropped("unknown-neighbor"))?;

        // Provenance: the names lie in our interval going forward, and in the sender's in reverse.
        let Neighbor { start, epsilon, .. } = self.neighbors[sender];
        let (start, epsilon) = if label.is_reverse { (start, epsilon) } else { (self.start, 0) };
        let names = [label.hip, label.origin];
        require(names.iter().all(|name| (start..start + SIZE).contains(name)), "outside-interval")?;
        let [hip, origin] = names.map(|name| (name - start + SIZE - epsilon) % SIZE);

        if label.is_reverse {
            require(!self.is_in_scope(datagram.source), "martian")?;
            return self.answer(Some(sender), hip, origin, datagram);
        }
        // The TTL-based FIB rule: a datagram may only move strictly closer.
        let (route, distance) = self.route(datagram.destination)?;
        require((label.as_hops, datagram.ttl) > distance, "tfr")?;
        self.forward((Some(sender), hip), origin, route, datagram, choices)
    }

    fn receive_from_host(
        &mut self,
        station: Station,
        datagram: Datagram,
        choices: &dyn Choices,
    ) -> Result<Fate, Fate> {
        let Datagram { source, destination, .. } = datagram;
        // Provenance: an address belongs to the first station that uses it, until that has gone idle.
        let is_on_link = self.ports[station.0].subnets.iter().any(|it| it.contains(&source));
        let holder = self.bindings.get(&source).copied();
        let is_taken = holder.is_some_and(|it| it.station != station && self.is_live(it.last_use));
        require(is_on_link && !is_taken, "spoofed-source")?;
        let own_binding = self.bindings.get_mut(&source).filter(|it| it.station == station);
        let bound_origin = own_binding.map(|binding| {
            binding.last_use = binding.last_use.max(self.now);
            binding.origin
        });

        let is_answer = self.is_in_scope(destination);
        let is_blocked = self.blocks.contains(&(Blocked::Station(station), destination));
        require(is_answer || !is_blocked, "blocked")?;
        let route = if is_answer { None } else { Some(self.route(destination)?.0) };
        require(datagram.ttl > 1, "ttl-expired")?;
        let mtu = if source.is_ipv4() { MTU } else { MTU + 8 };
        require(datagram.plain_len() <= mtu, "needs-fragmenting")?;
        let largest_segment = (mtu - if source.is_ipv4() { 40 } else { 60 }) as u16;
        let datagram = Datagram { mss: datagram.mss.map(|it| it.min(largest_segment)), ..datagram };

        let Some(route) = route else {
            let (hip, origin) = self.resolve_alias(destination, source)?;
            return self.answer(None, hip, origin, datagram);
        };
        let origin = bound_origin.unwrap_or_else(|| self.bind(source, station, choices));
        self.forward((None, self.own_hip), origin, route, datagram, choices)
    }

    /// Takes the longest prefix that matches.
    fn route(&self, destination: IpAddr) -> Result<(Route, Distance), Fate> {
        let matches = self.fib.iter().filter(|(prefix, _)| prefix.contains(&destination));
        match matches.max_by_key(|(prefix, _)| prefix.prefix_len()).map(|(_, route)| route) {
            None => Err(Dropped("no-route")),
            Some(Route::Blackhole) => Err(Dropped("blackhole")),
            Some(Route::Martian) => Err(Dropped("martian")),
            Some(Route::Attached) => Ok((Route::Attached, (0, 1))),
            Some(route @ Route::Via(_, distance)) => Ok((route.clone(), *distance)),
        }
    }

    fn forward(
        &mut self,
        upstream: Upstream,
        origin: u32,
        route: Route,
        datagram: Datagram,
        choices: &dyn Choices,
    ) -> Result<Fate, Fate> {
        let server = datagram.destination;
        for sender in [Blocked::Host(upstream, origin), Blocked::Router(upstream)] {
            require(!self.blocks.contains(&(sender, server)), "blocked")?;
        }
        let Route::Via(next_hops, (as_hops, router_hops)) = route else {
            return self.deliver_to_server(upstream, origin, datagram, choices);
        };
        let hip = self.enter_in_hrt(upstream, choices);
        let next = self.choose_next_hop((upstream, origin, server, next_hops), choices)?;
        self.hrt.get_mut(&hip).unwrap().forwarded_to.insert(next);

        // The swap, Eq. 1: y = start(k) + ((x - start(i) + ε) mod size).
        let Neighbor { station, start, epsilon, .. } = self.neighbors[next];
        let [hip, origin] = [hip, origin].map(|offset| start + (offset + epsilon) % SIZE);
        let label = Some(Label { is_reverse: false, as_hops, hip, origin });
        let source = datagram.nobody();
        Ok(self.send(station, Datagram { source, label, ttl: router_hops, ..datagram }))
    }

    /// Any next hop that is up will do, but a flow must stay with it.
    fn choose_next_hop(
        &mut self,
        flow: (Upstream, u32, IpAddr, Vec<usize>),
        choices: &dyn Choices,
    ) -> Result<usize, Fate> {
        let up: Vec<_> = flow.3.iter().copied().filter(|&it| self.neighbors[it].is_up).collect();
        require(!up.is_empty(), "neighbor-down")?;
        let chosen = up.into_iter().find(|&it| self.neighbors[it].station == choices.next_hop());
        Ok(*self.paths.entry(flow).or_insert(chosen.expect("the frame should go to a next hop")))
    }

    fn deliver_to_server(
        &mut self,
        upstream: Upstream,
        origin: u32,
        datagram: Datagram,
        choices: &dyn Choices,
    ) -> Result<Fate, Fate> {
        let server = datagram.destination;
        let station = self.bindings.get(&server).ok_or(Held)?.station;
        let hip = self.enter_in_hrt(upstream, choices);
        if !self.is_proven(hip) {
            return Err(Held);
        }
        let alias = self.drt.get(&(hip, origin, server)).map(|it| it.alias).unwrap_or_else(|| {
            let alias = choices.alias(hip, origin, server);
            assert!(self.drt.iter().all(|(key, it)| (it.alias, key.2) != (alias, server)));
            alias
        });
        self.drt.insert((hip, origin, server), DrtEntry { alias, last_use: self.now });
        Ok(self.send(station, Datagram { source: alias, label: None, ttl: EDGE_TTL, ..datagram }))
    }

    /// Only the server that was written to can answer.
    fn resolve_alias(&self, alias: IpAddr, server: IpAddr) -> Result<(u32, u32), Fate> {
        let entry = self.drt.iter().find(|(key, it)| (it.alias, key.2) == (alias, server));
        let (&(hip, origin, _), entry) = entry.ok_or(Dropped("no-drt-entry"))?;
        let outlives_idle_time = hip == self.own_hip && self.proven.is_some();
        require(self.is_live(entry.last_use) || outlives_idle_time, "no-drt-entry")?;
        require(self.is_proven(hip), "no-way-back")?;
        Ok((hip, origin))
    }

    /// Sends an answer one hop back. It came `from` a neighbour, or else from a server of ours.
    fn answer(
        &self,
        from: Option<usize>,
        hip: u32,
        origin: u32,
        datagram: Datagram,
    ) -> Result<Fate, Fate> {
        let entry = self.hrt.get(&hip).filter(|it| self.is_live(it.last_use));
        let entry = entry.ok_or(Dropped("no-hrt-entry"))?;
        require(from.is_none_or(|from| entry.forwarded_to.contains(&from)), "wrong-neighbor")?;
        let (Some(previous), map) = entry.upstream else {
            return self.deliver_to_client(origin, datagram);
        };
        require(from.is_none() || datagram.ttl > 1, "ttl-expired")?;
        let ttl = if from.is_some() { datagram.ttl - 1 } else { 255 };
        let [hip, origin] = [map, origin].map(|offset| self.start + offset);
        let label = Some(Label { is_reverse: true, as_hops: 0, hip, origin });
        let datagram = Datagram { destination: datagram.nobody(), label, ttl, ..datagram };
        Ok(self.send(self.neighbors[previous].station, datagram))
    }

    fn deliver_to_client(&self, origin: u32, datagram: Datagram) -> Result<Fate, Fate> {
        let client = self.bindings.iter().find(|(address, binding)| {
            address.is_ipv4() == datagram.source.is_ipv4() && binding.origin == origin
        });
        let (&destination, binding) = client.ok_or(Dropped("no-binding"))?;
        require(self.is_live(binding.last_use) || self.proven.is_some(), "no-binding")?;
        let datagram = Datagram { destination, label: None, ttl: EDGE_TTL, ..datagram };
        Ok(self.send(binding.station, datagram))
    }

    /// Finds or makes the HRT entry, and returns its HIP.
    fn enter_in_hrt(&mut self, upstream: Upstream, choices: &dyn Choices) -> u32 {
        let known = self.hrt.iter().find(|(_, it)| it.upstream == upstream).map(|(&hip, _)| hip);
        let hip = known.unwrap_or_else(|| {
            let hip = choices.hip(upstream);
            let entry = HrtEntry { upstream, forwarded_to: HashSet::new(), last_use: self.now };
            assert!(hip < SIZE && self.hrt.insert(hip, entry).is_none(), "HIP {hip} is not free");
            hip
        });
        // Upstream may have given an idle HIP to another router.
        if !self.is_live(self.hrt[&hip].last_use) {
            self.proven.as_mut().map(|proven| proven.remove(&hip));
        }
        let entry = self.hrt.get_mut(&hip).unwrap();
        entry.last_use = entry.last_use.max(self.now);
        hip
    }

    fn bind(&mut self, host: IpAddr, station: Station, choices: &dyn Choices) -> u32 {
        let origin = choices.origin(host);
        let mut others = self.bindings.iter().filter(|it| it.0.is_ipv4() == host.is_ipv4());
        assert!(others.all(|(_, it)| it.origin != origin), "origin ID {origin} is not free");
        self.bindings.insert(host, Binding { station, origin, last_use: self.now });
        origin
    }

    fn send(&self, (port, to): Station, datagram: Datagram) -> Fate {
        let datagram = Datagram { flow_label: 0, ..datagram };
        Sent(port, Frame { to, from: self.ports[port].mac, datagram, flaw: None, padding: 0 })
    }

    fn is_live(&self, last_use: u32) -> bool {
        self.now.saturating_sub(last_use) <= IDLE_TIME
    }

    fn is_proven(&self, hip: u32) -> bool {
        hip == self.own_hip || self.proven.as_ref().is_none_or(|proven| proven.contains(&hip))
    }

    fn is_in_scope(&self, address: IpAddr) -> bool {
        self.scopes.iter().any(|scope| scope.contains(&address))
    }
}

fn require(condition: bool, reason: &'static str) -> Result<(), Fate> {
    if condition { Ok(()) } else { Err(Dropped(reason)) }
}
