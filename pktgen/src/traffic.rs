//! The frames to send. Each is a function of its number, so a receiver knows what to expect.

use std::{
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    net::{Ipv4Addr, SocketAddrV4},
};

use bytemuck::bytes_of;
use wire::{
    Be16, Distance, Mac, build, checksum, ethernet, ipv4,
    label::{self, Label},
    transport::{self, UDP_LEN},
    view_mut,
};

use crate::{
    scene::{Flow, Role, Scene},
    stamp::{self, CLIENT_PORT, SERVER_PORT, Stamp},
    units::{FCS, SMALLEST_FRAME},
};

/// Replayed datagrams have no room for a stamp, so a probe goes after this many.
const REPLAYED_PER_PROBE: usize = 99;
const DISCARD_PORT: u16 = 9;

/// The sending port's MAC, and the router's.
pub type Macs = (Mac, Mac);

pub struct Traffic<'a> {
    scene: &'a Scene,
    /// Sent in turn.
    cycle: Vec<Template>,
    /// Stands in for a replayed frame whose turn it is to be refused.
    small_probe: Template,
    /// Out of 2^32.
    refused_share: u64,
    pub kind: Kind,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Kind {
    Probes,
    Replay,
    Verbatim,
}

pub struct Template {
    pub frame: Vec<u8>,
    /// For a probe, the sum that its UDP checksum covers, less addresses and stamp.
    udp_sum: Option<u32>,
}

impl<'a> Traffic<'a> {
    /// `sizes` include the check sequence.
    pub fn probes(scene: &'a Scene, macs: Macs, sizes: &[usize]) -> Self {
        Self {
            scene,
            cycle: sizes.iter().map(|&size| probe(scene, macs, size)).collect(),
            small_probe: probe(scene, macs, SMALLEST_FRAME),
            refused_share: 0,
            kind: Kind::Probes,
        }
    }

    pub fn replay(scene: &'a Scene, macs: Macs, datagrams: &[Vec<u8>], verbatim: bool) -> Self {
        let mut cycle = vec![];
        for run in datagrams.chunks(REPLAYED_PER_PROBE) {
            for datagram in run {
                let datagram = if verbatim { datagram } else { &readdress(scene, datagram) };
                let mut frame = build::frame(macs.0, macs.1, datagram);
                frame.resize(frame.len().max(SMALLEST_FRAME - FCS), 0);
                cycle.push(Template { frame, udp_sum: None });
            }
            cycle.extend((!verbatim).then(|| probe(scene, macs, SMALLEST_FRAME)));
        }
        let kind = if verbatim { Kind::Verbatim } else { Kind::Replay };
        Self { cycle, kind, ..Self::probes(scene, macs, &[]) }
    }

    pub fn refusing(self, percent: f64) -> Self {
        Self { refused_share: (percent / 100.0 * 2f64.powi(32)) as u64, ..self }
    }

    /// The mean size of a frame, with its check sequence.
    pub fn frame_bytes(&self) -> f64 {
        let total: usize = self.cycle.iter().map(|template| template.frame.len() + FCS).sum();
        let mean = total as f64 / self.cycle.len() as f64;
        let replaced = if self.kind == Kind::Probes { 0 } else { self.refused_share };
        mean + (SMALLEST_FRAME as f64 - mean) * replaced as f64 / 2f64.powi(32)
    }

    /// Multiples of the golden ratio spread evenly, and keep step with neither flows nor sizes.
    #[inline]
    pub fn is_refused(&self, number: u64) -> bool {
        number.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 32 < self.refused_share
    }

    #[inline]
    pub fn template(&self, number: u64) -> &Template {
        let template = &self.cycle[(number % self.cycle.len() as u64) as usize];
        match template.udp_sum {
            None if self.is_refused(number) => &self.small_probe,
            _ => template,
        }
    }

    /// The length of that probe's UDP header and payload.
    #[inline]
    pub fn udp_len(&self, number: u64) -> usize {
        self.template(number).frame.len() - ethernet::LEN - header_len(self.scene)
    }

    /// Turns a copy of the frame's [`template`](Self::template) into the frame.
    #[inline]
    pub fn finish(&self, template: &Template, frame: &mut [u8], stamp: Stamp) {
        if let Some(udp_sum) = template.udp_sum {
            self.finish_probe(&mut frame[ethernet::LEN..], udp_sum, stamp);
        }
    }

    #[inline]
    fn finish_probe(&self, datagram: &mut [u8], mut udp_sum: u32, stamp: Stamp) -> Option<()> {
        let scene = self.scene;
        let flow = scene.flow(stamp.number);
        let (header, mut rest) = view_mut::<ipv4::Header>(datagram)?;
        header.source = flow.source.into();
        header.destination = flow.destination.into();
        let mut label_sum = 0;
        if scene.tx_as == Role::Hosts {
            if stamp.refused {
                header.source = scene.forged.into();
            }
            udp_sum += checksum::halves(header.source.get());
        } else {
            let label;
            (label, rest) = view_mut::<Label>(rest)?;
            label.origin_id = flow.source.into();
            // The three things that a router checks of its neighbour.
            match stamp.refused.then_some(stamp.number % 3) {
                None => {}
                Some(0) => header.source = scene.forged.into(),
                Some(1) => label.origin_id = scene.forged.into(),
                Some(_) => [label.as_hops, header.ttl] = Distance::ATTACHED.metric().to_be_bytes(),
            }
            label_sum = checksum::sum(bytes_of(label));
        }
        header.checksum = Be16::new(!checksum::fold(checksum::sum(bytes_of(header)) + label_sum));

        let stamp = stamp.to_bytes();
        udp_sum += checksum::halves(flow.destination.to_bits()) + checksum::sum(&stamp);
        let udp_checksum = match !checksum::fold(udp_sum) {
            0 => 0xffff,
            other => other,
        };
        let start = rest.first_chunk_mut::<{ UDP_LEN + stamp::LEN }>()?;
        start[6..UDP_LEN].copy_from_slice(&udp_checksum.to_be_bytes());
        start[UDP_LEN..].copy_from_slice(&stamp);
        Some(())
    }
}

fn header_len(scene: &Scene) -> usize {
    ipv4::LEN + if scene.tx_as == Role::Neighbor { label::LEN } else { 0 }
}

/// A probe with zeros for its addresses, its stamp and its checksums.
fn probe(scene: &Scene, macs: Macs, size: usize) -> Template {
    let udp_len = size - FCS - ethernet::LEN - header_len(scene);
    let filler = (0..udp_len - UDP_LEN - stamp::LEN).map(|index| index as u8);
    let payload: Vec<_> = [0; stamp::LEN].into_iter().chain(filler).collect();
    let nobody = |port| SocketAddrV4::new(Ipv4Addr::UNSPECIFIED, port);
    let mut datagram = build::udp(nobody(CLIENT_PORT), nobody(SERVER_PORT), &payload);
    let udp_sum = !u16::from_be_bytes([datagram[ipv4::LEN + 6], datagram[ipv4::LEN + 7]]);
    datagram = in_role(scene, datagram, Ipv4Addr::UNSPECIFIED);
    if let Some((header, _)) = view_mut::<ipv4::Header>(&mut datagram) {
        header.fragment = Be16::new(ipv4::DONT_FRAGMENT);
        header.checksum = Be16::new(0);
    }
    Template { frame: build::frame(macs.0, macs.1, &datagram), udp_sum: Some(udp_sum.into()) }
}

/// Adds the label, if we are a neighbour.
fn in_role(scene: &Scene, plain: Vec<u8>, source: Ipv4Addr) -> Vec<u8> {
    let [as_hops, router_hops] = scene.distance.metric().to_be_bytes();
    match scene.tx_as {
        Role::Hosts => plain,
        Role::Neighbor => {
            build::labelled(&plain, source, Label::forward(source, as_hops), router_hops)
        }
    }
}

/// A captured datagram, without options, in one of our flows: always the same for one pair of addresses.
fn readdress(scene: &Scene, captured: &[u8]) -> Vec<u8> {
    let Some((old, payload)) = ipv4::split(captured) else { return vec![] };
    let ends = (old.source.get(), old.destination.get());
    let Flow { source, destination } =
        scene.flow(BuildHasherDefault::<DefaultHasher>::default().hash_one(ends));
    let summed_source = if scene.tx_as == Role::Hosts { source } else { Ipv4Addr::UNSPECIFIED };
    let header = ipv4::Header {
        tos: old.tos,
        id: old.id,
        fragment: old.fragment,
        ..ipv4::Header::new(summed_source, destination, old.protocol, payload.len())
    };
    let mut payload = payload.to_vec();
    let outline = wire::ip::Outline::of(&[bytes_of(&header), &payload].concat())
        .expect("the header is sound");
    if header.offset() == 0 {
        // Nothing but a probe may have the probes' port.
        let ports = payload.len().min(if old.protocol == ipv4::UDP { 4 } else { 0 });
        for at in (0..ports / 2).map(|port| port * 2) {
            if payload[at..at + 2] == SERVER_PORT.to_be_bytes() {
                payload[at..at + 2].copy_from_slice(&DISCARD_PORT.to_be_bytes());
                transport::replace(&outline, &mut payload, SERVER_PORT.into(), DISCARD_PORT.into());
            }
        }
        transport::replace(&outline, &mut payload, ends.0, summed_source.to_bits());
        transport::replace(&outline, &mut payload, ends.1, destination.to_bits());
    }
    if !header.is_fragment() {
        // The capture may have cut the payload off, or come before an offload.
        transport::seal(&outline, &mut payload);
    }
    let mut plain = [bytes_of(&header), &payload].concat();
    ipv4::seal(&mut plain);
    in_role(scene, plain, source)
}

#[cfg(test)]
impl Traffic<'_> {
    pub fn frame(&self, number: u64) -> Vec<u8> {
        let refused = self.is_refused(number);
        let template = self.template(number);
        let mut frame = template.frame.clone();
        self.finish(
            template,
            &mut frame,
            Stamp { number, due: 0, trial: Default::default(), refused },
        );
        frame
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MACS: Macs = (Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2]));

    #[test]
    fn the_refused_share_is_met_in_every_flow() {
        let scene = Scene::from_words("--sources 4");
        for percent in [0u8, 1, 25, 50, 100] {
            let traffic = Traffic::probes(&scene, MACS, &[64]).refusing(percent.into());
            for flow in 0..4 {
                let refused = (0..10_000).filter(|n| traffic.is_refused(n * 4 + flow)).count();
                assert!(refused.abs_diff(usize::from(percent) * 100) <= 5, "{percent}: {refused}");
            }
        }
    }

    #[test]
    fn a_replayed_datagram_keeps_its_content_and_gets_our_addresses() {
        let end = |text: &str| text.parse::<SocketAddrV4>().unwrap();
        let captured =
            build::udp(end("192.0.2.1:7"), end("203.0.113.1:53"), b"a question, and then some");
        let expected =
            build::udp(end("198.18.0.2:9"), end("198.19.0.2:53"), b"a question, and then some");
        let scene = Scene::from_words("--sources 1");
        let replay =
            |verbatim| Traffic::replay(&scene, MACS, std::slice::from_ref(&captured), verbatim);
        assert_eq!(replay(false).frame(0)[14..], expected);
        assert_eq!(replay(true).frame(0)[14..], captured);

        // A first fragment's checksum covers bytes that are not in it.
        let mut fragment = captured[..36].to_vec();
        fragment[2..8].copy_from_slice(&[0, 36, 0, 0, 0x20, 0]);
        assert_eq!(readdress(&scene, &fragment)[20..], expected[20..36]);
    }
}
