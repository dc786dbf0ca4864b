//! The messages that prove a path, as captures show them and as a host would forge them.

use std::net::IpAddr;

use serde_json::Value;
use wire::{build, ipv4};

use super::{Family, Network, datagrams::Datagram, eventually, octets};

/// RFC 3692 sets this IP protocol aside for experiments.
pub const PROTOCOL: u8 = 253;
const IPV6_FRAGMENT: u8 = 44;
/// A message is the last fragment of a datagram that is too long to exist.
const OFFSET: u16 = 65_528;

/// The value is the fragment ID.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    Challenge = 1,
    Proof = 2,
    KeepAlive = 3,
}

impl Kind {
    pub const ALL: [Self; 3] = [Self::Challenge, Self::Proof, Self::KeepAlive];

    pub fn of(datagram: &Datagram) -> Option<Self> {
        if datagram.protocol != PROTOCOL {
            return None;
        }
        let family = datagram.family();
        let word = |at| Some(u16::from_be_bytes(*datagram.header.get(at..)?.first_chunk()?));
        let offset = family.pick(word(6).map(|word| word << 3), word(42))?;
        let id = word(family.pick(4, 46))?;
        Self::ALL.into_iter().find(|&kind| offset == OFFSET && id == kind as u16)
    }

    /// Returns the messages of this kind among captured frames.
    pub fn among(self, frames: &[Vec<u8>]) -> Vec<Datagram> {
        let datagrams = frames.iter().filter_map(|frame| Datagram::of(frame));
        datagrams.filter(|datagram| Self::of(datagram) == Some(self)).collect()
    }

    /// Builds a message without a label, which the edge would add if it let the message in.
    pub fn forge(self, source: IpAddr, destination: IpAddr, body: &[u8]) -> Vec<u8> {
        let id = (self as u16).to_be_bytes();
        if source.is_ipv6() {
            let fragment = [&[PROTOCOL, 0][..], &OFFSET.to_be_bytes(), &[0, 0], &id, body];
            return build::datagram(source, destination, IPV6_FRAGMENT, &fragment.concat());
        }
        let mut datagram = build::datagram(source, destination, PROTOCOL, body);
        datagram[4..6].copy_from_slice(&id);
        datagram[6..8].copy_from_slice(&(OFFSET >> 3).to_be_bytes());
        ipv4::seal(&mut datagram);
        datagram
    }
}

impl Network {
    /// Puts a datagram on a host's link, addressed to its router.
    pub fn send_datagram(&self, host: &str, router: &str, datagram: &[u8]) {
        let interface = self.interface(host, router);
        self.send(host, router, &build::frame(interface.mac, interface.peer_mac, datagram));
    }

    /// A host sends one message of each kind.
    pub fn send_forgeries(&self, host: &str, router: &str, to: IpAddr, body: &[u8]) {
        for kind in Kind::ALL {
            self.send_datagram(host, router, &kind.forge(self.ip(host), to, body));
        }
    }

    /// Sends those, and the host's router must count each as malformed.
    #[track_caller]
    pub fn expect_forgeries_dropped(&self, host: &str, router: &str, to: IpAddr, body: &[u8]) {
        self.expect_more_drops(router, "malformed", Kind::ALL.len() as u64, || {
            self.send_forgeries(host, router, to, body)
        });
    }

    /// `cause` plants a wrong route, pings d, and mends the route. `router` must count under `tfr` just
    /// what `peer` sent it for d at this distance: the pings, and the keep-alives that came with them.
    #[track_caller]
    pub fn expect_tfr_drops(
        &self,
        [router, peer]: [&str; 2],
        distance: (u8, u8),
        pings: usize,
        cause: impl FnOnce(),
    ) {
        let before = self.drops(router, "tfr");
        let mut link = self.capture(router, peer);
        cause();
        // Whatever took the wrong route has crossed the link by the time that this is answered.
        self.expect_path("h", "d");

        let sender = self.interface(router, peer).peer_mac;
        let frames = link.finish().unwrap();
        let incoming = frames.iter().filter(|frame| frame[6..12] == sender.0);
        let mut refused: Vec<_> = incoming.filter_map(|frame| Datagram::of(frame)).collect();
        refused.retain(|it| it.destination == octets(self.ip("d")) && it.distance() == distance);
        self.expect_drops(router, "tfr", before + refused.len() as u64);
        refused.retain(|it| Kind::of(it).is_none());
        assert!(refused.iter().all(Datagram::is_echo_request), "{refused:02x?}");
        assert_eq!(refused.len(), pings);
    }

    /// Returns the row of `show drt` for an alias.
    #[track_caller]
    pub fn drt_entry(&self, egress: &str, alias: IpAddr) -> Value {
        let rows = self.show(egress, "drt");
        let row = rows.as_array().unwrap().iter().find(|row| row["alias"] == alias.to_string());
        row.unwrap_or_else(|| panic!("{egress} has no entry for {alias}: {rows:#}")).clone()
    }

    /// Waits until the path by which an alias is answered has a proof in this state.
    #[track_caller]
    pub fn expect_proof(&self, egress: &str, alias: IpAddr, state: &str) {
        eventually(&format!("the path of {alias} is {state} at {egress}"), || {
            let hip = self.drt_entry(egress, alias)["hip"].take();
            let paths = self.show(egress, "hrt");
            let mut paths = paths.as_array().unwrap().iter();
            paths.any(|path| path["hip"] == hip && path["proof"]["state"] == state)
        });
    }
}

/// Checks that a host's link brought it nothing of the experimental protocol, or about it.
#[track_caller]
pub fn assert_none_reached(network: &Network, host: &str, frames: &[Vec<u8>]) {
    let own_mac = network.lab.plan().unwrap().node(host).unwrap().interfaces[0].mac;
    let incoming = frames.iter().filter(|frame| frame[6..12] != own_mac.0);
    let mut datagrams: Vec<_> = incoming.filter_map(|frame| Datagram::of(frame)).collect();
    assert!(!datagrams.is_empty(), "the capture at {host} should hold its traffic");
    datagrams.retain(concerns_the_protocol);
    assert!(datagrams.is_empty(), "{host} received {datagrams:02x?}");
}

/// This is also true of any ICMP error that quotes such a datagram.
fn concerns_the_protocol(datagram: &Datagram) -> bool {
    let Datagram { protocol, payload, .. } = datagram;
    let quoted = |at: usize| payload.get(8 + at).copied();
    match (datagram.family(), protocol, payload.first()) {
        (Family::V4, 1, Some(3 | 11 | 12)) => quoted(9) == Some(PROTOCOL),
        (Family::V6, 58, Some(1..=4)) => {
            let next_header = if quoted(6) == Some(IPV6_FRAGMENT) { quoted(40) } else { quoted(6) };
            next_header == Some(PROTOCOL)
        }
        _ => *protocol == PROTOCOL,
    }
}
