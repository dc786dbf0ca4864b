//! Shows on the processor at hand that a set of kernels forwards as the portable ones do.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use wire::{Distance, Mac, build, ethernet, ip::Outline, label::Label};

use crate::{
    fib::Route,
    forwarder::Forwarder,
    frames::{Frames, HEADROOM, WINDOW},
    ids::{NeighborId, PortId},
    path::Arrival,
    router::Router,
    settings::{Faces, Neighbor, Port, Settings},
    simd::{BATCH, Kernels},
    verdict::Verdict,
};

const ROUTERS: PortId = PortId(0);
const HOSTS: PortId = PortId(1);
const OUR_MAC: Mac = Mac([2; 6]);
const HOST_MAC: Mac = Mac([4; 6]);
const NEIGHBOR_MACS: [Mac; 2] = [Mac([6; 6]), Mac([8; 6])];
/// These have an entry for each family.
const CLIENTS: [&str; 2] = ["100.64.0.2", "fd70:6561:7200:1::2"];
const SERVERS: [&str; 2] = ["198.18.0.2", "2001:2::2"];
const FAR_SERVERS: [&str; 2] = ["203.0.113.2", "2001:db8::2"];
const NOBODY: [&str; 2] = ["0.0.0.0", "::"];

type Frame = Vec<u8>;

impl Kernels {
    /// Runs every role, in both directions and both families, through these kernels and through the portable ones.
    /// Says whether they send the same bytes. It takes some milliseconds.
    #[doc(hidden)]
    pub fn agree_with_portable(self) -> bool {
        agree(&settings(self), &settings(Self::portable()))
    }
}

fn parse<T: std::str::FromStr<Err: std::fmt::Debug>>(text: &str) -> T {
    text.parse().expect("the text is a constant")
}

fn settings(kernels: Kernels) -> Settings {
    let mut settings = Settings::new(parse("100.64.0.0/22"), [1; 16]);
    settings.kernels = kernels;
    settings.limits.drt = 1024;
    let subnets = ["100.64.0.1/24", "198.18.0.1/24", "fd70:6561:7200:1::1/64", "2001:2::1/64"];
    settings.ports.push(Port::new(Faces::Routers, OUR_MAC, vec![]));
    settings.ports.push(Port::new(Faces::Hosts, OUR_MAC, subnets.map(parse).into()));
    settings.neighbors =
        NEIGHBOR_MACS.map(|mac| Neighbor::new(ROUTERS, mac, parse("100.65.0.0/22"))).into();
    settings.hosts = SERVERS.map(|server| (parse(server), HOST_MAC)).into();
    settings
}

fn agree(ours: &Settings, theirs: &Settings) -> bool {
    let [mut ours, mut theirs] = [ours, theirs].map(|settings| {
        let (_, mut routes, mut forwarders) = Router::new(settings);
        let route = Route::via(vec![NeighborId(0), NeighborId(1)], Distance::ATTACHED);
        let prefixes = FAR_SERVERS.map(|server| IpNet::new_assert(parse(server), 24).trunc());
        routes
            .apply(prefixes.map(|prefix| (prefix, Some(&route))))
            .expect("the routes are constants");
        forwarders.remove(0)
    });
    let mut pass = |frames: &[(PortId, Frame)]| {
        let sent = run(&mut theirs, frames)?;
        (run(&mut ours, frames)? == sent).then_some(sent)
    };
    let scope = parse("fd70:6561:7200::");
    let questions: Vec<_> = (0..BATCH as u32).map(|number| question(number, scope)).collect();
    // The first time makes the entries, and the second finds them.
    let sent = pass(&questions).and_then(|_| pass(&questions));
    let answers =
        sent.and_then(|sent| sent.iter().map(|it| answer(it, scope)).collect::<Option<Vec<_>>>());
    answers.is_some_and(|answers| pass(&answers).is_some())
}

/// The bits of `number` choose the family, the sender and the server.
fn question(number: u32, scope: Ipv6Addr) -> (PortId, Frame) {
    let [family, from, to] = [0, 1, 3].map(|bit| (number >> bit) as usize);
    let server: IpAddr = parse([SERVERS, FAR_SERVERS][to % 2][family % 2]);
    let udp = |source: [&str; 2]| {
        build::udp((parse::<IpAddr>(source[family % 2]), 1), (server, 2), &[number as u8; 9])
    };
    let Some(&neighbor) = NEIGHBOR_MACS.get(from % 4) else {
        return (HOSTS, build::frame(HOST_MAC, OUR_MAC, &udp(CLIENTS)));
    };
    let name = Ipv4Addr::new(100, 64, 1, (number / 8) as u8);
    let datagram = build::with_label(&udp(NOBODY), scope, name, Label::forward(name, 1), 1);
    (ROUTERS, build::frame(neighbor, OUR_MAC, &datagram))
}

fn answer((port, frame): &(PortId, Frame), scope: Ipv6Addr) -> Option<(PortId, Frame)> {
    let (link, datagram) = wire::view::<ethernet::Header>(frame)?;
    let Outline { source, destination, .. } = Outline::of(datagram).ok()?;
    let udp = |to: IpAddr| build::udp((destination, 2), (to, 1), b"answer");
    let answer = match source {
        _ if *port == HOSTS => udp(source),
        IpAddr::V4(hip) => {
            let label = Label::reverse(Label::of(datagram)?.origin_id.into());
            build::with_label(&udp(parse(NOBODY[0])), scope, hip, label, 9)
        }
        IpAddr::V6(address) => {
            let (label, hip) = Label::of_address(address, scope)?;
            build::with_label(
                &udp(parse(NOBODY[1])),
                scope,
                hip,
                Label::reverse(label.origin_id.into()),
                9,
            )
        }
    };
    Some((*port, build::frame(link.destination, OUR_MAC, &answer)))
}

/// Returns the frames as they leave, or `None` unless all do.
fn run(forwarder: &mut Forwarder, input: &[(PortId, Frame)]) -> Option<Vec<(PortId, Frame)>> {
    let with_room =
        |(_, frame): &(PortId, Frame)| [&[0; HEADROOM], &frame[..], &[0; WINDOW]].concat();
    let mut buffers: Vec<_> = input.iter().map(with_room).collect();
    let mut frames = Frames::default();
    frames.fill(
        input.iter().zip(&mut buffers).map(|(it, buffer)| (it.1.len(), Some(&mut buffer[..]))),
    );
    frames.set_ports(input.iter().map(|&(port, _)| port));
    let verdicts =
        forwarder.run(Arrival::new(ROUTERS, 0), &mut frames, &lockfree::pin(), &mut |_, _| {});
    let sent = buffers.iter().enumerate().map(|(lane, buffer)| {
        let Verdict::Send(port) = verdicts.get(lane) else { return None };
        let start = HEADROOM.checked_add_signed(verdicts.shift(lane).bytes())?;
        Some((port, buffer.get(start..start + verdicts.len(lane))?.to_vec()))
    });
    sent.collect()
}

#[test]
fn every_set_of_kernels_passes_and_a_router_that_writes_other_bytes_does_not() {
    assert!(Kernels::available().all(Kernels::agree_with_portable));
    let portable = settings(Kernels::portable());
    assert!(!agree(&Settings { secret: [2; 16], ..portable.clone() }, &portable));
}
