//! ARP and neighbour discovery. The tester resolves the router's MAC, and answers for its own
//! hosts.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use wire::{Mac, arp, ethernet, ipv6, ndp, view};

use crate::{
    ports::PortQueues,
    profile::{Profile, Role},
};

/// Parses a solicitation or an advertisement into its kind, its sender and its target.
fn discovery(frame: &[u8]) -> Option<(u8, (Mac, Ipv6Addr), Ipv6Addr)> {
    let (link, datagram) = view::<ethernet::Header>(frame)?;
    let header = ipv6::Header::of(datagram)?;
    let message = ndp::Message::of(datagram)?;
    let sender = (message.macs().next().unwrap_or(link.source), header.source.into());
    (link.ether_type.get() == ethernet::IPV6).then_some((message.kind, sender, message.target?))
}

/// Builds the frame with which the port that has `mac` asks for the MAC of `router`.
pub fn request(profile: &Profile, mac: Mac, router: IpAddr) -> Vec<u8> {
    // As a neighbour the tester has no address, so for IPv4 it sends an ARP probe (RFC 5227).
    match (router, Some(profile.source).filter(|_| profile.tx_as == Role::Hosts)) {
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

/// Returns the MAC of `router`, if the frame is a reply that gives it.
pub fn mac_in_reply(frame: &[u8], router: IpAddr) -> Option<Mac> {
    if let Some(message) = arp::Message::in_frame(frame) {
        let is_reply = message.operation.get() == arp::REPLY;
        return (is_reply && Ipv4Addr::from(message.sender) == router)
            .then_some(message.sender_mac);
    }
    let (kind, (mac, _), target) = discovery(frame)?;
    (kind == ndp::ADVERTISEMENT && target == router).then_some(mac)
}

/// Returns the MAC of `host`, if it is one of the hosts on `port`.
pub fn mac_of_host(profile: &Profile, port: &PortQueues, host: IpAddr) -> Option<Mac> {
    if port.has_clients && profile.tx_as == Role::Hosts && profile.is_source(host) {
        return Some(profile.client_mac(port.mac, host));
    }
    (port.has_servers && profile.rx_as == Role::Hosts && profile.is_destination(host))
        .then(|| profile.server_mac(port.mac, host))
}

/// Builds the reply to a frame that asks for the MAC of one of the hosts on `port`.
pub fn reply(profile: &Profile, port: &PortQueues, frame: &[u8]) -> Option<Vec<u8>> {
    let mac_of = |host| mac_of_host(profile, port, host);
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
