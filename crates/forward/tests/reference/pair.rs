//! A real router and a reference router with the same random settings and tables.

use std::{
    collections::HashSet,
    net::{IpAddr, Ipv4Addr},
    sync::Arc,
};

use forward::{
    Forwarder, Kernels, NeighborId, PortId, Routes, Settings, Source, Target,
    proofs::{Change, Hip, Path, SenderId},
    provenance::{Block, Flow, Names, Whom},
    settings::{self, Faces},
};
use ipnet::{IpNet, Ipv4Net};
use rand::prelude::*;

use crate::router::{
    Binding, Blocked, Choices, HrtEntry, IDLE_TIME, Neighbor, Port, Route, Router, SIZE, Station,
    Upstream,
};

pub const START: u32 = Ipv4Addr::new(100, 64, 0, 0).to_bits();
/// The ports of each kind have one MAC, as the VLANs of a trunk do.
pub const ROUTER_PORTS: [usize; 3] = [0, 1, 2];
pub const CLIENT_PORTS: [usize; 2] = [3, 4];
pub const SERVER_PORTS: [usize; 2] = [5, 6];
const HOST_SUBNETS: [[&str; 2]; 4] = [
    ["100.64.0.1/24", "fd70:6561:7200:1::1/64"],
    ["100.64.1.1/24", "fd70:6561:7200:2::1/64"],
    ["198.18.0.1/24", "2001:2:0:1::1/64"],
    ["198.18.1.1/27", "2001:2:0:2::1/64"],
];
/// Random routes lie within these.
pub const FAR_BLOCKS: [&str; 2] = ["203.0.0.0/12", "2001:db8::/32"];
const SCOPES: [&str; 2] = ["100.64.0.0/10", "fd70:6561:7200::/48"];
const MARTIANS: [&str; 3] = ["127.0.0.0/8", "198.18.0.255/32", "2001:2:0:1::/128"];

pub struct Pair {
    pub real: Arc<forward::Router>,
    pub forwarder: Forwarder,
    routes: Routes,
    pub reference: Router,
}

/// Returns the address of a subnet's host. Its router has number 1.
pub fn host(subnet: IpNet, number: u32) -> IpAddr {
    with_bits(subnet, number.into())
}

/// Returns the address in `prefix` that ends in `bits`.
pub fn with_bits(prefix: IpNet, bits: u128) -> IpAddr {
    match prefix {
        IpNet::V4(it) => (it.network() | it.hostmask() & Ipv4Addr::from(bits as u32)).into(),
        IpNet::V6(it) => (it.network() | it.hostmask() & std::net::Ipv6Addr::from(bits)).into(),
    }
}

fn parse<const N: usize>(texts: [&str; N]) -> Vec<IpNet> {
    texts.iter().map(|text| text.parse().unwrap()).collect()
}

fn interval(start: u32) -> Ipv4Net {
    Ipv4Net::new_assert(start.into(), 32 - SIZE.ilog2() as u8)
}

impl Pair {
    pub fn new(kernels: Kernels, rng: &mut StdRng) -> Self {
        let mut reference = Router { start: START, scopes: parse(SCOPES), ..Router::default() };
        reference.ports.extend(ROUTER_PORTS.map(|_| Port { mac: [2; 6], subnets: vec![] }));
        reference.ports.extend(HOST_SUBNETS.map(|it| Port { mac: [4; 6], subnets: parse(it) }));
        // Neighbours with high numbers are kept apart in several tables.
        for number in 0..*[3, 20, 192].choose(rng).unwrap() {
            reference.neighbors.push(Neighbor {
                station: (*ROUTER_PORTS.choose(rng).unwrap(), [6, 0, 0, 0, 0, number]),
                start: START + SIZE * rng.random_range(0..1024),
                epsilon: rng.random_range(0..SIZE),
                is_up: number == 0 || rng.random_bool(0.9),
            });
        }
        let never_routed = parse(SCOPES).into_iter().chain(parse(MARTIANS));
        reference.fib.extend(never_routed.map(|prefix| (prefix, Route::Martian)));
        for port in SERVER_PORTS {
            for &subnet in &reference.ports[port].subnets {
                reference.fib.insert(subnet.trunc(), Route::Attached);
                for number in 2..10 {
                    let station = (port, [8, 0, 0, 0, port as u8, number as u8]);
                    let binding = Binding { station, origin: 0, last_use: u32::MAX };
                    reference.bindings.insert(host(subnet, number), binding);
                }
            }
        }

        let (settings, neighbors) = settings_of(&reference, kernels, rng);
        let (real, routes, mut forwarders) = forward::Router::new(&settings);
        real.set_neighbors(&neighbors);
        if rng.random() {
            real.proofs().apply(Change::RequireProofs);
            reference.proven = Some(HashSet::new());
        }
        let mut pair = Self { real, forwarder: forwarders.remove(0), routes, reference };
        pair.learn_first_names();
        (0..200).for_each(|_| pair.change_a_route(rng));
        pair
    }

    fn learn_first_names(&mut self) {
        let own_hip = self.real.hrt(0).next().unwrap().hip.to_bits() - START;
        let entry =
            HrtEntry { upstream: (None, own_hip), forwarded_to: [].into(), last_use: u32::MAX };
        self.reference.own_hip = own_hip;
        self.reference.hrt.insert(own_hip, entry);
        let choices = RealChoices { real: &self.real, sent_to: None };
        for (&address, binding) in &mut self.reference.bindings {
            binding.origin = choices.origin(address);
        }
    }

    pub fn change_a_route(&mut self, rng: &mut StdRng) {
        let block = *parse(FAR_BLOCKS).choose(rng).unwrap();
        let length = rng.random_range(block.prefix_len() + 2..=block.max_prefix_len().min(64));
        let length = if rng.random_bool(0.01) { 0 } else { length };
        let prefix = IpNet::new_assert(with_bits(block, rng.random()), length).trunc();

        let count = *[1, 1, 1, 2, 3, 4, 32].choose(rng).unwrap();
        let mut next_hops = (0..self.reference.neighbors.len()).choose_multiple(rng, count);
        next_hops.sort_unstable();
        let (as_hops, router_hops) = (rng.random_range(0..3), rng.random_range(1..6));
        let metric = 256 * i64::from(as_hops) + i64::from(router_hops);
        let (route, target) = if rng.random_bool(0.05) {
            (Route::Blackhole, Target::Blackhole)
        } else {
            let target = Target::Via(next_hops.iter().map(|&it| NeighborId(it as u8)).collect());
            (Route::Via(next_hops, (as_hops, router_hops)), target)
        };
        let real = forward::Route::new(target, metric.try_into().unwrap(), Source::Config);
        self.routes.apply([(prefix, Some(&real))]).unwrap();
        self.reference.fib.insert(prefix, route);
    }

    pub fn set_blocks(&mut self, blocks: HashSet<(Blocked, IpAddr)>) {
        let real_block = |&(blocked, server): &(Blocked, IpAddr)| {
            let (upstream, origin, whom) = match blocked {
                Blocked::Host(upstream, origin) => (upstream, origin, Whom::Host),
                Blocked::Router(upstream) => (upstream, 0, Whom::Router { via: None }),
                Blocked::Station((port, mac)) => {
                    ((None, 0), 0, Whom::Station(PortId(port as u8), wire::Mac(mac)))
                }
            };
            Block { flow: flow(upstream, origin, server), whom, dropped: Arc::default() }
        };
        self.real.set_blocks(&blocks.iter().map(real_block).collect::<Vec<_>>());
        self.reference.blocks = blocks;
    }

    /// Does what the control plane would, if the router asks for proofs. Each HIP is of another ingress.
    pub fn prove_all_hips(&mut self) {
        let Some(proven) = &mut self.reference.proven else { return };
        for &hip in self.reference.hrt.keys().filter(|&&hip| hip != self.reference.own_hip) {
            let sender = Some(SenderId(SIZE + hip));
            let path = Path { sender, offset: 77 * hip % SIZE, ..Path::own(Hip(hip)) };
            self.real.proofs().apply(Change::Path(Hip(hip), path));
            proven.insert(hip);
        }
    }
}

fn settings_of(
    reference: &Router,
    kernels: Kernels,
    rng: &mut StdRng,
) -> (Settings, Vec<Option<settings::Neighbor>>) {
    let mut settings = Settings::new(interval(START), rng.random());
    settings.kernels = kernels;
    settings.idle_time = IDLE_TIME;
    settings.limits.hrt_per_neighbor = 10 * SIZE;
    settings.limits.hosts = 10 * SIZE;
    for Port { mac, subnets } in &reference.ports {
        let faces = if subnets.is_empty() { Faces::Routers } else { Faces::Hosts };
        settings.ports.push(settings::Port::new(faces, wire::Mac(*mac), subnets.clone()));
    }
    settings.hosts =
        reference.bindings.iter().map(|(&a, it)| (a, wire::Mac(it.station.1))).collect();
    settings.hosts.sort_by_key(|host| host.0);
    let neighbor = |&Neighbor { station: (port, mac), start, epsilon, is_up }| {
        let mut real = settings::Neighbor::new(PortId(port as u8), wire::Mac(mac), interval(start));
        real.epsilon = Some(epsilon);
        is_up.then_some(real)
    };
    (settings, reference.neighbors.iter().map(neighbor).collect())
}

fn flow((from, hip): Upstream, origin: u32, server: IpAddr) -> Flow {
    let names = Names { hip: (START + hip).into(), origin_id: (START + origin).into() };
    Flow { from: from.map(|it| NeighborId(it as u8)), names, server }
}

/// What the real router has chosen, once it has run a frame.
pub struct RealChoices<'a> {
    pub real: &'a forward::Router,
    pub sent_to: Option<Station>,
}

impl Choices for RealChoices<'_> {
    fn hip(&self, upstream: Upstream) -> u32 {
        let hip = self.real.proofs().hip_of(&flow(upstream, 0, Ipv4Addr::UNSPECIFIED.into()));
        let hip = hip.expect("the HRT should have an entry").0;
        let mut entries = self.real.hrt(0).map(|entry| entry.hip.to_bits() - START);
        assert!(entries.any(|it| it == upstream.1), "an entry should keep a HIP that is free");
        hip
    }

    fn origin(&self, host: IpAddr) -> u32 {
        let holder = |&origin: &u32| self.real.host_of(&flow((None, 0), origin, host), 0);
        let origin = (0..SIZE).find(|origin| holder(origin).is_some_and(|it| it.address == host));
        origin.expect("the host should be bound")
    }

    fn alias(&self, hip: u32, origin: u32, server: IpAddr) -> IpAddr {
        let key = ((START + hip).into(), (START + origin).into(), server);
        let mut entries = self.real.drt(0);
        let entry = entries.find(|it| (it.hip, it.origin_id, it.destination) == key);
        entry.expect("the DRT should have an entry").alias
    }

    fn next_hop(&self) -> Station {
        self.sent_to.expect("the frame should be sent")
    }
}
