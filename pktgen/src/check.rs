//! Judges a frame that arrived.

use std::net::{IpAddr, Ipv4Addr};

use serde::Serialize;
use wire::{Mac, label};

use crate::{
    datagram::Datagram,
    scene::{Role, Scene},
    stamp::{Stamp, TrialId},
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
    /// A server sees the client's address or flow label.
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

#[inline]
fn require(holds: bool, fault: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(fault) }
}

impl Checker<'_> {
    /// `near` is the number of a frame sent at about the same time.
    #[inline]
    pub fn judge(&self, frame: &[u8], near: u64) -> Arrival {
        let Some(datagram) = Datagram::in_frame(frame, self.scene) else { return Arrival::Other };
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
        let Datagram { outline, payload, .. } = datagram;
        require(datagram.is_whole, Fault::Length)?;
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
            require(outline.source == flow.destination, Fault::Misdelivered)?;
            Ok(Arrival::Answer(stamp))
        } else {
            self.at_server(datagram)?;
            require(outline.destination == flow.destination, Fault::Misdelivered)?;
            Ok(Arrival::Probe(stamp))
        }
    }

    fn replayed(&self, datagram: &Datagram) -> Result<Arrival, Fault> {
        match self.traffic.kind {
            Kind::Verbatim if self.has_servers && datagram.to.is_unicast() => Ok(Arrival::Replayed),
            Kind::Replay if self.scene.is_destination(datagram.outline.destination) => {
                require(datagram.header_is_intact, Fault::Checksum)?;
                self.at_server(datagram).map(|()| Arrival::Replayed)
            }
            _ => Ok(Arrival::Other),
        }
    }

    #[inline]
    fn at_server(&self, datagram: &Datagram) -> Result<(), Fault> {
        let (scene, outline) = (self.scene, &datagram.outline);
        let mac = scene.server_mac(self.mac, outline.destination);
        require(self.has_servers && (scene.plain || datagram.to == mac), Fault::Misdelivered)?;
        match (scene.rx_as, datagram.label) {
            (Role::Hosts, None) | (Role::Neighbor, Some(_)) if scene.plain => return Ok(()),
            // A neighbour's HIPs, unlike clients' addresses, may well serve as aliases.
            (Role::Hosts, None) => require(
                scene.tx_as == Role::Neighbor || !scene.is_source(outline.source),
                Fault::Exposed,
            )?,
            (Role::Neighbor, Some((label, hip))) => {
                let ours = |address: Ipv4Addr| scene.rx_interval.contains(&address);
                let in_range = ours(hip) && ours(label.origin_id.into());
                require(in_range && label.flags == label::VERSION, Fault::Label)?;
                let carried = u16::from_be_bytes([label.as_hops, datagram.ttl]);
                require(
                    scene.tx_as == Role::Hosts || carried < scene.distance.metric(),
                    Fault::Distance,
                )?
            }
            _ => return Err(Fault::Label),
        }
        require(datagram.flow_label == 0, Fault::Exposed)
    }

    #[inline]
    fn at_client(&self, datagram: &Datagram, client: IpAddr) -> Result<(), Fault> {
        let asked = match (self.scene.tx_as, datagram.label) {
            (Role::Hosts, None) => datagram.outline.destination == client,
            (Role::Neighbor, Some((label, hip))) if label.is_reverse() => {
                hip == client && Ipv4Addr::from(label.origin_id) == client
            }
            _ => return Err(Fault::Label),
        };
        let mac = self.scene.client_mac(self.mac, client);
        let here = self.has_clients && (self.scene.plain || datagram.to == mac);
        require(here && asked, Fault::Misdelivered)
    }
}

#[cfg(test)]
mod tests {
    use std::net::SocketAddr;

    use wire::{build, ipv4};

    use super::*;
    use crate::datagram::answer;

    const OURS: Mac = Mac([2, 0, 0, 0, 0, 1]);

    /// The verdict on frame 3 after `router`, whose IP header checksum is then repaired.
    fn verdict(scene: &str, router: impl FnOnce(&mut Vec<u8>)) -> Result<(), Arrival> {
        let scene = &Scene::from_words(scene);
        let traffic = &Traffic::probes(scene, (OURS, OURS), &[100]);
        let mut frame = traffic.frame(3);
        router(&mut frame);
        if !scene.ipv6 {
            ipv4::seal(&mut frame[14..]);
        }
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
        let [from, to] = [from, to].map(|end| end.parse::<SocketAddr>().unwrap());
        let headers = if from.is_ipv6() { 62 } else { 42 };
        move |frame| *frame = build::frame(OURS, OURS, &build::udp(from, to, &frame[headers..]))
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
                answer(frame, OURS, &Scene::from_words("")).unwrap();
                frame[41] = origin_id;
            };
            assert_eq!(verdict("--echo --tx-as neighbor", back), expected);
        }
    }

    #[test]
    fn an_ipv6_server_must_see_neither_the_client_nor_its_flow_label() {
        let (alias, server) = ("[fd70:6561:7200::c612:2101]:49184", "[2001:2:0:1::2]:7");
        assert_eq!(verdict("-6", resend(alias, server)), Ok(()));
        assert_eq!(verdict("-6 --plain", |_| {}), Ok(()));
        assert_eq!(
            verdict("-6", resend("[fd70:6561:7200:1::5]:49184", server)),
            wrong(Fault::Exposed)
        );
        let with_flow_label = |frame: &mut Vec<u8>| {
            resend(alias, server)(frame);
            frame[17] = 1;
        };
        assert_eq!(verdict("-6", with_flow_label), wrong(Fault::Exposed));
        assert_eq!(verdict("-6", resend(alias, "[2001:2:0:1::3]:7")), wrong(Fault::Misdelivered));
        assert_eq!(verdict("-6 --plain", |frame| frame[90] ^= 1), wrong(Fault::Checksum));
        assert_eq!(verdict("-6 --plain", |frame| frame.truncate(90)), wrong(Fault::Length));
        assert_eq!(verdict("-6 --tx-as neighbor", |_| {}), wrong(Fault::Label));
        assert_eq!(verdict("-6 --rx-as neighbor", |_| {}), wrong(Fault::Label));
    }

    #[test]
    fn an_ipv6_relay_is_held_to_the_same_rules_both_ways() {
        let (hip, origin_id, hop_limit) = ((32, 128), (36, 128), (21, 63));
        let relay = |changes: &[(usize, u8)]| {
            let change =
                |frame: &mut Vec<u8>| changes.iter().for_each(|&(at, byte)| frame[at] = byte);
            verdict("-6 --tx-as neighbor --rx-as neighbor", change)
        };
        assert_eq!(relay(&[hip, origin_id, hop_limit]), Ok(()));
        assert_eq!(relay(&[hip, hop_limit]), wrong(Fault::Label));
        assert_eq!(relay(&[origin_id, hop_limit]), wrong(Fault::Label));
        assert_eq!(relay(&[hip, origin_id]), wrong(Fault::Distance));
        for (origin_id, expected) in [(5, Ok(())), (6, wrong(Fault::Misdelivered))] {
            let back = |frame: &mut Vec<u8>| {
                answer(frame, OURS, &Scene::from_words("-6")).unwrap();
                frame[53] = origin_id;
            };
            assert_eq!(verdict("-6 --echo --tx-as neighbor", back), expected);
        }
    }
}
