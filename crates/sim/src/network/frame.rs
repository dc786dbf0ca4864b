//! Builds and parses frames. The parser follows `docs/formats.md` byte by byte, so that it is
//! independent of the forwarding code.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};

use forward::HEADROOM;
use wire::{Mac, build, checksum, ethernet, label::Label};

use super::hosts::{Family, SCOPE6};

/// This length is enough for an ICMPv6 error that quotes one of our datagrams whole.
const LONGEST: usize = 136;
const UDP: u8 = 17;
const SERVER_PORT: u16 = 7;

pub struct Frame {
    buffer: [u8; HEADROOM + LONGEST],
    len: usize,
}

pub struct Header<'a> {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub ttl: u8,
    protocol: u8,
    option: &'a [u8],
    segment: &'a [u8],
}

/// What a datagram carries between routers.
pub struct Names {
    pub is_reverse: bool,
    pub distance: u16,
    pub hip: Ipv4Addr,
    pub origin_id: Ipv4Addr,
}

/// Builds a UDP datagram whose payload is its serial number. `ends` and `ports` each give the
/// source and then the destination.
fn udp(ends: [IpAddr; 2], ports: [u16; 2], serial: u64) -> Vec<u8> {
    let [source, destination] = [0, 1].map(|end| SocketAddr::new(ends[end], ports[end]));
    build::udp(source, destination, &serial.to_be_bytes())
}

fn unspecified(like: IpAddr) -> IpAddr {
    if like.is_ipv4() { Ipv4Addr::UNSPECIFIED.into() } else { Ipv6Addr::UNSPECIFIED.into() }
}

impl Frame {
    pub fn new(bytes: &[u8]) -> Self {
        let mut buffer = [0; _];
        buffer[HEADROOM..][..bytes.len()].copy_from_slice(bytes);
        Self { buffer, len: bytes.len() }
    }

    pub fn question([from, to]: [Mac; 2], ends: [IpAddr; 2], port: u16, serial: u64) -> Self {
        Self::new(&build::frame(from, to, &udp(ends, [port, SERVER_PORT], serial)))
    }

    pub fn answer([from, to]: [Mac; 2], ends: [IpAddr; 2], port: u16, serial: u64) -> Self {
        Self::new(&build::frame(from, to, &udp(ends, [SERVER_PORT, port], serial)))
    }

    /// Builds a question with a label, as a router would forward it.
    pub fn labelled([from, to]: [Mac; 2], names: &Names, server: IpAddr, serial: u64) -> Self {
        let plain = udp([unspecified(server), server], [SERVER_PORT; 2], serial);
        let [as_hops, router_hops] = names.distance.to_be_bytes();
        let label = Label::forward(names.origin_id, as_hops);
        let datagram = build::with_label(&plain, SCOPE6.addr(), names.hip, label, router_hops);
        Self::new(&build::frame(from, to, &datagram))
    }

    /// Returns the length and the buffer, in the form that `Frames::fill` takes.
    pub fn buffer_for_batch(&mut self) -> (usize, Option<&mut [u8]>) {
        (self.len, Some(&mut self.buffer))
    }

    /// Applies a change of start and length that `Verdicts::resized` has reported.
    pub fn resize(&mut self, shift: isize, len: usize) {
        let start = HEADROOM.wrapping_add_signed(shift);
        self.buffer.copy_within(start..start + len, HEADROOM);
        self.len = len;
    }

    fn bytes(&self) -> &[u8] {
        &self.buffer[HEADROOM..][..self.len]
    }

    pub fn destination_mac(&self) -> Mac {
        Mac(array(self.bytes(), 0))
    }

    /// Returns the serial number. An ICMP error ends with the datagram that it quotes, so it has
    /// the same number.
    pub fn serial(&self) -> u64 {
        u64::from_be_bytes(array(self.bytes(), self.len - size_of::<u64>()))
    }

    fn family(&self) -> Family {
        if self.bytes()[ethernet::LEN] >> 4 == 4 { Family::Ipv4 } else { Family::Ipv6 }
    }

    pub fn header(&self) -> Header<'_> {
        Header::new(&self.bytes()[ethernet::LEN..], self.family())
    }

    /// Returns whether the checksums are right. Between routers, where a datagram has `names`, the
    /// anonymous end's address must count as zero, and an ICMP error must quote it as zero.
    pub fn has_valid_checksums(&self, names: Option<&Names>) -> bool {
        let header = self.header();
        let datagram = &self.bytes()[ethernet::LEN..];
        let ip_header = &datagram[..datagram.len() - header.segment.len()];
        if self.family() == Family::Ipv4 && checksum::of(ip_header) != 0 {
            return false;
        }
        let ends = match names {
            None => sum(header.source) + sum(header.destination),
            Some(Names { is_reverse: true, .. }) => sum(header.source),
            Some(_) => sum(header.destination),
        };
        let is_error = header.protocol != UDP;
        let pseudo_header = match is_error && self.family() == Family::Ipv4 {
            true => 0,
            false => ends + u32::from(header.protocol) + header.segment.len() as u32,
        };
        let quoted = || Header::new(&header.segment[8..], self.family()).source;
        let expected =
            if names.is_some() { unspecified(header.source) } else { header.destination };
        checksum::fold(pseudo_header + checksum::sum(header.segment)) == u16::MAX
            && (!is_error || quoted() == expected)
    }
}

impl<'a> Header<'a> {
    fn new(datagram: &'a [u8], family: Family) -> Self {
        match family {
            Family::Ipv4 => {
                let (header, segment) = datagram.split_at(4 * usize::from(datagram[0] & 0xf));
                let [source, destination] = [12, 16].map(|at| array::<4>(header, at).into());
                let ttl = header[8];
                let protocol = header[9];
                Self { source, destination, ttl, protocol, option: &header[20..], segment }
            }
            Family::Ipv6 => {
                let (header, segment) = datagram.split_at(40);
                let [source, destination] = [8, 24].map(|at| array::<16>(header, at).into());
                Self {
                    source,
                    destination,
                    ttl: header[7],
                    protocol: header[6],
                    option: &[],
                    segment,
                }
            }
        }
    }

    pub fn source_port(&self) -> u16 {
        u16::from_be_bytes(array(self.segment, 0))
    }

    /// Returns the contents of the label, if there is a well-formed one.
    pub fn names(&self) -> Option<Names> {
        let (flags, as_hops, hip, origin_id) = match (self.source, self.destination, self.option) {
            (
                IpAddr::V4(source),
                IpAddr::V4(destination),
                &[158, 8, flags, as_hops, a, b, c, d],
            ) => (flags, as_hops, if flags & 1 == 0 { source } else { destination }, [a, b, c, d]),
            (IpAddr::V6(source), IpAddr::V6(destination), _) => {
                let local = [source, destination].into_iter().find(|end| SCOPE6.contains(end))?;
                let bytes = local.octets();
                (bytes[6], bytes[7], array::<4>(&bytes, 8).into(), array(&bytes, 12))
            }
            _ => return None,
        };
        (flags & !1 == 0x10).then(|| Names {
            is_reverse: flags & 1 != 0,
            distance: u16::from_be_bytes([as_hops, self.ttl]),
            hip,
            origin_id: origin_id.into(),
        })
    }
}

fn array<const N: usize>(bytes: &[u8], at: usize) -> [u8; N] {
    *bytes[at..].first_chunk().expect("routers send whole headers")
}

fn sum(address: IpAddr) -> u32 {
    match address {
        IpAddr::V4(address) => checksum::sum(&address.octets()),
        IpAddr::V6(address) => checksum::sum(&address.octets()),
    }
}
