//! The network around the benchmark's router: its configuration and its traffic, in one family.
//!
//! One port faces 16 next hops and one previous hop. The other faces clients and servers.

use std::{
    collections::HashMap,
    fmt::Write,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    path::Path,
};

use anyhow::Result;
use api::Config;
use forward::{NeighborId, PortId, Route};
use ipnet::IpNet;
use rand::{prelude::*, seq::index};
use wire::{
    Distance, Mac, build, ethernet, ip, ipv4, ipv6,
    label::{self, Label},
    transport::{SYN, UDP_LEN},
};

use crate::table::{NEXT_HOPS, Tables};

pub const CORE: PortId = PortId(0);
pub const LAN: PortId = PortId(1);
pub const PREVIOUS_HOP: u8 = NEXT_HOPS;
pub const OUR_DISTANCE: u8 = 5;
pub const SCOPE: u32 = Ipv4Addr::new(100, 64, 0, 0).to_bits();
const SERVERS: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();
pub const SCOPE6: Ipv6Addr = Ipv6Addr::new(0xfd70, 0x6561, 0x7200, 0, 0, 0, 0, 0);
const CLIENTS6: Ipv6Addr = Ipv6Addr::from_bits(SCOPE6.to_bits() | 1 << 64);
pub const SERVERS6: Ipv6Addr = Ipv6Addr::new(0x2001, 2, 0, 0, 0, 0, 0, 0);
/// Answers may come from any address, because the router never looks their source up.
const FAR_SERVER: u32 = Ipv4Addr::new(198, 19, 0, 1).to_bits();

pub type Frame = Vec<u8>;
/// A flow is a HIP, an origin ID and a server. The first two are offsets into the interval.
pub type FlowKey = (u32, u32, IpAddr);

#[derive(Clone, Default)]
pub struct Scenario {
    pub is_ipv6: bool,
    /// The router has the table of IPv6 beside that of IPv4.
    pub is_dual_stack: bool,
    /// There are this many clients, servers and HIPs each, and 16 times as many DRT entries.
    pub count: u32,
    /// This is the prefix length of every router's interval.
    length: u8,
    /// Each HIP is paired with an origin ID. Both are offsets into the interval.
    hips: Vec<(u32, u32)>,
    pub flows: Vec<FlowKey>,
    /// The router chooses this and the following fields, and the testbed reads them back.
    pub own_hip: u32,
    pub origins: HashMap<IpAddr, u32>,
    pub clients: HashMap<u32, IpAddr>,
    pub aliases: HashMap<(u32, u32, IpAddr), IpAddr>,
    pub flow_of: HashMap<(IpAddr, IpAddr), (u32, u32)>,
}

pub fn route(hop: u8) -> Route {
    Route::via(
        vec![NeighborId(hop)],
        Distance::try_from(i64::from(OUR_DISTANCE)).expect("it is a distance"),
    )
}

pub fn port_mac(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 1, port.0])
}

pub fn neighbor_mac(neighbor: u8) -> Mac {
    Mac([2, 0, 0, 0, 2, neighbor])
}

pub fn host_mac(host: IpAddr) -> Mac {
    let [.., a, b, c, d] = ip::bits(host).to_be_bytes();
    Mac([6, 0, a, b, c, d])
}

fn epsilon(neighbor: u8) -> u32 {
    1234 + 3571 * u32::from(neighbor)
}

/// Returns `low` as an IPv4 address, or as the last bits of an IPv6 address in the /64 of `prefix`.
fn widen(is_ipv6: bool, prefix: Ipv6Addr, low: u32) -> IpAddr {
    match is_ipv6 {
        true => Ipv6Addr::from_bits(prefix.to_bits() | u128::from(low)).into(),
        false => Ipv4Addr::from_bits(low).into(),
    }
}

impl Scenario {
    pub fn new(scale: u32, is_ipv6: bool) -> Self {
        let count = 4096 * scale;
        let length = if scale == 1 { 16 } else { 13 };
        Self { is_ipv6, count, length, ..Default::default() }
    }

    pub fn config(&self, tables: &Tables, workers: usize) -> Result<Config> {
        let length = self.length;
        let scale = self.count / 4096;
        let cores = Vec::from_iter(0..workers);
        let mut text = format!(
            "interval = '100.64.0.0/{length}'\n domain.idle_time = 86400\n engine.cores = {cores:?}\n\
             limits = {{ drt = {}, drt_per_neighbor = {0}, hrt_per_neighbor = {} }}\n",
            scale << 18,
            4 * self.count,
        );
        let hosts = format!(
            "['100.64.0.1/{}', '198.18.0.1/16', '{CLIENTS6}1/64', '{SERVERS6}1/64']",
            length + 3
        );
        for (port, name, faces, addresses) in
            [(CORE, "core", "routers", "[]"), (LAN, "lan", "hosts", &hosts)]
        {
            let mac = port_mac(port);
            writeln!(
                text,
                "[[port]]\n name = '{name}'\n device = 'net_null'\n faces = '{faces}'\n mac = '{mac}'\n addresses = {addresses}"
            )?;
        }
        for id in 0..=PREVIOUS_HOP {
            let mac = neighbor_mac(id);
            let start = self.swap(0u32.wrapping_sub(epsilon(id)), id);
            writeln!(
                text,
                "[[neighbor]]\n name = 'n{id}'\n port = 'core'\n mac = '{mac}'\n interval = '{start}/{length}'"
            )?;
        }
        let mut config = Config::parse(Path::new("the benchmark's router"), &text)?;
        config.settings.limits.hosts = scale << 15;
        (0..)
            .zip(&mut config.settings.neighbors)
            .for_each(|(id, neighbor)| neighbor.epsilon = Some(epsilon(id)));
        config.settings.hosts = (0..self.count)
            .map(|n| self.server(n))
            .map(|server| (server, host_mac(server)))
            .collect();
        let routes: Vec<_> = (0..NEXT_HOPS).map(route).collect();
        let route = |prefix: IpNet, hop: u8| (prefix, routes[usize::from(hop)].clone());
        if !self.is_ipv6 {
            config
                .routes
                .extend(tables.ipv4.routes.iter().map(|&(prefix, hop)| route(prefix.into(), hop)));
        }
        if self.is_ipv6 || self.is_dual_stack {
            config
                .routes
                .extend(tables.ipv6.routes.iter().map(|&(prefix, hop)| route(prefix.into(), hop)));
        }
        Ok(config)
    }

    /// Scatters the HIPs over the interval, as earlier swaps would have, leaving out the router's own.
    pub fn populate(&mut self, own_hip: Ipv4Addr) {
        let rng = &mut StdRng::seed_from_u64(3);
        let size = self.mask() + 1;
        self.own_hip = self.offset(own_hip);
        let hips = index::sample(rng, size as usize - 1, self.count as usize).into_iter();
        self.hips = hips
            .map(|hip| ((self.own_hip + 1 + hip as u32) % size, rng.random_range(0..size)))
            .collect();
        let flows = self
            .hips
            .iter()
            .flat_map(|&(hip, origin)| (0..16).map(move |n| (hip, (origin + 257 * n) % size)));
        self.flows = flows
            .map(|(hip, origin)| (hip, origin, self.server(rng.random_range(0..self.count))))
            .collect();
        self.flows.shuffle(rng);
    }

    pub fn mask(&self) -> u32 {
        u32::MAX >> self.length
    }

    pub fn offset(&self, address: Ipv4Addr) -> u32 {
        address.to_bits() & self.mask()
    }

    pub fn server(&self, number: u32) -> IpAddr {
        widen(self.is_ipv6, SERVERS6, SERVERS + 2 + number)
    }

    fn client(&self, number: u32) -> IpAddr {
        widen(self.is_ipv6, CLIENTS6, SCOPE + 2 + number)
    }

    /// Returns the all-zero address. It stands for the anonymous end in checksums. As a
    /// destination, it makes the generator draw one from the routing table.
    pub fn unspecified(&self) -> IpAddr {
        widen(self.is_ipv6, Ipv6Addr::UNSPECIFIED, 0)
    }

    /// Builds a UDP datagram that makes a frame of `len` bytes, counting a label if it
    /// `is_labelled`.
    fn udp(&self, source: IpAddr, destination: IpAddr, len: usize, is_labelled: bool) -> Vec<u8> {
        let header = if self.is_ipv6 {
            ipv6::LEN
        } else {
            ipv4::LEN + if is_labelled { label::LEN } else { 0 }
        };
        build::udp((source, 0), (destination, 9), &vec![0; len - ethernet::LEN - header - UDP_LEN])
    }

    pub fn labelled(&self, plain: &[u8], hip: Ipv4Addr, label: Label, ttl: u8) -> Vec<u8> {
        build::with_label(plain, SCOPE6, hip, label, ttl)
    }

    pub fn swap(&self, offset: u32, neighbor: u8) -> Ipv4Addr {
        let start = SCOPE + (self.mask() + 1) * (1 + u32::from(neighbor) % 7);
        (start + (offset.wrapping_add(epsilon(neighbor)) & self.mask())).into()
    }

    pub fn unswap(&self, address: Ipv4Addr, neighbor: u8) -> u32 {
        address.to_bits().wrapping_sub(epsilon(neighbor)) & self.mask()
    }

    fn forward(&self, hip: u32, origin: u32, destination: IpAddr, len: usize) -> Frame {
        let label = Label::forward((SCOPE + origin).into(), 0);
        let datagram = self.labelled(
            &self.udp(self.unspecified(), destination, len, true),
            (SCOPE + hip).into(),
            label,
            OUR_DISTANCE + 1,
        );
        build::frame(neighbor_mac(PREVIOUS_HOP), port_mac(CORE), &datagram)
    }

    fn reverse(&self, hip: u32, origin: u32, number: usize) -> Frame {
        let neighbor = (number.wrapping_mul(0x9e37_79b9) >> 16) as u8 % NEXT_HOPS;
        let label = Label::reverse(self.swap(origin, neighbor));
        let datagram = self.labelled(
            &self.udp(widen(self.is_ipv6, SERVERS6, FAR_SERVER), self.unspecified(), 64, true),
            self.swap(hip, neighbor),
            label,
            250,
        );
        build::frame(neighbor_mac(neighbor), port_mac(CORE), &datagram)
    }

    fn by_host(&self, host: IpAddr, source: IpAddr, destination: IpAddr) -> Frame {
        build::frame(host_mac(host), port_mac(LAN), &self.udp(source, destination, 64, false))
    }

    /// Returns a frame to relay for each HIP. The frames take the `sizes` in turn.
    pub fn relay(&self, sizes: &[usize]) -> Vec<Frame> {
        self.relay_to(self.unspecified(), sizes)
    }

    pub fn relay_to(&self, destination: IpAddr, sizes: &[usize]) -> Vec<Frame> {
        self.hips
            .iter()
            .zip(sizes.iter().cycle())
            .map(|(&(hip, origin), &len)| self.forward(hip, origin, destination, len))
            .collect()
    }

    pub fn relay_reverse(&self) -> Vec<Frame> {
        self.hips
            .iter()
            .enumerate()
            .map(|(number, &(hip, origin))| self.reverse(hip, origin, number))
            .collect()
    }

    pub fn ingress(&self) -> Vec<Frame> {
        let order =
            index::sample(&mut StdRng::seed_from_u64(4), self.count as usize, self.count as usize);
        order
            .iter()
            .map(|n| self.client(n as u32))
            .map(|client| self.by_host(client, client, self.unspecified()))
            .collect()
    }

    /// Returns a TCP segment from each client. One in eight is a SYN, whose MSS the router must lower.
    pub fn ingress_tcp(&self) -> Vec<Frame> {
        const ACK: u8 = 0x10;
        let rng = &mut StdRng::seed_from_u64(8);
        let order = index::sample(rng, self.count as usize, self.count as usize);
        let frame = |number: usize| {
            let flags = if rng.random_ratio(1, 8) { SYN } else { ACK };
            let [high, low] = 1460u16.to_be_bytes();
            let options = if flags == SYN { [2, 4, high, low] } else { [1; 4] };
            let header = [0, 0, 0, 80, 1, 1, 1, 1, 2, 2, 2, 2, 0x60, flags, 9, 9, 0, 0, 0, 0];
            let (client, segment) =
                (self.client(number as u32), [&header[..], &options, &[0; 6]].concat());
            let datagram = build::datagram(client, self.unspecified(), ipv4::TCP, &segment);
            build::frame(host_mac(client), port_mac(LAN), &datagram)
        };
        order.iter().map(frame).collect()
    }

    /// Returns the same scenario for IPv6.
    pub fn over_ipv6(&self) -> Self {
        Self { is_ipv6: true, ..self.clone() }
    }

    /// Returns a client and a server, counting servers from `first`. No two numbers give the same
    /// pair.
    pub fn pair(&self, number: u32, first: u32) -> (IpAddr, IpAddr) {
        let server = (7 * number + number / self.count) % self.count;
        (self.client(number % self.count), self.server(first + server))
    }

    /// Returns a frame for each of the first so many [pairs](Self::pair).
    pub fn between_hosts(&self, pairs: u32) -> Vec<Frame> {
        let pairs = (0..pairs).map(|number| self.pair(number, 0));
        pairs.map(|(client, server)| self.by_host(client, client, server)).collect()
    }

    pub fn ingress_reverse(&self) -> Vec<Frame> {
        self.clients
            .keys()
            .enumerate()
            .map(|(number, &origin)| self.reverse(self.own_hip, origin, number))
            .collect()
    }

    pub fn egress(&self) -> Vec<Frame> {
        self.flows
            .iter()
            .map(|&(hip, origin, server)| self.forward(hip, origin, server, 64))
            .collect()
    }

    pub fn egress_reverse(&self) -> Vec<Frame> {
        self.flow_of.keys().map(|&(alias, server)| self.by_host(server, server, alias)).collect()
    }

    /// Returns frames that hosts send from each other's addresses, and from those of strangers.
    pub fn forged_by_hosts(&self) -> Vec<Frame> {
        let rng = &mut StdRng::seed_from_u64(5);
        let forged = |n| {
            let other = self.client((n + rng.random_range(1..self.count)) % self.count);
            let stranger = widen(self.is_ipv6, SERVERS6, 1 << 24 | rng.random::<u32>() >> 8);
            let source = if rng.random() { other } else { stranger };
            self.by_host(self.client(n), source, self.unspecified())
        };
        (0..self.count).map(forged).collect()
    }

    /// Returns frames from a neighbour whose HIPs lie outside our interval.
    pub fn forged_by_neighbor(&self) -> Vec<Frame> {
        self.hips
            .iter()
            .map(|&(hip, origin)| {
                self.forward(hip + self.mask() + 1, origin, self.unspecified(), 64)
            })
            .collect()
    }
}
