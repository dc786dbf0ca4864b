//! The tester's hosts answer ping, and read what a router says of a datagram that is too large.

use wire::{Mac, build, ethernet, icmp, ip::Outline, view};

use crate::{discovery, ports::PortQueues, profile::Profile};

/// Returns the sender's MAC, the datagram's outline, and its ICMP header with all that follows.
fn message(frame: &[u8]) -> Option<(Mac, Outline, &[u8])> {
    let (link, datagram) = view::<ethernet::Header>(frame)?;
    let outline = Outline::of(datagram).ok()?;
    let message = outline.payload(datagram);
    let is_ip = matches!(link.ether_type.get(), ethernet::IPV4 | ethernet::IPV6);
    (is_ip && !outline.is_fragment && outline.icmp_type(message).is_some()).then_some((
        link.source,
        outline,
        message,
    ))
}

/// Builds the reply to a ping for one of the hosts on `port`.
pub fn echo_reply(profile: &Profile, port: &PortQueues, frame: &[u8]) -> Option<Vec<u8>> {
    let (asker, outline, request) = message(frame)?;
    let kind = match (outline.is_ipv6(), *request.first()?) {
        (false, icmp::ECHO) => icmp::ECHO_REPLY,
        (true, icmp::v6::ECHO) => icmp::v6::ECHO_REPLY,
        _ => return None,
    };
    let mac = discovery::mac_of_host(profile, port, outline.destination)?;
    let reply = [&[kind], &request[1..]].concat();
    let mut datagram =
        build::datagram(outline.destination, outline.source, outline.protocol, &reply);
    icmp::seal_in(&mut datagram);
    Some(build::frame(mac, asker, &datagram))
}

/// Returns the MTU that the frame gives, if it is "fragmentation needed" or "packet too big".
pub fn mtu_in_error(frame: &[u8]) -> Option<u16> {
    let (_, outline, message) = message(frame)?;
    let (header, _) = view::<icmp::Header>(message)?;
    let too_big = icmp::Error::TooBig(0).header(outline.is_ipv6());
    ((header.kind, header.code) == (too_big.kind, too_big.code)).then_some(header.mtu.get())
}
