//! Random frames for a router, most of them good.

use std::net::IpAddr;

use ipnet::IpNet;
use rand::prelude::*;

use crate::{
    frame::{Datagram, Flaw, Frame, GRE, ICMP, ICMPV6, Label, TCP, UDP},
    pair::{CLIENT_PORTS, FAR_BLOCKS, SERVER_PORTS, START, host, with_bits},
    router::{Route, Router, SIZE},
};

/// A frame and the port on which it comes or goes.
pub type OnPort = (usize, Frame);

/// What the questions of one batch have in common. Some batches are of one role and family, and others of all.
pub struct Mix {
    ipv6_share: f64,
    server_share: f64,
    /// One station has each client address within a batch, since the order within a batch is not defined.
    station: u8,
}

impl Mix {
    pub fn random(rng: &mut StdRng) -> Self {
        let mut share = || *[0.0, 0.1, 0.5, 1.0].choose(rng).unwrap();
        Self { ipv6_share: share(), server_share: share(), station: rng.random_bool(0.1).into() }
    }

    pub fn question_from_router(&self, router: &Router, rng: &mut StdRng) -> OnPort {
        // Some neighbours send most, and their few HIPs collide.
        let count = router.neighbors.len();
        let sender = *[0, 1, count - 1, rng.random_range(0..count)].choose(rng).unwrap();
        let hips = if sender > 1 { 2 } else { 40 };
        let label = Label {
            is_reverse: false,
            as_hops: *[0, 1, 2, 3, 3, 3].choose(rng).unwrap(),
            hip: START + 101 * rng.random_range(0..hips),
            origin: START + 1365 * rng.random_range(0..4),
        };
        let mut datagram = datagram(self.destination(router, rng), rng);
        (datagram.label, datagram.ttl) = (Some(label), rng.random_range(0..8));
        let (port, from) = router.neighbors[sender].station;
        (port, Frame { to: router.ports[port].mac, from, datagram, flaw: None, padding: 0 })
    }

    pub fn question_from_client(&self, router: &Router, rng: &mut StdRng) -> OnPort {
        let mut datagram = datagram(self.destination(router, rng), rng);
        let (port, number) = (*CLIENT_PORTS.choose(rng).unwrap(), rng.random_range(2..30));
        let owner = if rng.random_bool(0.02) { SERVER_PORTS[0] } else { port };
        let subnet = router.ports[owner].subnets[usize::from(datagram.source.is_ipv6())];
        datagram.source = host(subnet, number);
        if rng.random_bool(0.02) {
            (datagram.protocol, datagram.mss) = (UDP, None);
            datagram.data.clear();
            datagram.data.resize(rng.random_range(1490..=1500) - datagram.plain_len(), 1);
        }
        let from = [10, 0, 0, 0, self.station, number as u8];
        (port, Frame { to: router.ports[port].mac, from, datagram, flaw: None, padding: 0 })
    }

    fn destination(&self, router: &Router, rng: &mut StdRng) -> IpAddr {
        let family = usize::from(rng.random_bool(self.ipv6_share));
        if rng.random_bool(self.server_share) {
            // The last of these is not there.
            let subnet = router.ports[*SERVER_PORTS.choose(rng).unwrap()].subnets[family];
            return host(subnet, rng.random_range(2..11));
        }
        let is_far = |(prefix, route): &(&IpNet, &Route)| {
            !matches!(route, Route::Attached)
                && !router.scopes.contains(prefix)
                && prefix.prefix_len() != 0
                && usize::from(prefix.addr().is_ipv6()) == family
        };
        let mut prefixes: Vec<_> = router.fib.iter().filter(is_far).map(|it| *it.0).collect();
        prefixes.sort_unstable();
        prefixes.extend([FAR_BLOCKS[family].parse::<IpNet>().unwrap(); 10]);
        with_bits(*prefixes.choose(rng).unwrap(), rng.random())
    }
}

/// Returns a datagram from nobody.
fn datagram(destination: IpAddr, rng: &mut StdRng) -> Datagram {
    let echo = if destination.is_ipv4() { ICMP } else { ICMPV6 };
    let protocol = *[UDP, UDP, UDP, TCP, TCP, TCP, echo, GRE].choose(rng).unwrap();
    let datagram = Datagram {
        source: destination,
        destination,
        label: None,
        traffic_class: rng.random(),
        ttl: if rng.random_bool(0.05) { rng.random_range(0..3) } else { rng.random_range(2..=255) },
        id: rng.random(),
        flow_label: rng.random_range(0..1 << 20),
        protocol,
        mss: (protocol == TCP && rng.random_bool(0.2)).then(|| rng.random_range(1400..1500)),
        data: (0..rng.random_range(0..30)).map(|_| rng.random()).collect(),
    };
    Datagram { source: datagram.nobody(), ..datagram }
}

/// Returns what the receiver of a forward frame would answer, or now and then somebody else.
pub fn answer((port, sent): &OnPort, router: &Router, rng: &mut StdRng) -> OnPort {
    let mut datagram = datagram(sent.datagram.source, rng);
    datagram.source = sent.datagram.destination;
    datagram.label = sent.datagram.label.map(|it| Label { is_reverse: true, as_hops: 0, ..it });
    let (mut port, mut from) = (*port, sent.to);
    match (&mut datagram.label, rng.random_range(0..40)) {
        (Some(label), 0) => label.hip ^= 1,
        (Some(label), 1) => label.origin ^= 1,
        (Some(label), 2) => {
            let sender = router.neighbors.iter().find(|it| it.station == (port, from)).unwrap();
            let other = router.neighbors.choose(rng).unwrap();
            let shift = other.epsilon.wrapping_sub(sender.epsilon);
            let rename = |name: u32| other.start + name.wrapping_add(shift) % SIZE;
            (label.hip, label.origin) = (rename(label.hip), rename(label.origin));
            (port, from) = other.station;
        }
        (Some(_), 3) if datagram.source.is_ipv4() => datagram.source = host(router.scopes[0], 9),
        (None, 0) => from[5] ^= 0x40,
        _ => {}
    }
    (port, Frame { to: router.ports[port].mac, from, datagram, flaw: None, padding: 0 })
}

pub fn damage(frame: &mut Frame, rng: &mut StdRng) {
    let is_ipv4 = frame.datagram.source.is_ipv4();
    match (&mut frame.datagram.label, rng.random_range(0..9)) {
        (_, 0) => frame.to[rng.random_range(0..6)] ^= 2,
        (_, 1) => frame.flaw = Some(Flaw::CutShort),
        (_, 2) if is_ipv4 => frame.flaw = Some(Flaw::WrongChecksum),
        (Some(_), 3) => frame.flaw = Some(Flaw::UnknownFlag),
        (Some(_), 4) => frame.from[rng.random_range(0..5)] ^= 2,
        (Some(label), 5) => label.hip ^= SIZE << rng.random_range(0..20),
        (Some(label), 6) => label.origin ^= SIZE << rng.random_range(0..20),
        _ => frame.padding = rng.random_range(1..20),
    }
}
