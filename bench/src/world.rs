//! The network around the benchmark's router: its configuration, its traffic, and what must come out.
//!
//! One port faces 16 next hops and one previous hop. The other faces clients and servers.

use std::{
    collections::HashMap,
    fmt::Write,
    net::{Ipv4Addr, SocketAddrV4},
    path::Path,
};

use anyhow::Result;
use api::Config;
use forward::{NeighborId, PortId, Route};
use rand::{prelude::*, seq::index};
use wire::{Distance, Mac, build, ethernet, ipv4, label::Label};

use crate::table::{NEXT_HOPS, Table};

pub const CORE: PortId = PortId(0);
pub const LAN: PortId = PortId(1);
const PREVIOUS_HOP: u8 = NEXT_HOPS;
const OUR_DISTANCE: u8 = 5;
const SCOPE: u32 = Ipv4Addr::new(100, 64, 0, 0).to_bits();
const SERVERS: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();
const NOBODY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;
/// Answers come from anywhere; nothing looks their source up.
const FAR_SERVER: Ipv4Addr = Ipv4Addr::new(198, 19, 0, 1);

pub type Frame = Vec<u8>;

#[derive(Default)]
pub struct World {
    /// Of each: clients, servers and HIPs. There are 16 times as many DRT entries.
    pub count: u32,
    length: u8,
    /// As offsets: each HIP with an origin ID, and each talk's HIP, origin ID and server.
    hips: Vec<(u32, u32)>,
    talks: Vec<(u32, u32, Ipv4Addr)>,
    /// What the router has chosen.
    pub own_hip: u32,
    pub origins: HashMap<Ipv4Addr, u32>,
    pub clients: HashMap<u32, Ipv4Addr>,
    pub aliases: HashMap<(u32, u32, Ipv4Addr), Ipv4Addr>,
    pub talk_of: HashMap<(Ipv4Addr, Ipv4Addr), (u32, u32)>,
}

pub fn route(hop: u8) -> Route {
    Route::via(
        vec![NeighborId(hop)],
        Distance::try_from(i64::from(OUR_DISTANCE)).expect("it is a distance"),
    )
}

fn port_mac(port: PortId) -> Mac {
    Mac([2, 0, 0, 0, 1, port.0])
}

fn neighbor_mac(neighbor: u8) -> Mac {
    Mac([2, 0, 0, 0, 2, neighbor])
}

fn host_mac(host: Ipv4Addr) -> Mac {
    let [a, b, c, d] = host.octets();
    Mac([6, 0, a, b, c, d])
}

fn epsilon(neighbor: u8) -> u32 {
    1234 + 3571 * u32::from(neighbor)
}

/// UDP that makes a frame of `len` bytes, after `added` more.
fn udp(source: Ipv4Addr, destination: Ipv4Addr, len: usize, added: usize) -> Vec<u8> {
    build::udp(
        SocketAddrV4::new(source, 0),
        SocketAddrV4::new(destination, 9),
        &vec![0; len - added - 42],
    )
}

impl World {
    pub fn new(scale: u32) -> Self {
        let (count, length) = (4096 * scale, if scale == 1 { 16 } else { 13 });
        Self { count, length, ..Default::default() }
    }

    pub fn config(&self, table: &Table, workers: usize) -> Result<Config> {
        let (length, scale, cores) = (self.length, self.count / 4096, Vec::from_iter(0..workers));
        let mut text = format!(
            "interval = '100.64.0.0/{length}'\n domain.idle_time = 86400\n engine.cores = {cores:?}\n\
             limits = {{ drt = {}, drt_per_neighbor = {0}, hrt_per_neighbor = {} }}\n",
            scale << 18,
            4 * self.count,
        );
        let hosts = format!("['100.64.0.1/{}', '198.18.0.1/16']", length + 3);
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
            let (mac, start) = (neighbor_mac(id), self.swap(0u32.wrapping_sub(epsilon(id)), id));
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
            .map(|server| (server.into(), host_mac(server)))
            .collect();
        let routes: Vec<_> = (0..NEXT_HOPS).map(route).collect();
        config.routes = table
            .routes
            .iter()
            .map(|&(prefix, hop)| (prefix.into(), routes[usize::from(hop)].clone()))
            .collect();
        Ok(config)
    }

    /// Scatters the HIPs over the interval, as earlier swaps would have, leaving out the router's own.
    pub fn populate(&mut self, own_hip: Ipv4Addr) {
        let (rng, size) = (&mut StdRng::seed_from_u64(3), self.mask() + 1);
        self.own_hip = self.offset(own_hip);
        let hips = index::sample(rng, size as usize - 1, self.count as usize).into_iter();
        self.hips = hips
            .map(|hip| ((self.own_hip + 1 + hip as u32) % size, rng.random_range(0..size)))
            .collect();
        let talks = self
            .hips
            .iter()
            .flat_map(|&(hip, origin)| (0..16).map(move |n| (hip, (origin + 257 * n) % size)));
        self.talks = talks
            .map(|(hip, origin)| (hip, origin, self.server(rng.random_range(0..self.count))))
            .collect();
        self.talks.shuffle(rng);
    }

    fn mask(&self) -> u32 {
        u32::MAX >> self.length
    }

    pub fn offset(&self, address: Ipv4Addr) -> u32 {
        address.to_bits() & self.mask()
    }

    fn server(&self, number: u32) -> Ipv4Addr {
        (SERVERS + 2 + number).into()
    }

    fn client(&self, number: u32) -> Ipv4Addr {
        (SCOPE + 2 + number).into()
    }

    fn swap(&self, offset: u32, neighbor: u8) -> Ipv4Addr {
        let start = SCOPE + (self.mask() + 1) * (1 + u32::from(neighbor) % 7);
        (start + (offset.wrapping_add(epsilon(neighbor)) & self.mask())).into()
    }

    pub fn unswap(&self, address: Ipv4Addr, neighbor: u8) -> u32 {
        address.to_bits().wrapping_sub(epsilon(neighbor)) & self.mask()
    }

    fn forward(&self, hip: u32, origin: u32, destination: Ipv4Addr, len: usize) -> Frame {
        let label = Label::forward((SCOPE + origin).into(), 0);
        let datagram = build::labelled(
            &udp(NOBODY, destination, len, 8),
            (SCOPE + hip).into(),
            label,
            OUR_DISTANCE + 1,
        );
        build::frame(neighbor_mac(PREVIOUS_HOP), port_mac(CORE), &datagram)
    }

    fn reverse(&self, hip: u32, origin: u32, number: usize) -> Frame {
        let neighbor = (number.wrapping_mul(0x9e37_79b9) >> 16) as u8 % NEXT_HOPS;
        let label = Label::reverse(self.swap(origin, neighbor));
        let datagram =
            build::labelled(&udp(FAR_SERVER, NOBODY, 64, 8), self.swap(hip, neighbor), label, 250);
        build::frame(neighbor_mac(neighbor), port_mac(CORE), &datagram)
    }

    fn by_host(&self, host: Ipv4Addr, source: Ipv4Addr, destination: Ipv4Addr) -> Frame {
        build::frame(host_mac(host), port_mac(LAN), &udp(source, destination, 64, 0))
    }

    /// A destination of `0.0.0.0` is drawn from the table as the frame is stamped. Frames take turns at `sizes`.
    pub fn relay(&self, sizes: &[usize]) -> Vec<Frame> {
        self.hips
            .iter()
            .zip(sizes.iter().cycle())
            .map(|(&(hip, origin), &len)| self.forward(hip, origin, NOBODY, len))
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
            .map(|client| self.by_host(client, client, NOBODY))
            .collect()
    }

    pub fn ingress_reverse(&self) -> Vec<Frame> {
        self.clients
            .keys()
            .enumerate()
            .map(|(number, &origin)| self.reverse(self.own_hip, origin, number))
            .collect()
    }

    pub fn egress(&self) -> Vec<Frame> {
        self.talks
            .iter()
            .map(|&(hip, origin, server)| self.forward(hip, origin, server, 64))
            .collect()
    }

    pub fn egress_reverse(&self) -> Vec<Frame> {
        self.talk_of.keys().map(|&(alias, server)| self.by_host(server, server, alias)).collect()
    }

    /// Hosts that send from each other's addresses, and from those of strangers.
    pub fn forged_by_hosts(&self) -> Vec<Frame> {
        let rng = &mut StdRng::seed_from_u64(5);
        let forged = |n| {
            let other = self.client((n + rng.random_range(1..self.count)) % self.count);
            let source =
                if rng.random() { other } else { (1 << 24 | rng.random::<u32>() >> 8).into() };
            self.by_host(self.client(n), source, NOBODY)
        };
        (0..self.count).map(forged).collect()
    }

    /// A neighbour whose HIPs lie outside our interval.
    pub fn forged_by_neighbor(&self) -> Vec<Frame> {
        self.hips
            .iter()
            .map(|&(hip, origin)| self.forward(hip + self.mask() + 1, origin, NOBODY, 64))
            .collect()
    }

    /// What the rules make of a frame, worked out without the router. `None` if it must be dropped.
    pub fn expect(&self, frame: &[u8], table: &Table) -> Option<(PortId, Frame)> {
        let (link, datagram) = wire::view::<ethernet::Header>(frame)?;
        let (header, segment) = ipv4::split(datagram)?;
        let (source, destination) =
            (Ipv4Addr::from(header.source), Ipv4Addr::from(header.destination));
        // An edge makes the checksum again, unless there is none; a relay leaves it alone.
        let plain = |source, destination, at_edge: bool| {
            let mut plain = build::datagram(source, destination, ipv4::UDP, segment);
            plain[4..6].copy_from_slice(&header.id.get().to_be_bytes());
            ipv4::seal(&mut plain);
            if !at_edge || segment[6..8] == [0, 0] {
                plain[ipv4::LEN..].copy_from_slice(segment);
            }
            plain
        };
        let to_neighbor = |neighbor, datagram: Vec<u8>| {
            Some((CORE, build::frame(port_mac(CORE), neighbor_mac(neighbor), &datagram)))
        };
        let to_host = |from, to| {
            Some((LAN, build::frame(port_mac(LAN), host_mac(to), &plain(from, to, true))))
        };
        let onward = |hip, origin, at_edge| {
            let hop = table.next_hop(destination)?;
            let label = Label::forward(self.swap(origin, hop), 0);
            to_neighbor(
                hop,
                build::labelled(
                    &plain(NOBODY, destination, at_edge),
                    self.swap(hip, hop),
                    label,
                    OUR_DISTANCE,
                ),
            )
        };
        let back = |hip: u32, origin: u32, ttl, at_edge| {
            let label = Label::reverse((SCOPE + origin).into());
            to_neighbor(
                PREVIOUS_HOP,
                build::labelled(&plain(source, NOBODY, at_edge), (SCOPE + hip).into(), label, ttl),
            )
        };
        let Some(label) = Label::of(datagram) else {
            return match self.talk_of.get(&(destination, source)) {
                _ if link.source != host_mac(source) => None,
                Some(&(hip, origin)) => back(hip, origin, 255, true),
                None => onward(self.own_hip, *self.origins.get(&source)?, true),
            };
        };
        if label.is_reverse() {
            let [hip, origin] = [destination, label.origin_id.into()]
                .map(|address| self.unswap(address, link.source.0[5]));
            return if hip == self.own_hip {
                to_host(source, *self.clients.get(&origin)?)
            } else {
                back(hip, origin, header.ttl - 1, false)
            };
        }
        let (hip, origin) = (source.to_bits() - SCOPE, self.offset(label.origin_id.into()));
        match self.aliases.get(&(hip, origin, destination)) {
            _ if hip > self.mask() => None,
            Some(&alias) => to_host(alias, destination),
            None => onward(hip, origin, false),
        }
    }
}
