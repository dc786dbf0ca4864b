//! IPv6 datagrams, made and read by RFC 8200 without the code under test.

use std::net::Ipv6Addr;

use crate::{
    net::{Host, Net},
    packets::{sum, word},
};

pub const NOBODY: Ipv6Addr = Ipv6Addr::UNSPECIFIED;

pub fn ip6(text: &str) -> Ipv6Addr {
    text.parse().unwrap()
}

pub fn pseudo_header(from: Ipv6Addr, to: Ipv6Addr, protocol: u8, len: usize) -> Vec<u8> {
    [&from.octets()[..], &to.octets(), &(len as u32).to_be_bytes(), &[0, 0, 0, protocol]].concat()
}

/// The checksum goes at `at` in the segment.
pub fn datagram(
    from: Ipv6Addr,
    to: Ipv6Addr,
    (protocol, at): (u8, usize),
    segment: &[u8],
) -> Vec<u8> {
    let [high, low] = (segment.len() as u16).to_be_bytes();
    let checksum = !sum(&[&pseudo_header(from, to, protocol, segment.len()), segment].concat());
    let checksum = if (protocol, checksum) == (17, 0) { 0xffff } else { checksum };
    let whole =
        [&[0x60, 0, 0, 0, high, low, protocol, 64][..], &from.octets(), &to.octets(), segment]
            .concat();
    with(whole, 40 + at, &checksum.to_be_bytes())
}

pub fn with(mut datagram: Vec<u8>, offset: usize, bytes: &[u8]) -> Vec<u8> {
    datagram[offset..][..bytes.len()].copy_from_slice(bytes);
    datagram
}

pub fn udp(from: Ipv6Addr, to: Ipv6Addr, payload: &[u8]) -> Vec<u8> {
    let [high, low] = (8 + payload.len() as u16).to_be_bytes();
    datagram(from, to, (17, 6), &[&[15, 160, 19, 136, high, low, 0, 0], payload].concat())
}

pub fn syn(from: Ipv6Addr, to: Ipv6Addr, mss: u16) -> Vec<u8> {
    let header = [15, 160, 0, 80, 0, 0, 0, 1, 0, 0, 0, 0, 6 << 4, 2, 255, 255, 0, 0, 0, 0, 2, 4];
    datagram(from, to, (6, 16), &[&header[..], &mss.to_be_bytes()].concat())
}

pub fn icmp(from: Ipv6Addr, to: Ipv6Addr, kind: [u8; 2], rest: u32, body: &[u8]) -> Vec<u8> {
    datagram(from, to, (58, 2), &[&kind[..], &[0, 0], &rest.to_be_bytes(), body].concat())
}

pub fn echo(from: Ipv6Addr, to: Ipv6Addr) -> Vec<u8> {
    icmp(from, to, [128, 0], 7, b"ping")
}

/// The "port unreachable" that the receiver of `datagram` would send.
pub fn refusal(datagram: &[u8]) -> Vec<u8> {
    icmp(destination(datagram), source(datagram), [1, 4], 0, datagram)
}

/// With `header` put first after the fixed one. Its own first byte is filled in.
fn insert(datagram: &[u8], kind: u8, header: &[u8]) -> Vec<u8> {
    let longer = [&datagram[..40], &[datagram[6]], &header[1..], &datagram[40..]].concat();
    let [high, low] = (longer.len() as u16 - 40).to_be_bytes();
    with(longer, 4, &[high, low, kind])
}

/// With extension headers of these kinds and lengths, which hold zeros.
pub fn extended(datagram: &[u8], headers: &[(u8, usize)]) -> Vec<u8> {
    headers.iter().rfold(datagram.to_vec(), |datagram, &(kind, len)| {
        insert(&datagram, kind, &with(vec![0; len], 1, &[(len / 8 - 1) as u8]))
    })
}

/// Fragments with `size` bytes of payload each.
pub fn cut(datagram: &[u8], size: usize) -> Vec<Vec<u8>> {
    let count = (datagram.len() - 40).div_ceil(size);
    let piece = |(number, piece): (usize, &[u8])| {
        let [high, low] = ((number * size) as u16 | u16::from(number + 1 < count)).to_be_bytes();
        insert(&[&datagram[..40], piece].concat(), 44, &[0, 0, high, low, 1, 2, 3, 4])
    };
    datagram[40..].chunks(size).enumerate().map(piece).collect()
}

fn address(bytes: &[u8], at: usize) -> Ipv6Addr {
    std::array::from_fn::<u16, 8, _>(|group| word(bytes, at + 2 * group)).into()
}

pub fn source(datagram: &[u8]) -> Ipv6Addr {
    address(datagram, 8)
}

pub fn destination(datagram: &[u8]) -> Ipv6Addr {
    address(datagram, 24)
}

impl Net {
    /// Writes to a server, and returns the alias that it sees.
    #[track_caller]
    pub fn ask6(&mut self, client: Host, server: Host) -> Ipv6Addr {
        let seen =
            self.deliver(client, server, &udp(client.address6(), server.address6(), b"question"));
        assert_eq!(seen, udp(source(&seen), server.address6(), b"question"));
        source(&seen)
    }

    #[track_caller]
    pub fn assert_answer_reaches6(&mut self, server: Host, alias: Ipv6Addr, client: Host) {
        let seen = self.deliver(server, client, &udp(server.address6(), alias, b"answer"));
        assert_eq!(seen, udp(server.address6(), client.address6(), b"answer"));
    }
}
