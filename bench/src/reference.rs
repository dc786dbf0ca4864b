//! A reference model of the benchmark's router. It works out the expected frames without using
//! `forward`.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use forward::PortId;
use wire::{build, ethernet, ip::Outline, ipv4, ipv6, label::Label};

use crate::{
    scenario::{
        CORE, Frame, LAN, OUR_DISTANCE, PREVIOUS_HOP, SCOPE, SCOPE6, Scenario, host_mac,
        neighbor_mac, port_mac,
    },
    table::Tables,
};

/// Returns the label, HIP and TTL of a datagram between routers, and `None` for a plain one.
pub fn label_of(datagram: &[u8]) -> Option<(Label, Ipv4Addr, u8)> {
    if let Some(header) = ipv6::Header::of(datagram) {
        let ends = [header.source, header.destination];
        let (label, hip) =
            ends.into_iter().find_map(|end| Label::of_address(end.into(), SCOPE6))?;
        return Some((label, hip, header.hop_limit));
    }
    let (header, _) = ipv4::split(datagram)?;
    let label = *Label::of(datagram)?;
    let hip = if label.is_reverse() { header.destination } else { header.source };
    Some((label, hip.into(), header.ttl))
}

impl Scenario {
    /// Returns the frame that the router must send for this one and its port, or `None` if it must
    /// be dropped.
    pub fn expect(&self, frame: &[u8], tables: &Tables) -> Option<(PortId, Frame)> {
        let (link, datagram) = wire::view::<ethernet::Header>(frame)?;
        let outline = Outline::of(datagram).ok()?;
        let Outline { source, destination, .. } = outline;
        let nobody: IpAddr = if source.is_ipv4() {
            Ipv4Addr::UNSPECIFIED.into()
        } else {
            Ipv6Addr::UNSPECIFIED.into()
        };
        let mut segment = outline.payload(datagram).to_vec();
        // Only clients send TCP here. The MSS of a SYN must fit the domain's MTU.
        if outline.protocol == ipv4::TCP && segment[20] == 2 {
            segment[22..24].copy_from_slice(&1452u16.to_be_bytes());
        }
        let segment = &segment[..];
        // An edge router updates the UDP checksum if there is one. A relay leaves it alone.
        let plain = |source, destination, at_edge: bool| {
            let mut plain = build::datagram(source, destination, outline.protocol, segment);
            if !outline.is_ipv6() {
                let id = 4..6;
                plain[id.clone()].copy_from_slice(&datagram[id]);
                ipv4::seal(&mut plain);
            }
            if !at_edge || segment[6..8] == [0, 0] {
                let start = plain.len() - segment.len();
                plain[start..].copy_from_slice(segment);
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
            let hop = tables.next_hop(destination)?;
            let label = Label::forward(self.swap(origin, hop), 0);
            to_neighbor(
                hop,
                self.labelled(
                    &plain(nobody, destination, at_edge),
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
                self.labelled(&plain(source, nobody, at_edge), (SCOPE + hip).into(), label, ttl),
            )
        };
        let Some((label, hip, ttl)) = label_of(datagram) else {
            return match self.flow_of.get(&(destination, source)) {
                _ if link.source != host_mac(source) => None,
                Some(&(hip, origin)) => back(hip, origin, 255, true),
                None => onward(self.own_hip, *self.origins.get(&source)?, true),
            };
        };
        if label.is_reverse() {
            let [hip, origin] =
                [hip, label.origin_id.into()].map(|address| self.unswap(address, link.source.0[5]));
            return if hip == self.own_hip {
                to_host(source, *self.clients.get(&origin)?)
            } else {
                back(hip, origin, ttl - 1, false)
            };
        }
        let hip = hip.to_bits() - SCOPE;
        let origin = self.offset(label.origin_id.into());
        match self.aliases.get(&(hip, origin, destination)) {
            _ if hip > self.mask() => None,
            Some(&alias) => to_host(alias, destination),
            None => onward(hip, origin, false),
        }
    }
}
