//! Datagrams to send, and a reading of them that owes nothing to the code under test.

use std::net::{Ipv4Addr, SocketAddrV4};

use wire::{build, ipv4};

pub const NOBODY: Ipv4Addr = Ipv4Addr::UNSPECIFIED;

pub fn udp(from: Ipv4Addr, to: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    build::udp(SocketAddrV4::new(from, 4000), SocketAddrV4::new(to, 5000), payload)
}

pub fn syn(from: Ipv4Addr, to: Ipv4Addr, options: &[u8]) -> Vec<u8> {
    let words = 5 + options.len() as u8 / 4;
    let header = [15, 160, 0, 80, 0, 0, 0, 1, 0, 0, 0, 0, words << 4, 2, 255, 255, 0, 0, 0, 0];
    build::datagram(from, to, ipv4::TCP, &[&header, options].concat())
}

pub fn icmp(from: Ipv4Addr, to: Ipv4Addr, kind: [u8; 2], body: &[u8]) -> Vec<u8> {
    let mut message = [&kind[..], &[0; 6], body].concat();
    let checksum = !sum(&message);
    message[2..4].copy_from_slice(&checksum.to_be_bytes());
    build::datagram(from, to, ipv4::ICMP, &message)
}

/// The "port unreachable" that the receiver of `datagram` would send.
pub fn refusal(datagram: &[u8]) -> Vec<u8> {
    icmp(destination(datagram), source(datagram), [3, 3], datagram)
}

/// `datagram` with other bytes at `offset` in its header.
pub fn with(mut datagram: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    datagram[offset..][..bytes.len()].copy_from_slice(bytes);
    ipv4::seal(&mut datagram);
    datagram
}

pub fn dont_fragment(datagram: Vec<u8>) -> Vec<u8> {
    with(datagram, 6, &[0x40])
}

/// Fragments with `size` bytes of payload each.
pub fn cut(datagram: &[u8], size: usize) -> Vec<Vec<u8>> {
    let count = payload(datagram).len().div_ceil(size);
    let piece = |(number, piece): (usize, &[u8])| {
        let flags = (number * size / 8) as u16 | if number + 1 < count { 0x2000 } else { 0 };
        let sized =
            with([&datagram[..20], piece].concat(), 2, &(20 + piece.len() as u16).to_be_bytes());
        with(sized, 6, &flags.to_be_bytes())
    };
    payload(datagram).chunks(size).enumerate().map(piece).collect()
}

pub fn reassemble(mut fragments: Vec<Vec<u8>>) -> Vec<u8> {
    fragments.sort_by_key(|fragment| word(fragment, 6) & 0x1fff);
    let mut whole = fragments[0][..20].to_vec();
    for (number, fragment) in fragments.iter().enumerate() {
        let more = if number + 1 < fragments.len() { 0x2000 } else { 0 };
        assert_eq!(usize::from(word(fragment, 6)), more + (whole.len() - 20) / 8);
        whole.extend(payload(fragment));
    }
    let len = whole.len() as u16;
    with(with(whole, 2, &len.to_be_bytes()), 6, &[0, 0])
}

pub fn word(bytes: &[u8], at: usize) -> u16 {
    u16::from_be_bytes([bytes[at], bytes[at + 1]])
}

fn address(bytes: &[u8], at: usize) -> Ipv4Addr {
    Ipv4Addr::new(bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3])
}

pub fn source(datagram: &[u8]) -> Ipv4Addr {
    address(datagram, 12)
}

pub fn destination(datagram: &[u8]) -> Ipv4Addr {
    address(datagram, 16)
}

pub fn origin_id(datagram: &[u8]) -> Ipv4Addr {
    assert_eq!([datagram[0], datagram[20], datagram[21]], [0x47, 158, 8]);
    address(datagram, 24)
}

pub fn header(datagram: &[u8]) -> &[u8] {
    &datagram[..usize::from(datagram[0] & 15) * 4]
}

pub fn payload(datagram: &[u8]) -> &[u8] {
    &datagram[header(datagram).len()..]
}

/// RFC 1071.
pub fn sum(bytes: &[u8]) -> u16 {
    let words =
        bytes.chunks(2).map(|pair| u64::from(pair[0]) << 8 | u64::from(*pair.get(1).unwrap_or(&0)));
    let total: u64 = words.sum();
    if total == 0 { 0 } else { ((total - 1) % 0xffff + 1) as u16 }
}

pub fn pseudo_header(datagram: &[u8]) -> Vec<u8> {
    [&datagram[12..20], &[0, datagram[9]], &(payload(datagram).len() as u16).to_be_bytes()].concat()
}

/// Checks a whole datagram as its receiver would.
#[track_caller]
pub fn assert_intact(datagram: &[u8]) {
    assert_eq!(usize::from(word(datagram, 2)), datagram.len());
    assert_eq!(sum(header(datagram)), 0xffff);
    let pseudo = if datagram[9] == ipv4::ICMP { vec![] } else { pseudo_header(datagram) };
    assert_eq!(sum(&[&pseudo, payload(datagram)].concat()), 0xffff);
}
