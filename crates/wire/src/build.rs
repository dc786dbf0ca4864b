//! Whole frames with right checksums, for traffic sources. These allocate: not for the packet path.

use std::net::{Ipv4Addr, SocketAddrV4};

use bytemuck::bytes_of;

use crate::{Be16, Mac, ethernet, ipv4, label, label::Label, transport, view_mut};

/// A UDP datagram from its IP header on.
pub fn udp(source: SocketAddrV4, destination: SocketAddrV4, payload: &[u8]) -> Vec<u8> {
    let len = transport::UDP_LEN + payload.len();
    let words = [source.port(), destination.port(), len as u16, 0].map(Be16::new);
    datagram(*source.ip(), *destination.ip(), ipv4::UDP, &[bytes_of(&words), payload].concat())
}

/// An IPv4 datagram around `segment`, whose transport checksum is computed if it has one.
pub fn datagram(source: Ipv4Addr, destination: Ipv4Addr, protocol: u8, segment: &[u8]) -> Vec<u8> {
    let header = ipv4::Header::new(source, destination, protocol, segment.len());
    let mut datagram = [bytes_of(&header), segment].concat();
    transport::seal(&header, &mut datagram[ipv4::LEN..]);
    ipv4::seal(&mut datagram);
    datagram
}

/// A datagram as it goes between routers. `plain` has no options, and `0.0.0.0` for the anonymous end,
/// which becomes `hip`.
pub fn labelled(plain: &[u8], hip: Ipv4Addr, label: Label, ttl: u8) -> Vec<u8> {
    let (header, payload) = plain.split_at(ipv4::LEN.min(plain.len()));
    let mut datagram = [header, bytes_of(&label), payload].concat();
    if let Some((header, _)) = view_mut::<ipv4::Header>(&mut datagram) {
        header.version_and_len = label::VERSION_AND_LEN;
        header.total_len = Be16::new(header.total_len.get().saturating_add(label::LEN as u16));
        header.ttl = ttl;
        *(if label.is_reverse() { &mut header.destination } else { &mut header.source }) =
            hip.into();
    }
    ipv4::seal(&mut datagram);
    datagram
}

/// An Ethernet frame around an IPv4 datagram.
pub fn frame(source: Mac, destination: Mac, datagram: &[u8]) -> Vec<u8> {
    [bytes_of(&ethernet::Header::new(source, destination, ethernet::IPV4)), datagram].concat()
}
