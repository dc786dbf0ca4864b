//! Judges a frame that arrived, and turns a probe into its answer.

use std::{mem, net::Ipv4Addr};

use serde::Serialize;
use wire::{
    Mac, checksum, ethernet, ipv4,
    label::{self, Label},
    transport::UDP_LEN,
    view, view_mut,
};

use crate::{
    scene::{Role, Scene},
    stamp::{self, SERVER_PORT, Stamp, TrialId},
    traffic::{Kind, Traffic},
};

#[derive(Debug, PartialEq, Eq)]
pub enum Arrival {
    /// A probe at its server.
    Probe(Stamp),
    /// A probe back at its client.
    Answer(Stamp),
    Replayed,
    /// One that the router should have refused.
    Leaked,
    Wrong(Fault),
    /// From an earlier trial.
    Late,
    /// No test traffic.
    Other,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    Checksum,
    Length,
    /// It has a label that it should not have, or lacks one, or that is out of range.
    Label,
    /// It went to another port, MAC, address or origin ID.
    Misdelivered,
    /// A server sees the client's address.
    Exposed,
    /// The carried distance did not fall.
    Distance,
}

/// What a port expects.
#[derive(Clone, Copy)]
pub struct Checker<'a> {
    pub scene: &'a Scene,
    pub traffic: &'a Traffic<'a>,
    pub trial: TrialId,
    pub mac: Mac,
    pub has_clients: bool,
    pub has_servers: bool,
}

struct Datagram<'a> {
    to: Mac,
    header: &'a ipv4::Header,
    label: Option<&'a Label>,
    payload: &'a [u8],
    header_is_intact: bool,
}

impl<'a> Datagram<'a> {
    #[inline]
    fn in_frame(frame: &'a [u8]) -> Option<Self> {
        let (link, bytes) = view::<ethernet::Header>(frame)?;
        let (header, payload) = ipv4::split(bytes)?;
        (link.ether_type.get() == ethernet::IPV4).then(|| Self {
            to: link.destination,
            header,
            label: Label::of(bytes),
            payload,
            header_is_intact: checksum::of(&bytes[..header.header_len()]) == 0,
        })
    }

    /// If it has a probe's ports: whether it is an answer, and its stamp.
    #[inline]
    fn as_probe(&self) -> Option<(bool, [u8; stamp::LEN])> {
        let (udp, rest) = self.payload.split_first_chunk::<UDP_LEN>()?;
        let is_server = |port: &[u8]| port == SERVER_PORT.to_be_bytes();
        let is_answer = is_server(&udp[..2]);
        let is_udp = self.header.protocol == ipv4::UDP && self.header.offset() == 0;
        (is_udp && (is_answer || is_server(&udp[2..4])))
            .then_some((is_answer, *rest.first_chunk()?))
    }

    /// Between routers, the client's address counts as zero.
    #[inline]
    fn udp_is_intact(&self) -> bool {
        let mut summed = *self.header;
        match self.label.map(Label::is_reverse) {
            Some(false) => summed.source = Default::default(),
            Some(true) => summed.destination = Default::default(),
            None => {}
        }
        let ends =
            checksum::halves(summed.source.get()) + checksum::halves(summed.destination.get());
        let pseudo = ends + u32::from(summed.protocol) + self.payload.len() as u32;
        checksum::fold(pseudo + checksum::sum(self.payload)) == 0xffff
    }
}

#[inline]
fn require(holds: bool, fault: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault) }
}

impl Checker<'_> {
    /// `near` is the number of a frame sent at about the same time.
    #[inline]
    pub fn judge(&self, frame: &[u8], near: u64) -> Arrival {
        let Some(datagram) = Datagram::in_frame(frame) else { return Arrival::Other };
        let verdict = match datagram.as_probe().filter(|_| self.traffic.kind != Kind::Verbatim) {
            Some((is_answer, stamp)) => {
                self.probe(&datagram, is_answer, Stamp::from_bytes(stamp, near))
            }
            None => self.replayed(&datagram),
        };
        verdict.unwrap_or_else(Arrival::Wrong)
    }

    #[inline]
    fn probe(&self, datagram: &Datagram, is_answer: bool, stamp: Stamp) -> Result<Arrival, Fault> {
        let Datagram { header, payload, .. } = datagram;
        let whole = header.header_len() + payload.len() == usize::from(header.total_len.get());
        require(whole && !header.is_fragment(), Fault::Length)?;
        require(datagram.header_is_intact && datagram.udp_is_intact(), Fault::Checksum)?;
        if stamp.refused {
            return Ok(Arrival::Leaked);
        } else if stamp.trial != self.trial {
            return Ok(Arrival::Late);
        }
        require(payload.len() == self.traffic.udp_len(stamp.number), Fault::Length)?;
        let flow = self.scene.flow(stamp.number);
        if is_answer {
            if !self.scene.echo {
                return Ok(Arrival::Other);
            }
            self.at_client(datagram, flow.source)?;
            require(header.source == flow.destination.into(), Fault::Misdelivered)?;
            Ok(Arrival::Answer(stamp))
        } else {
            self.at_server(datagram)?;
            require(header.destination == flow.destination.into(), Fault::Misdelivered)?;
            Ok(Arrival::Probe(stamp))
        }
    }

    fn replayed(&self, datagram: &Datagram) -> Result<Arrival, Fault> {
        match self.traffic.kind {
            Kind::Verbatim if self.has_servers && datagram.to.is_unicast() => Ok(Arrival::Replayed),
            Kind::Replay if self.scene.is_destination(datagram.header.destination.into()) => {
                require(datagram.header_is_intact, Fault::Checksum)?;
                self.at_server(datagram).map(|()| Arrival::Replayed)
            }
            _ => Ok(Arrival::Other),
        }
    }

    #[inline]
    fn at_server(&self, datagram: &Datagram) -> Result<(), Fault> {
        let scene = self.scene;
        let source = Ipv4Addr::from(datagram.header.source);
        require(self.has_servers && (scene.plain || datagram.to == self.mac), Fault::Misdelivered)?;
        match (scene.rx_as, datagram.label) {
            (Role::Hosts, None) | (Role::Neighbor, Some(_)) if scene.plain => Ok(()),
            // A neighbour's HIPs, unlike clients' addresses, may well serve as aliases.
            (Role::Hosts, None) => {
                require(scene.tx_as == Role::Neighbor || !scene.is_source(source), Fault::Exposed)
            }
            (Role::Neighbor, Some(label)) => {
                let ours = |address: Ipv4Addr| scene.rx_interval.contains(&address);
                let in_range = ours(source) && ours(label.origin_id.into());
                require(in_range && label.flags == label::VERSION, Fault::Label)?;
                let carried = u16::from_be_bytes([label.as_hops, datagram.header.ttl]);
                require(
                    scene.tx_as == Role::Hosts || carried < scene.distance.metric(),
                    Fault::Distance,
                )
            }
            _ => Err(Fault::Label),
        }
    }

    #[inline]
    fn at_client(&self, datagram: &Datagram, client: Ipv4Addr) -> Result<(), Fault> {
        let origin_id = match (self.scene.tx_as, datagram.label) {
            (Role::Hosts, None) => client,
            (Role::Neighbor, Some(label)) if label.is_reverse() => label.origin_id.into(),
            _ => return Err(Fault::Label),
        };
        let here = self.has_clients && (self.scene.plain || datagram.to == self.mac);
        let asked = origin_id == client && datagram.header.destination == client.into();
        require(here && asked, Fault::Misdelivered)
    }
}

/// Turns an [`Arrival::Probe`] round. Swapping the ends leaves the UDP checksum right.
#[inline]
pub fn answer(frame: &mut [u8], from: Mac) -> Option<()> {
    let (link, datagram) = view_mut::<ethernet::Header>(frame)?;
    *link = ethernet::Header::new(from, link.source, ethernet::IPV4);
    let labelled = Label::of(datagram).is_some();
    let (header, udp) = ipv4::split_mut(datagram)?;
    udp.get_mut(..4)?.rotate_left(2);
    mem::swap(&mut header.source, &mut header.destination);
    header.ttl = if labelled { 255 } else { 64 };
    if labelled {
        let (label, _) = view_mut::<Label>(&mut datagram[ipv4::LEN..])?;
        *label = Label::reverse(label.origin_id.into());
    }
    ipv4::seal(datagram);
    Some(())
}

#[cfg(test)]
mod tests {
    use wire::build;

    use super::*;

    const OURS: Mac = Mac([2, 0, 0, 0, 0, 1]);

    /// The verdict on frame 3 after `router`, whose IP header checksum is then repaired.
    fn verdict(scene: &str, router: impl FnOnce(&mut Vec<u8>)) -> Result<(), Arrival> {
        let scene = &Scene::from_words(scene);
        let traffic = &Traffic::probes(scene, (OURS, OURS), &[100]);
        let mut frame = traffic.frame(3);
        router(&mut frame);
        ipv4::seal(&mut frame[14..]);
        let trial = TrialId::default();
        let port =
            Checker { scene, traffic, trial, mac: OURS, has_clients: true, has_servers: true };
        match port.judge(&frame, 0) {
            Arrival::Probe(Stamp { number: 3, .. }) | Arrival::Answer(Stamp { number: 3, .. }) => {
                Ok(())
            }
            other => Err(other),
        }
    }

    fn wrong(fault: Fault) -> Result<(), Arrival> {
        Err(Arrival::Wrong(fault))
    }

    /// Builds the frame anew, with right checksums.
    fn resend(from: &str, to: &str) -> impl FnOnce(&mut Vec<u8>) {
        let [from, to] = [from, to].map(|end| end.parse::<std::net::SocketAddr>().unwrap());
        move |frame| *frame = build::frame(OURS, OURS, &build::udp(from, to, &frame[42..]))
    }

    #[test]
    fn a_server_must_see_an_alias_and_an_intact_datagram() {
        assert_eq!(verdict("", resend("198.18.33.1:49184", "198.19.0.2:7")), Ok(()));
        assert_eq!(verdict("--plain", |_| {}), Ok(()));
        assert_eq!(verdict("", |_| {}), wrong(Fault::Exposed));
        assert_eq!(
            verdict("", resend("198.18.33.1:1", "198.19.0.3:7")),
            wrong(Fault::Misdelivered)
        );
        assert_eq!(verdict("", |frame| frame[5] = 9), wrong(Fault::Misdelivered));
        assert_eq!(verdict("--plain", |frame| frame[90] ^= 1), wrong(Fault::Checksum));
        assert_eq!(verdict("--plain", |frame| frame.truncate(90)), wrong(Fault::Length));
        assert_eq!(verdict("--tx-as neighbor", |_| {}), wrong(Fault::Label));
        assert_eq!(verdict("--rx-as neighbor", |_| {}), wrong(Fault::Label));
    }

    #[test]
    fn a_relay_must_swap_both_names_and_lower_the_distance() {
        let (hip, origin_id, ttl) = ((28, 128), (40, 128), (22, 63));
        let relay = |changes: &[(usize, u8)]| {
            let change =
                |frame: &mut Vec<u8>| changes.iter().for_each(|&(at, byte)| frame[at] = byte);
            verdict("--tx-as neighbor --rx-as neighbor", change)
        };
        assert_eq!(relay(&[hip, origin_id, ttl]), Ok(()));
        assert_eq!(relay(&[hip, ttl]), wrong(Fault::Label));
        assert_eq!(relay(&[origin_id, ttl]), wrong(Fault::Label));
        assert_eq!(relay(&[hip, origin_id]), wrong(Fault::Distance));
    }

    #[test]
    fn an_answer_must_reach_the_client_that_asked() {
        assert_eq!(verdict("--echo", resend("198.19.0.2:7", "198.18.0.5:49184")), Ok(()));
        let astray = resend("198.19.0.2:7", "198.18.0.6:49184");
        assert_eq!(verdict("--echo", astray), wrong(Fault::Misdelivered));
        for (origin_id, expected) in [(5, Ok(())), (6, wrong(Fault::Misdelivered))] {
            let back = |frame: &mut Vec<u8>| {
                answer(frame, OURS).unwrap();
                frame[41] = origin_id;
            };
            assert_eq!(verdict("--echo --tx-as neighbor", back), expected);
        }
    }
}
