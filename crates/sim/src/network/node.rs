//! One simulated router. It has the real packet path and control plane, and a little code that
//! joins them in place of `peard`.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use control::{Action, Control, Now, Start, Update};
use forward::{
    Forwarder, NeighborId, PortId, Reason, Router, Routes, Settings,
    saved::{Loss, Past},
    settings::{MAX_NEIGHBORS, Neighbor},
};
use rand::{Rng, SeedableRng, rngs::StdRng};

use super::{
    disk::Disk,
    hosts::{Family, server_subnet},
};
use crate::{
    graph::{has, members},
    routing::{Restart, Route},
};

pub struct Node {
    pub router: Arc<Router>,
    pub forwarders: Vec<Forwarder>,
    routes: Routes,
    pub control: Control,
    config: control::Config,
    /// The neighbour at the end of each edge, and the number that the control plane has given it.
    links: Vec<Neighbor>,
    ids: Vec<NeighborId>,
    /// The neighbours as the control plane has last published them.
    published: Vec<Option<Neighbor>>,
    /// The edges that routing takes to be up. It sees a failure sooner than hellos do, as BFD would.
    carrier: u64,
    disk: Option<Disk>,
    /// The drops before its last restart.
    past_drops: BTreeMap<Reason, u64>,
    /// This generator seeds the control plane at each start.
    seeds: StdRng,
}

/// What a router's control plane has done that concerns the network.
pub enum Effect {
    Send {
        port: PortId,
        frame: Vec<u8>,
    },
    /// The frame holds a challenge, a proof or a keep-alive.
    Route {
        frame: Vec<u8>,
    },
    Forget {
        edge: usize,
    },
}

impl Node {
    /// Makes a router. The caller must then load its routes and [`poll`](Self::poll) it.
    pub fn new(config: control::Config, links: Vec<Neighbor>, saves_state: bool, now: Now) -> Self {
        let secret = config.settings.secret;
        let mut seeds = StdRng::from_seed(std::array::from_fn(|at| secret[at % secret.len()]));
        let disk = saves_state.then(|| Disk::new(&config.settings, None));
        let past = disk.as_ref().map_or_else(Past::default, |disk| disk.empty_past(now));
        let (router, routes, forwarders) =
            Router::resume(&config.settings, &past).expect("the hosts fit the interval");
        let start = Start::first(&config);
        let mut node = Self {
            control: Control::new(config.clone(), Arc::clone(&router), start, seeds.random(), now),
            router,
            forwarders,
            routes,
            config,
            links,
            ids: Vec::new(),
            published: Vec::new(),
            carrier: u64::MAX,
            disk,
            past_drops: BTreeMap::new(),
            seeds,
        };
        node.resolve_edges(now);
        node.save(now);
        node
    }

    pub fn settings(&self) -> &Settings {
        &self.config.settings
    }

    /// Restarts the router. The caller must then load its routes and [`poll`](Self::poll) it.
    /// `secret` is used if this kind of restart needs a new one.
    pub fn restart(&mut self, how: Restart, secret: [u8; 16], now: Now) {
        if how == Restart::Stopped {
            self.save(now);
        }
        let disk = self.disk.as_mut().expect("only routers that save their state restart");
        let (past, start) = match how {
            Restart::Stopped => disk.resume(&self.config, now),
            Restart::Killed => {
                disk.replay(now);
                disk.resume(&self.config, now)
            }
            Restart::Rekeyed => {
                self.config.settings.secret = secret;
                self.control.rekey(now, secret);
                return;
            }
            Restart::Blank => {
                self.config.settings.secret = secret;
                let count = disk.loss.map_or(0, |loss| loss.count) + 1;
                let until = now.second + self.config.settings.longest_wait();
                *disk = Disk::new(&self.config.settings, Some(Loss { count, until }));
                (disk.empty_past(now), Start::after_loss(&self.config, until))
            }
        };
        for &reason in Reason::ALL {
            *self.past_drops.entry(reason).or_default() += self.router.dropped(reason);
        }
        (self.router, self.routes, self.forwarders) =
            Router::resume(&self.config.settings, &past).expect("a router takes what it has saved");
        let router = Arc::clone(&self.router);
        self.control = Control::new(self.config.clone(), router, start, self.seeds.random(), now);
        self.resolve_edges(now);
        self.save(now);
    }

    /// Asks for the number of each next hop, as the daemon does for the kernel's routes.
    fn resolve_edges(&mut self, now: Now) {
        let resolve = |link: &Neighbor| {
            let id = self.control.resolve_next_hop(now, link.port, link.mac.link_local().into());
            id.expect("a router has room for its neighbours")
        };
        self.ids = self.links.iter().map(resolve).collect();
    }

    /// Polls the control plane, and carries out its actions.
    pub fn poll(&mut self, now: Now) -> Vec<Effect> {
        let mut effects = Vec::new();
        let mut needs_saving = false;
        for action in self.control.poll(now) {
            match action {
                Action::Send { port, frame } => effects.push(Effect::Send { port, frame }),
                Action::Route(message) => {
                    let frame = self.router.proofs().route(message);
                    effects.extend(frame.map(|(_, frame)| Effect::Route { frame }));
                }
                Action::Update(Update::Neighbors(neighbors)) => {
                    self.published = neighbors;
                    self.publish();
                }
                // No host ever leaves, so each answers its probes.
                Action::Update(Update::MarkProbed(_)) => {}
                Action::Update(update) => {
                    if let Update::Forget(id) = update {
                        let edge = self.ids.iter().position(|&it| it == id);
                        effects.extend(edge.map(|edge| Effect::Forget { edge }));
                    }
                    update.apply(&self.router);
                }
                Action::Save => needs_saving = true,
                // A neighbour's address never changes here, so neither does its number.
                Action::ResolveRoutesAgain | Action::Merge { .. } => {}
                Action::NeighborsChanged | Action::Log(_) => {}
            }
        }
        if needs_saving {
            self.save(now);
        }
        effects
    }

    pub fn save(&mut self, now: Now) {
        if let Some(disk) = &mut self.disk {
            disk.save(&self.router, &self.control, now);
        }
    }

    pub fn set_route(&mut self, families: &[Family], destination: usize, route: Option<Route>) {
        let route = route.map(|Route { distance, via }| {
            let distance = i64::from(distance).try_into().expect("routes have router hops");
            forward::Route::via(members(via).map(|edge| self.ids[edge]).collect(), distance)
        });
        let changes = families.iter().map(|&it| (server_subnet(destination, it), route.as_ref()));
        self.routes.apply(changes).expect("the FIB takes a route to each router");
    }

    pub fn set_carrier(&mut self, edges: u64) {
        self.carrier = edges;
        self.publish();
    }

    fn publish(&self) {
        let mut neighbors = self.published.clone();
        for (_, id) in self.ids.iter().enumerate().filter(|&(edge, _)| !has(self.carrier, edge)) {
            neighbors.get_mut(id.index()).map(Option::take);
        }
        self.router.set_neighbors(&neighbors);
    }

    /// Says whether the control plane has the neighbour on an edge up.
    pub fn is_adjacent(&self, edge: usize) -> bool {
        self.published.get(self.ids[edge].index()).is_some_and(Option::is_some)
    }

    /// Says whether the packet path uses an edge.
    pub fn is_up(&self, edge: usize) -> bool {
        self.is_adjacent(edge) && has(self.carrier, edge)
    }

    /// Says whether the datagram that has just got an alias came from a host of our own, or on a proven path.
    pub fn is_proven(&self, alias: IpAddr, server: IpAddr) -> bool {
        let flow = self.router.flow_of_alias(alias, server);
        flow.is_some_and(|flow| {
            flow.from.is_none() || self.router.proofs().identity_of(&flow).is_some()
        })
    }

    pub fn sweep(&mut self, now: u32) {
        for forwarder in &mut self.forwarders {
            while forwarder.sweep(now) {}
        }
    }

    pub fn dropped(&self, reason: Reason) -> u64 {
        self.router.dropped(reason) + self.past_drops.get(&reason).unwrap_or(&0)
    }

    /// Returns the number of entries according to the router's own counters, which include resting
    /// entries.
    pub fn entries(&self) -> Entries {
        let usage = self.router.usage();
        let used = |table| {
            let of_families = usage.iter().filter(|(name, ..)| name.trim_end_matches('6') == table);
            of_families.map(|&(_, used, _)| used as usize).sum::<usize>()
        };
        Entries {
            hrt: used("hrt") - 1,
            drt: used("drt"),
            bindings: used("hosts") - self.settings().hosts.len(),
        }
    }

    /// Checks the limits by counting what the tables really hold. They apply to each address family
    /// separately.
    pub fn is_within_limits(&self, now: u32) -> bool {
        let router = &self.router;
        let limits = self.settings().limits;
        let mut hrt = [0; MAX_NEIGHBORS];
        router.hrt(now).filter_map(|entry| entry.neighbor).for_each(|it| hrt[it.index()] += 1);
        hrt.iter().all(|&count| count <= limits.hrt_per_neighbor)
            && [true, false].into_iter().all(|is_ipv4| {
                let drt = router.drt(now).filter(|entry| entry.alias.is_ipv4() == is_ipv4);
                let hosts = router.hosts(now).filter(|host| host.address.is_ipv4() == is_ipv4);
                drt.count() <= limits.drt as usize && hosts.count() <= limits.hosts as usize
            })
    }
}

/// The entries that traffic has made at one router.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Entries {
    pub hrt: usize,
    pub drt: usize,
    pub bindings: usize,
}
