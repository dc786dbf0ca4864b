//! An ingress and an egress with two links between them, on a clock that the test moves.

use std::{
    collections::VecDeque,
    net::IpAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use control::{
    Action, Config, Control, Now, Restart, Start,
    config::{self, Peers, Quotas, StaticNeighbor},
    proof::ProofState,
};
use forward::{
    Arrival, Forwarder, Frames, HEADROOM, NeighborId, PortId, Route, Router, Routes, Settings,
    Verdict, WINDOW,
    proofs::{Routed, Subject},
    saved::{Journal, Past},
    settings::{Faces, Neighbor, Port},
};
use wire::{Be32, Mac, build, ethernet, ip::Outline, proof};

pub const INGRESS: usize = 0;
pub const EGRESS: usize = 1;
/// Both routers have these ports.
pub const LINKS: [PortId; 2] = [PortId(0), PortId(1)];
const HOSTS: PortId = PortId(2);
/// A frame takes this long over a link.
pub const DELAY: Duration = Duration::from_millis(10);
pub const IDLE_TIME: u32 = 10;

pub fn client(number: u8) -> IpAddr {
    [100, 64, 0, 2 + number].into()
}

/// The first eight are in one prefix, and the next eight in another.
pub fn server(number: u8) -> IpAddr {
    [198, 18, 0, 16 + number].into()
}

pub fn seconds(seconds: f64) -> Duration {
    Duration::from_secs_f64(seconds)
}

fn router_mac(router: usize, port: PortId) -> Mac {
    Mac([2, 0, 0, 0, router as u8, port.0])
}

fn host_mac(address: IpAddr) -> Mac {
    Mac([6, 0, 0, 0, 0, wire::ip::bits(address) as u8])
}

pub struct Node {
    pub router: Arc<Router>,
    routes: Routes,
    forwarder: Forwarder,
    config: Config,
    journal: Arc<Journal>,
    /// An old release has none that knows of proofs.
    pub control: Option<Control>,
    /// Each frame has its port, and the second in which it came.
    held: Vec<(PortId, Vec<u8>, u32)>,
}

/// A datagram that has reached a host.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Delivery {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub at: Duration,
}

pub struct Net {
    pub nodes: [Node; 2],
    start: Instant,
    pub time: Duration,
    /// Each frame has the time at which it arrives, its router and its port.
    frames: VecDeque<(Duration, usize, PortId, Vec<u8>)>,
    /// Says whether a link carries a frame that the router sends.
    pub carries: fn(usize, PortId, &[u8]) -> bool,
    /// How long a frame takes on a link.
    pub delay: Duration,
    pub deliveries: Vec<Delivery>,
    pub challenges: usize,
    pub keep_alives: usize,
}

fn config(number: usize, adjust: impl Fn(&mut Settings)) -> Config {
    let interval = |number: usize| format!("100.{}.0.0/16", 64 + number).parse().unwrap();
    let mut settings = Settings::new(interval(number), [number as u8; 16]);
    settings.idle_time = IDLE_TIME;
    adjust(&mut settings);
    let subnet = ["100.64.0.1/24", "198.18.0.1/24"][number].parse().unwrap();
    settings.ports =
        LINKS.map(|port| Port::new(Faces::Routers, router_mac(number, port), Vec::new())).into();
    settings.ports.push(Port::new(Faces::Hosts, router_mac(number, HOSTS), vec![subnet]));
    settings.neighbors = LINKS
        .map(|port| Neighbor::new(port, router_mac(1 - number, port), interval(1 - number)))
        .into();
    if number == EGRESS {
        settings.hosts = (0..16).map(server).map(|server| (server, host_mac(server))).collect();
    }
    let neighbors = settings.neighbors.iter().map(|link| StaticNeighbor {
        name: format!("n{}", link.port.0),
        address: None,
        address6: None,
        link: link.clone(),
    });
    Config {
        name: format!("r{number}"),
        ports: (0..3).map(|port| config::Port { name: format!("p{port}"), key: None }).collect(),
        neighbors: neighbors.collect(),
        settings,
        hello_interval: Duration::from_secs(1),
        accept_blocks: Peers::all(),
        trust_traceback: Peers::all(),
        accept_traceroute: Peers::all(),
        quotas: Quotas { blocks: 8, blocks_per_neighbor: 4 },
    }
}

impl Node {
    fn new(config: Config, past: Past) -> Self {
        let journal = Arc::new(Journal::new(0, 0));
        let past = Past { journal: Some(Arc::clone(&journal)), ..past };
        let (router, routes, mut forwarders) = Router::resume(&config.settings, &past).unwrap();
        Self {
            router,
            routes,
            forwarder: forwarders.remove(0),
            config,
            journal,
            control: None,
            held: Vec::new(),
        }
    }

    fn start(&mut self, start: Start, now: Now) {
        let mut seed = [now.second as u8; 32];
        seed[..16].copy_from_slice(&self.config.settings.secret);
        self.control =
            Some(Control::new(self.config.clone(), Arc::clone(&self.router), start, seed, now));
    }
}

impl Net {
    pub fn new() -> Self {
        Self::with_settings(|_| {})
    }

    pub fn with_settings(adjust: impl Fn(&mut Settings)) -> Self {
        let mut net = Self::with_old_ingress(adjust);
        net.upgrade(INGRESS);
        net
    }

    #[expect(clippy::disallowed_methods, reason = "nothing else makes an instant")]
    pub fn with_old_ingress(adjust: impl Fn(&mut Settings)) -> Self {
        let mut net = Self {
            nodes: [INGRESS, EGRESS]
                .map(|number| Node::new(config(number, &adjust), Past::default())),
            start: Instant::now(),
            time: Duration::ZERO,
            frames: VecDeque::new(),
            carries: |_, _, _| true,
            delay: DELAY,
            deliveries: Vec::new(),
            challenges: 0,
            keep_alives: 0,
        };
        net.upgrade(EGRESS);
        net.route("198.18.0.0/24", &[0]);
        net
    }

    /// Gives a router its control plane.
    pub fn upgrade(&mut self, router: usize) {
        let (now, node) = (self.now(), &mut self.nodes[router]);
        node.start(Start::first(&node.config), now);
        self.poll(router);
    }

    /// Makes the egress pose as a dishonest router, which challenges the ingress under origin IDs of its own choice.
    pub fn challenge_at_random(&mut self, count: u32) {
        let tables = self.nodes[EGRESS].router.proofs();
        let hip = tables.entries().next().map(|(_, hip, _)| hip);
        let challenge = proof::Challenge {
            egress: [7; _],
            nonce: [0; _],
            lease: Be32::new(600),
            is_idle: Be32::new(0),
        };
        let message = proof::Message::Challenge(challenge);
        let route = |origin| {
            tables.route(Routed { hip, subject: Subject { origin, server: server(0) }, message })
        };
        for (port, frame) in Vec::from_iter((0..count).filter_map(route)) {
            self.transmit(EGRESS, port, frame);
        }
    }

    /// Restarts the control plane of the ingress with another secret than its tables have.
    pub fn change_pseudonym(&mut self) {
        self.nodes[INGRESS].config.settings.secret = [9; 16];
        self.upgrade(INGRESS);
    }

    /// Kills the egress, and starts it from a copy of empty tables and its journal.
    pub fn crash_egress(&mut self) {
        let (now, node) = (self.now(), &self.nodes[EGRESS]);
        let ports: Vec<_> = (0..3).map(PortId).map(Some).collect();
        let restart =
            Restart { ports: &ports, unchanged_ports: &ports, age: Duration::ZERO, starts: 1 };
        let (start, neighbors) =
            Start::resume(&node.config, node.control.as_ref().unwrap().save(now), restart);
        let entries = node.journal.replay(Vec::new(), 0, now.second).unwrap();
        let past = Past { entries, neighbors, ports, now: now.second, ..Past::default() };
        self.nodes[EGRESS] = Node::new(node.config.clone(), past);
        self.nodes[EGRESS].start(start, now);
        self.poll(EGRESS);
    }

    pub fn now(&self) -> Now {
        Now { instant: self.start + self.time, second: self.time.as_secs() as u32 }
    }

    pub fn control(&mut self, router: usize) -> &mut Control {
        self.nodes[router].control.as_mut().unwrap()
    }

    /// Sets a route of the ingress by some of the links. With none it is a blackhole.
    pub fn route(&mut self, prefix: &str, links: &[u8]) {
        let mut route =
            Route::via(links.iter().copied().map(NeighborId).collect(), 2.try_into().unwrap());
        if links.is_empty() {
            route.target = forward::Target::Blackhole;
        }
        self.nodes[INGRESS].routes.apply([(prefix.parse().unwrap(), Some(&route))]).unwrap();
    }

    pub fn states(&mut self) -> Vec<ProofState> {
        let now = self.now();
        self.control(EGRESS).paths(now).map(|path| path.state).collect()
    }

    /// Sends a datagram from a host of either router.
    pub fn send(&mut self, router: usize, datagram: &[u8]) {
        let source = Outline::of(datagram).unwrap().source;
        self.arrive(
            router,
            HOSTS,
            build::frame(host_mac(source), router_mac(router, HOSTS), datagram),
            None,
        );
    }

    /// Returns what reaches a host within `wait` of a UDP datagram.
    pub fn exchange(
        &mut self,
        router: usize,
        from: IpAddr,
        to: IpAddr,
        wait: f64,
    ) -> Option<Delivery> {
        self.deliveries.clear();
        self.send(router, &build::udp((from, 9), (to, 9), b""));
        self.run(wait);
        assert!(self.deliveries.len() <= 1, "{:?}", self.deliveries);
        self.deliveries.pop()
    }

    /// Returns the alias under which a client's datagram arrives within a second.
    pub fn ask(&mut self, client: IpAddr, server: IpAddr) -> Option<IpAddr> {
        self.exchange(INGRESS, client, server, 1.0).map(|it| it.source)
    }

    /// Returns the client that an answer reaches within a second.
    pub fn answer(&mut self, server: IpAddr, alias: IpAddr) -> Option<IpAddr> {
        self.exchange(EGRESS, server, alias, 1.0).map(|it| it.destination)
    }

    pub fn run(&mut self, time: f64) {
        let end = self.time + seconds(time);
        while self.time < end {
            let second = self.now().second;
            self.time += DELAY;
            while self.frames.front().is_some_and(|frame| frame.0 <= self.time) {
                let (_, router, port, frame) = self.frames.pop_front().unwrap();
                self.arrive(router, port, frame, None);
            }
            for router in [INGRESS, EGRESS] {
                self.poll(router);
                if self.now().second != second {
                    while self.nodes[router].forwarder.sweep(second + 1) {}
                    self.retry(router);
                }
            }
        }
    }

    fn poll(&mut self, router: usize) {
        let (now, node) = (self.now(), &mut self.nodes[router]);
        let arrivals = node.forwarder.host_arrivals();
        let mut frames = Vec::new();
        for action in node.control.as_mut().map(|control| control.poll(now)).unwrap_or_default() {
            match action {
                Action::Send { port, frame } => frames.push((port, frame)),
                Action::Route(routed) => {
                    self.challenges +=
                        usize::from(matches!(routed.message, proof::Message::Challenge(_)));
                    self.keep_alives +=
                        usize::from(matches!(routed.message, proof::Message::KeepAlive(_)));
                    frames.extend(node.router.proofs().route(routed));
                }
                Action::Update(update) => update.apply(&node.router),
                _ => {}
            }
        }
        let has_news = node.forwarder.host_arrivals() != arrivals;
        frames.into_iter().for_each(|(port, frame)| self.transmit(router, port, frame));
        if has_news {
            self.retry(router);
        }
    }

    fn retry(&mut self, router: usize) {
        for (port, frame, since) in std::mem::take(&mut self.nodes[router].held) {
            self.arrive(router, port, frame, Some(since));
        }
    }

    fn arrive(&mut self, router: usize, port: PortId, frame: Vec<u8>, since: Option<u32>) {
        let (now, node) = (self.now(), &mut self.nodes[router]);
        let mut arrival = Arrival::new(port, now.second);
        arrival.is_held = since.is_some();
        arrival.last_try = since.is_some_and(|since| now.second >= since + 3);
        let mut buffer = [&[0; HEADROOM], &frame[..], &[0; WINDOW]].concat();
        let mut frames = Frames::default();
        frames.fill([(frame.len(), Some(&mut buffer[..]))]);
        let verdicts = node.forwarder.run(arrival, &mut frames, &forward::pin(), &mut |_, _| {});
        let (shift, len) =
            verdicts.resized().next().map_or((0, frame.len()), |(_, shift, len)| (shift, len));
        match verdicts.get(0) {
            Verdict::Send(port) => self.transmit(
                router,
                port,
                buffer[HEADROOM.wrapping_add_signed(shift)..][..len].into(),
            ),
            Verdict::Hold(_) => node.held.push((port, frame, since.unwrap_or(now.second))),
            Verdict::Kernel => {
                _ = node.control.as_mut().map(|control| control.receive(now, port, &frame))
            }
            Verdict::Drop | Verdict::HandOff(_) => {}
        }
    }

    fn transmit(&mut self, router: usize, port: PortId, frame: Vec<u8>) {
        if port == HOSTS {
            let Outline { source, destination, .. } = Outline::of(&frame[ethernet::LEN..]).unwrap();
            self.deliveries.push(Delivery { source, destination, at: self.time });
        } else if (self.carries)(router, port, &frame) {
            self.frames.push_back((self.time + self.delay, 1 - router, port, frame));
        }
    }
}
