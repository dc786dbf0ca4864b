//! ARP and neighbour discovery: asking for the router, and answering for our hosts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use wire::{Mac, arp, ethernet, ipv6, ndp, view};

use crate::{
    ports::End,
    scene::{Role, Scene},
};

/// A solicitation or advertisement: its kind, its sender, and its target.
fn discovery(frame: &[u8]) -> Option<(u8, (Mac, Ipv6Addr), Ipv6Addr)> {
    let (link, datagram) = view::<ethernet::Header>(frame)?;
    let (header, message) = (ipv6::Header::of(datagram)?, ndp::Message::of(datagram)?);
    let sender = (message.macs().next().unwrap_or(link.source), header.source.into());
    (link.ether_type.get() == ethernet::IPV6).then_some((message.kind, sender, message.target?))
}

/// The frame with which the port that has `mac` asks for `router`.
pub fn request(scene: &Scene, mac: Mac, router: IpAddr) -> Vec<u8> {
    // A neighbour has no address of its own. For IPv4 it asks as a probe of RFC 5227 does.
    match (router, Some(scene.source).filter(|_| scene.tx_as == Role::Hosts)) {
        (IpAddr::V4(router), Some(IpAddr::V4(client))) => {
            arp::frame(arp::REQUEST, (mac, client), (Mac::BROADCAST, router)).into()
        }
        (IpAddr::V4(router), _) => {
            arp::frame(arp::REQUEST, (mac, Ipv4Addr::UNSPECIFIED), (Mac::BROADCAST, router)).into()
        }
        (IpAddr::V6(router), Some(IpAddr::V6(client))) => {
            ndp::solicitation((mac, client), router).into()
        }
        (IpAddr::V6(router), _) => ndp::solicitation((mac, mac.link_local()), router).into(),
    }
}

/// The MAC that a frame gives for `router`.
pub fn found(frame: &[u8], router: IpAddr) -> Option<Mac> {
    if let Some(message) = arp::Message::in_frame(frame) {
        let is_reply = message.operation.get() == arp::REPLY;
        return (is_reply && Ipv4Addr::from(message.sender) == router)
            .then_some(message.sender_mac);
    }
    let (kind, (mac, _), target) = discovery(frame)?;
    (kind == ndp::ADVERTISEMENT && target == router).then_some(mac)
}

/// The reply to a frame that asks for one of the hosts at `end`.
pub fn reply(scene: &Scene, end: &End, frame: &[u8]) -> Option<Vec<u8>> {
    let mac_of = |host: IpAddr| {
        if end.has_clients && scene.tx_as == Role::Hosts && scene.is_source(host) {
            return Some(scene.client_mac(end.mac, host));
        }
        (end.has_servers && scene.rx_as == Role::Hosts && scene.is_destination(host))
            .then(|| scene.server_mac(end.mac, host))
    };
    if let Some(request) = arp::Message::in_frame(frame) {
        let wanted = Ipv4Addr::from(request.target);
        let mac = mac_of(wanted.into()).filter(|_| request.operation.get() == arp::REQUEST)?;
        let asker = (request.sender_mac, request.sender.into());
        return Some(arp::frame(arp::REPLY, (mac, wanted), asker).into());
    }
    let (kind, asker, wanted) = discovery(frame)?;
    let mac = mac_of(wanted.into())?;
    (kind == ndp::SOLICITATION && !asker.1.is_unspecified())
        .then(|| ndp::advertisement((mac, wanted), asker).into())
}
