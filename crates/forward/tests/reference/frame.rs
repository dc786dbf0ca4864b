//! Frames as plain values, and their bytes as `docs/formats.md` gives them. Every checksum is computed from scratch.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

pub const ICMP: u8 = 1;
pub const TCP: u8 = 6;
pub const UDP: u8 = 17;
pub const ICMPV6: u8 = 58;
/// Its checksum covers no address.
pub const GRE: u8 = 47;

const SCOPE6: [u8; 6] = [0xfd, 0x70, 0x65, 0x61, 0x72, 0x00];

pub type Mac = [u8; 6];

#[derive(Clone, Debug)]
pub struct Frame {
    pub to: Mac,
    pub from: Mac,
    pub datagram: Datagram,
    pub flaw: Option<Flaw>,
    /// This many bytes follow the datagram.
    pub padding: usize,
}

/// Under a label, the anonymous end's address is all zeros.
#[derive(Clone, Debug)]
pub struct Datagram {
    pub source: IpAddr,
    pub destination: IpAddr,
    pub label: Option<Label>,
    pub traffic_class: u8,
    pub ttl: u8,
    /// Only IPv4 has it.
    pub id: u16,
    /// Only IPv6 has it.
    pub flow_label: u32,
    pub protocol: u8,
    /// A TCP segment that has this option is a SYN.
    pub mss: Option<u16>,
    pub data: Vec<u8>,
}

#[derive(Clone, Copy, Debug)]
pub struct Label {
    pub is_reverse: bool,
    pub as_hops: u8,
    pub hip: u32,
    pub origin: u32,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Flaw {
    /// The frame ends a byte before its datagram does.
    CutShort,
    /// Only IPv4 can have it.
    WrongChecksum,
    /// The label has a flag that version 1 does not define.
    UnknownFlag,
}

impl Frame {
    pub fn bytes(&self) -> Vec<u8> {
        let (ether_type, mut datagram) = match self.datagram.source {
            IpAddr::V4(_) => (0x0800u16, self.datagram.ipv4(self.flaw)),
            IpAddr::V6(_) => (0x86dd, self.datagram.ipv6(self.flaw)),
        };
        match self.flaw {
            Some(Flaw::CutShort) => drop(datagram.pop()),
            _ => datagram.extend(vec![0xee; self.padding]),
        }
        [&self.to[..], &self.from, &ether_type.to_be_bytes(), &datagram].concat()
    }
}

impl Datagram {
    /// Returns the length that it has without a label.
    pub fn plain_len(&self) -> usize {
        self.segment().len() + if self.source.is_ipv4() { 20 } else { 40 }
    }

    /// Returns the all-zero address of its family.
    pub fn nobody(&self) -> IpAddr {
        match self.source {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        }
    }

    fn ipv4(&self, flaw: Option<Flaw>) -> Vec<u8> {
        let mut ends = [self.source, self.destination].map(octets);
        let mut option = Vec::new();
        if let Some(label) = self.label {
            ends[usize::from(label.is_reverse)] = label.hip.to_be_bytes().into();
            option.extend([158, 8, label.flags(flaw), label.as_hops]);
            option.extend(label.origin.to_be_bytes());
        }
        let mut header = vec![0x45 + option.len() as u8 / 4, self.traffic_class];
        header.extend(((self.plain_len() + option.len()) as u16).to_be_bytes());
        header.extend(self.id.to_be_bytes());
        // "Don't fragment" is always set.
        header.extend([0x40, 0, self.ttl, self.protocol, 0, 0]);
        header.extend([ends.concat(), option].concat());
        let sum = checksum(&header) ^ u16::from(flaw == Some(Flaw::WrongChecksum));
        header[10..12].copy_from_slice(&sum.to_be_bytes());
        [header, self.segment()].concat()
    }

    fn ipv6(&self, flaw: Option<Flaw>) -> Vec<u8> {
        let mut ends = [self.source, self.destination].map(octets);
        if let Some(label) = self.label {
            let names = [label.hip, label.origin].map(u32::to_be_bytes).concat();
            ends[usize::from(label.is_reverse)] =
                [&SCOPE6[..], &[label.flags(flaw), label.as_hops], &names].concat();
        }
        let first_word = 6 << 28 | u32::from(self.traffic_class) << 20 | self.flow_label;
        let mut header = first_word.to_be_bytes().to_vec();
        header.extend((self.segment().len() as u16).to_be_bytes());
        header.extend([self.protocol, self.ttl]);
        [header, ends.concat(), self.segment()].concat()
    }

    fn segment(&self) -> Vec<u8> {
        let ports = [0x12, 0x34, 0x00, 0x50];
        let (header, checksum_at) = match (self.protocol, self.mss) {
            (UDP, _) => {
                let len = (8 + self.data.len() as u16).to_be_bytes();
                ([&ports[..], &len, &[0, 0]].concat(), 6)
            }
            (TCP, None) => ([&ports[..], &[7; 8], &[0x50, 0x10, 9, 9, 0, 0, 0, 0]].concat(), 16),
            (TCP, Some(mss)) => {
                let rest = [0x60, 0x02, 9, 9, 0, 0, 0, 0, 2, 4];
                ([&ports[..], &[7; 8], &rest, &mss.to_be_bytes()].concat(), 16)
            }
            (ICMP, _) => (vec![8, 0, 0, 0, 1, 2, 3, 4], 2),
            (ICMPV6, _) => (vec![128, 0, 0, 0, 1, 2, 3, 4], 2),
            _ => return [&[0; 4], &self.data[..]].concat(),
        };
        let mut segment = [&header[..], &self.data].concat();
        let mut pseudo_header = Vec::new();
        if self.protocol != ICMP {
            pseudo_header.extend([self.source, self.destination].map(octets).concat());
            pseudo_header.extend([0, self.protocol]);
            pseudo_header.extend((segment.len() as u16).to_be_bytes());
        }
        let sum = match checksum(&[&pseudo_header[..], &segment].concat()) {
            0 if self.protocol == UDP => 0xffff,
            sum => sum,
        };
        segment[checksum_at..][..2].copy_from_slice(&sum.to_be_bytes());
        segment
    }
}

impl Label {
    fn flags(self, flaw: Option<Flaw>) -> u8 {
        0x10 | u8::from(self.is_reverse) | if flaw == Some(Flaw::UnknownFlag) { 0x04 } else { 0 }
    }
}

fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// The Internet checksum of RFC 1071.
fn checksum(bytes: &[u8]) -> u16 {
    let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
    let mut sum: u32 = bytes.chunks(2).map(word).sum();
    while sum > 0xffff {
        sum = (sum & 0xffff) + (sum >> 16);
    }
    !(sum as u16)
}
