//! Routers wired in memory. Router `r` has clients on port 0, servers in `198.18.r.0/24` on port 1, and
//! then a port for each neighbour.

use std::{
    collections::VecDeque,
    fmt::Debug,
    net::{Ipv4Addr, Ipv6Addr},
    str::FromStr,
    sync::Arc,
};

use forward::{
    Arrival, Forwarder, Frames, HEADROOM, NeighborId, PortId, Reason, Route, Router, Routes,
    Settings, Verdict, WINDOW,
    settings::{Faces, Neighbor, Port},
};
use ipnet::{IpNet, Ipv4Net};
use wire::{Distance, Mac, build, label::Label};

use crate::packets;

pub const CLIENTS: PortId = PortId(0);
pub const SERVERS: PortId = PortId(1);

pub fn ip(text: &str) -> Ipv4Addr {
    text.parse().unwrap()
}

pub fn prefix<P: FromStr<Err: Debug>>(text: &str) -> P {
    text.parse().unwrap()
}

pub fn port_mac(router: usize, port: PortId) -> Mac {
    Mac([2, 0, 0, 0, router as u8, port.0])
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Host {
    pub router: usize,
    pub port: PortId,
    pub address: Ipv4Addr,
    pub mac: Mac,
}

impl Host {
    pub fn at(router: usize, port: PortId, address: Ipv4Addr) -> Self {
        let [a, b, c, d] = address.octets();
        Self { router, port, address, mac: Mac([6, 0xee, d, c, b, a]) }
    }

    /// The same host's address in a [`dual_stack`] network.
    pub fn address6(self) -> Ipv6Addr {
        let subnet = if self.port == CLIENTS {
            0xfd70_6561_7200_0001
        } else {
            0x2001_0db8_0000_0000 | self.router as u128
        };
        (subnet << 64 | 0xc11e_4701 << 32 | u128::from(self.address.to_bits())).into()
    }

    pub fn frame(self, datagram: &[u8]) -> Vec<u8> {
        build::frame(self.mac, port_mac(self.router, self.port), datagram)
    }
}

/// Servers 0 to 2 of each router are configured.
pub fn server(router: usize, number: u8) -> Host {
    Host::at(router, SERVERS, Ipv4Addr::new(198, 18, router as u8, 10 + number))
}

/// Gives a router IPv6 clients, and servers in `2001:db8:0:r::/64`, of which 0 to 2 are configured.
pub fn dual_stack(router: usize, settings: &mut Settings) {
    settings.ports[CLIENTS.index()].addresses.push(prefix("fd70:6561:7200:1::1/64"));
    settings.ports[SERVERS.index()].addresses.push(prefix(&format!("2001:db8:0:{router:x}::1/64")));
    settings
        .hosts
        .extend((0..3).map(|n| server(router, n)).map(|host| (host.address6().into(), host.mac)));
}

/// A frame that a router sent.
#[derive(Clone, Debug, PartialEq)]
pub struct Sent {
    pub router: usize,
    pub port: PortId,
    pub frame: Vec<u8>,
}

impl Sent {
    pub fn datagram(&self) -> &[u8] {
        &self.frame[14..]
    }

    pub fn is_for(&self, host: Host) -> bool {
        (self.router, self.port, &self.frame[..6]) == (host.router, host.port, &host.mac.0[..])
            && match self.datagram()[0] >> 4 {
                4 => packets::destination(self.datagram()) == host.address,
                _ => self.datagram()[24..40] == host.address6().octets(),
            }
    }
}

/// Frames, each with its verdict or its port.
pub type Outcome = (Vec<(Verdict, Vec<u8>)>, Vec<(PortId, Vec<u8>)>);

/// Runs one batch. Returns its frames as they are afterwards, and those that were made.
pub fn run(forwarder: &mut Forwarder, arrival: Arrival, frames: &[Vec<u8>]) -> Outcome {
    let padded = |frame: &Vec<u8>| {
        [&[0xaa; HEADROOM][..], frame, &vec![0xaa; WINDOW.saturating_sub(frame.len())]].concat()
    };
    let mut buffers: Vec<_> = frames.iter().map(padded).collect();
    let mut batch = Frames::default();
    batch.fill(
        frames.iter().zip(&mut buffers).map(|(frame, buffer)| (frame.len(), Some(&mut buffer[..]))),
    );
    let mut made = Vec::new();
    let verdicts = forwarder.run(arrival, &mut batch, &forward::pin(), &mut |port, frame| {
        made.push((port, frame.to_vec()))
    });
    let mut bounds: Vec<_> = frames.iter().map(|frame| (HEADROOM, frame.len())).collect();
    for (lane, shift, len) in verdicts.resized() {
        bounds[lane] = (HEADROOM.checked_add_signed(shift).unwrap(), len);
    }
    let after = bounds
        .iter()
        .enumerate()
        .map(|(lane, &(start, len))| (verdicts.get(lane), buffers[lane][start..][..len].to_vec()));
    let after: Vec<_> = after.collect();
    for ((verdict, now), before) in after.iter().zip(frames) {
        assert!(
            matches!(verdict, Verdict::Send(_) | Verdict::Drop) || now == before,
            "a frame changed, with {verdict:?}"
        );
        assert!(verdicts.unanimous().is_none_or(|all| all == *verdict));
    }
    (after, made)
}

pub struct Node {
    pub router: Arc<Router>,
    pub routes: Routes,
    pub forwarders: Vec<Forwarder>,
    pub settings: Settings,
    /// The router behind each neighbour.
    pub peers: Vec<usize>,
}

pub struct Net {
    pub nodes: Vec<Node>,
    pub now: u32,
    pub last_try: bool,
    /// What crossed router links in the last sending.
    pub crossed: Vec<Sent>,
    pub to_kernel: Vec<Vec<u8>>,
    pub held: Vec<Ipv4Addr>,
}

impl Net {
    /// Routers 0 to `count - 1` in a row.
    pub fn line(count: usize) -> Self {
        Self::line_with(count, 16, |_, _| {})
    }

    pub fn line_with(count: usize, length: u8, tune: impl Fn(usize, &mut Settings)) -> Self {
        Self::new(&(1..count).map(|router| (router - 1, router)).collect::<Vec<_>>(), length, tune)
    }

    /// Intervals have `length` bits, and routes take every shortest path.
    pub fn new(links: &[(usize, usize)], length: u8, tune: impl Fn(usize, &mut Settings)) -> Self {
        let count = links.iter().map(|&(a, b)| a.max(b) + 1).max().unwrap_or(1);
        let both_ways: Vec<_> = links.iter().flat_map(|&(a, b)| [(a, b), (b, a)]).collect();
        let peers = |router| {
            both_ways.iter().filter(|link| link.0 == router).map(|link| link.1).collect::<Vec<_>>()
        };
        let interval = |router: usize| {
            prefix::<Ipv4Net>("100.64.0.0/10").subnets(length).unwrap().nth(router).unwrap()
        };
        let node = |router: usize| {
            let mut settings = Settings::new(interval(router), [router as u8 + 1; 16]);
            let clients = Ipv4Net::new(
                (interval(router).network().to_bits() + 1).into(),
                (length + 4).clamp(24, 32),
            );
            for (port, address) in [
                (CLIENTS, IpNet::V4(clients.unwrap())),
                (SERVERS, prefix(&format!("198.18.{router}.1/24"))),
            ] {
                settings.ports.push(Port::new(Faces::Hosts, port_mac(router, port), vec![address]));
            }
            for (port, peer) in (2..).map(PortId).zip(peers(router)) {
                let far_port = PortId(
                    2 + peers(peer).iter().position(|&other| other == router).unwrap() as u8,
                );
                let address = prefix(&format!("10.{router}.{}.1/30", port.0));
                settings.ports.push(Port::new(
                    Faces::Routers,
                    port_mac(router, port),
                    vec![address],
                ));
                settings.neighbors.push(Neighbor::new(
                    port,
                    port_mac(peer, far_port),
                    interval(peer),
                ));
            }
            settings.hosts = (0..3)
                .map(|number| server(router, number))
                .map(|host| (host.address.into(), host.mac))
                .collect();
            tune(router, &mut settings);
            let (shared, routes, forwarders) = Router::new(&settings);
            Node { router: shared, routes, forwarders, settings, peers: peers(router) }
        };
        let nodes = (0..count).map(node).collect();
        let mut net = Self {
            nodes,
            now: 0,
            last_try: false,
            crossed: vec![],
            to_kernel: vec![],
            held: vec![],
        };
        (0..count).for_each(|target| net.route_to(target));
        net
    }

    pub fn route_to(&mut self, target: usize) {
        let mut hops = vec![0; self.nodes.len()];
        hops[target] = 1;
        let mut queue = VecDeque::from([target]);
        while let Some(router) = queue.pop_front() {
            let peers = self.nodes[router].peers.clone();
            let closer: Vec<_> = peers
                .iter()
                .copied()
                .filter(|&peer| hops[peer] != 0 && hops[peer] < hops[router])
                .collect();
            if router != target {
                self.route(router, &format!("198.18.{target}.0/24"), &closer, hops[router]);
                self.route(router, &format!("2001:db8:0:{target:x}::/64"), &closer, hops[router]);
            }
            for peer in peers {
                if hops[peer] == 0 {
                    hops[peer] = hops[router] + 1;
                    queue.push_back(peer);
                }
            }
        }
    }

    pub fn neighbor(&self, router: usize, peer: usize) -> NeighborId {
        NeighborId(self.nodes[router].peers.iter().position(|&other| other == peer).unwrap() as u8)
    }

    pub fn port(&self, router: usize, peer: usize) -> PortId {
        PortId(2 + self.neighbor(router, peer).0)
    }

    pub fn route(&mut self, router: usize, to: &str, via: &[usize], distance: i64) {
        let via = via.iter().map(|&peer| self.neighbor(router, peer)).collect();
        let route = Route::via(via, Distance::try_from(distance).unwrap());
        self.nodes[router].routes.apply([(prefix(to), Some(&route))]).unwrap();
    }

    /// The address at `offset` in a router's interval.
    pub fn local(&self, router: usize, offset: u32) -> Ipv4Addr {
        (self.nodes[router].settings.interval.network().to_bits() + offset).into()
    }

    pub fn client(&self, router: usize, number: u32) -> Host {
        Host::at(router, CLIENTS, self.local(router, 2 + number))
    }

    /// The frame in which router `from` sends a datagram to `to`.
    pub fn link_frame(&self, from: usize, to: usize, datagram: &[u8]) -> Vec<u8> {
        build::frame(
            port_mac(from, self.port(from, to)),
            port_mac(to, self.port(to, from)),
            datagram,
        )
    }

    /// Puts a datagram on the link between two routers. Returns what comes out towards hosts.
    pub fn send_on_link(&mut self, from: usize, to: usize, datagram: &[u8]) -> Vec<Sent> {
        self.inject(to, self.port(to, from), self.link_frame(from, to, datagram))
    }

    /// As if router `from` forwarded a datagram with this HIP and origin ID, given as offsets.
    pub fn forward(
        &mut self,
        (from, to): (usize, usize),
        (hip, origin): (u32, u32),
        server: Host,
    ) -> Vec<Sent> {
        let plain = packets::udp(packets::NOBODY, server.address, b"from afar");
        let labelled = build::labelled(
            &plain,
            self.local(to, hip),
            Label::forward(self.local(to, origin), 0),
            200,
        );
        self.send_on_link(from, to, &labelled)
    }

    pub fn send(&mut self, host: Host, datagram: &[u8]) -> Vec<Sent> {
        self.inject(host.router, host.port, host.frame(datagram))
    }

    /// Sends a datagram that must come out at `to` and nowhere else, and returns it as it does.
    #[track_caller]
    pub fn deliver(&mut self, from: Host, to: Host, datagram: &[u8]) -> Vec<u8> {
        let out = self.send(from, datagram);
        assert!(out.len() == 1 && out[0].is_for(to), "{out:x?}, with drops {:?}", self.drops());
        out[0].datagram().to_vec()
    }

    /// Writes to a server, and returns the alias that it sees.
    #[track_caller]
    pub fn ask(&mut self, client: Host, server: Host) -> Ipv4Addr {
        let seen = self.deliver(
            client,
            server,
            &packets::udp(client.address, server.address, b"question"),
        );
        packets::assert_intact(&seen);
        packets::source(&seen)
    }

    pub fn answer(&mut self, server: Host, alias: Ipv4Addr) -> Vec<Sent> {
        self.send(server, &packets::udp(server.address, alias, b"answer"))
    }

    #[track_caller]
    pub fn assert_answer_reaches(&mut self, server: Host, alias: Ipv4Addr, client: Host) {
        let seen = self.deliver(server, client, &packets::udp(server.address, alias, b"answer"));
        assert_eq!(seen, packets::udp(server.address, client.address, b"answer"));
    }

    pub fn inject(&mut self, router: usize, port: PortId, frame: Vec<u8>) -> Vec<Sent> {
        self.crossed.clear();
        let (mut queue, mut out) = (VecDeque::from([(router, 0, port, frame)]), Vec::new());
        while let Some((router, shard, port, frame)) = queue.pop_front() {
            let mut arrival = Arrival::new(port, self.now);
            arrival.last_try = self.last_try;
            let (mut after, mut sent) =
                run(&mut self.nodes[router].forwarders[shard], arrival, &[frame]);
            match after.remove(0) {
                (Verdict::Send(port), frame) => sent.insert(0, (port, frame)),
                (Verdict::HandOff(owner), frame) => queue.push_back((router, owner, port, frame)),
                (Verdict::Kernel, frame) => self.to_kernel.push(frame),
                (Verdict::Hold(address), _) => self.held.push(address.into()),
                (Verdict::Drop, _) => {}
            }
            for (port, frame) in sent {
                if let Some(&peer) =
                    port.index().checked_sub(2).and_then(|at| self.nodes[router].peers.get(at))
                {
                    queue.push_back((peer, 0, self.port(peer, router), frame.clone()));
                    self.crossed.push(Sent { router, port, frame });
                } else {
                    out.push(Sent { router, port, frame });
                }
            }
            assert!(self.crossed.len() < 1000, "a datagram loops");
        }
        out
    }

    pub fn wait(&mut self, seconds: u32) {
        self.now += seconds;
        for forwarder in self.nodes.iter_mut().flat_map(|node| &mut node.forwarders) {
            while forwarder.sweep(self.now) {}
        }
    }

    /// Every counter that is not zero: the router, the reason and the count.
    pub fn drops(&self) -> Vec<(usize, &'static str, u64)> {
        let counters = self.nodes.iter().enumerate().flat_map(|(router, node)| {
            Reason::ALL
                .iter()
                .map(move |&reason| (router, reason.name(), node.router.dropped(reason)))
        });
        counters.filter(|counter| counter.2 != 0).collect()
    }

    /// How many HRT entries, DRT entries and bindings traffic has made at a router.
    pub fn state(&self, router: usize) -> [usize; 3] {
        let Node { router, settings, .. } = &self.nodes[router];
        [
            router.hrt(self.now).count() - 1,
            router.drt(self.now).count(),
            router.hosts(self.now).count() - settings.hosts.len(),
        ]
    }
}
