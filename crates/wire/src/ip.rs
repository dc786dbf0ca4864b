//! What IPv4 and IPv6 datagrams have in common.

use std::net::IpAddr;

use crate::{checksum, icmp, ipv4, ipv6};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unreadable {
    Malformed,
    /// A chain past the limits, or with a header that no edge can pass.
    ExtensionHeaders,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum End {
    Source,
    Destination,
}

impl End {
    pub fn other(self) -> Self {
        if self == Self::Source { Self::Destination } else { Self::Source }
    }
}

/// Where the parts of a datagram are. It may be cut short, as in a quote.
#[derive(Clone, Copy, Debug)]
pub struct Outline {
    pub source: IpAddr,
    pub destination: IpAddr,
    /// That of the upper layer.
    pub protocol: u8,
    /// With options or extension headers.
    pub header_len: usize,
    /// Of as much as is there.
    pub payload_len: usize,
    /// Where in the whole datagram's payload this one's starts, in bytes.
    pub offset: usize,
    pub is_fragment: bool,
}

impl Outline {
    #[inline]
    pub fn of(datagram: &[u8]) -> Result<Self, Unreadable> {
        let Some(header) = ipv6::Header::of(datagram) else {
            let (header, payload) = ipv4::split(datagram).ok_or(Unreadable::Malformed)?;
            return Ok(Self {
                source: IpAddr::V4(header.source.into()),
                destination: IpAddr::V4(header.destination.into()),
                protocol: header.protocol,
                header_len: header.header_len(),
                payload_len: payload.len(),
                offset: header.offset(),
                is_fragment: header.is_fragment(),
            });
        };
        let rest = &datagram[ipv6::LEN..header.total_len().min(datagram.len())];
        let chain = ipv6::Chain::walk(header.next_header, rest)?;
        let fragment = chain.fragment.unwrap_or(0);
        Ok(Self {
            source: header.source.into(),
            destination: header.destination.into(),
            protocol: chain.protocol,
            header_len: ipv6::LEN + chain.len,
            payload_len: rest.len() - chain.len,
            offset: usize::from(fragment & !7),
            is_fragment: fragment & !6 != 0,
        })
    }

    #[inline]
    pub fn is_ipv6(&self) -> bool {
        self.source.is_ipv6()
    }

    /// `datagram` is the one that this was made of, as in the next.
    #[inline]
    pub fn payload<'a>(&self, datagram: &'a [u8]) -> &'a [u8] {
        datagram.get(self.header_len..self.header_len + self.payload_len).unwrap_or_default()
    }

    #[inline]
    pub fn payload_mut<'a>(&self, datagram: &'a mut [u8]) -> &'a mut [u8] {
        datagram.get_mut(self.header_len..self.header_len + self.payload_len).unwrap_or_default()
    }

    pub fn address(&self, end: End) -> IpAddr {
        if end == End::Source { self.source } else { self.destination }
    }

    /// As if one end had another address.
    pub fn with(mut self, end: End, address: IpAddr) -> Self {
        *(if end == End::Source { &mut self.source } else { &mut self.destination }) = address;
        self
    }

    /// The type of the ICMP message of this family that starts in `payload`.
    #[inline]
    pub fn icmp_type(&self, payload: &[u8]) -> Option<u8> {
        let icmp = if self.is_ipv6() { ipv6::ICMP } else { ipv4::ICMP };
        payload.first().copied().filter(|_| self.protocol == icmp && self.offset == 0)
    }

    /// Whether `payload` is an ICMP message that quotes a datagram.
    #[inline]
    pub fn is_error(&self, payload: &[u8]) -> bool {
        let is_error = if self.is_ipv6() { icmp::v6::is_error } else { icmp::is_error };
        self.icmp_type(payload).is_some_and(is_error)
    }

    /// What the pseudo-header adds to the checksum of a whole payload. ICMP for IPv4 has none.
    #[inline]
    pub fn pseudo_sum(&self) -> u32 {
        if self.protocol == ipv4::ICMP && !self.is_ipv6() {
            return 0;
        }
        checksum::of_address(self.source)
            + checksum::of_address(self.destination)
            + u32::from(self.protocol)
            + self.payload_len as u32
    }
}

/// Writes one of a datagram's addresses, and for IPv4 the header checksum.
pub fn set_address(datagram: &mut [u8], end: End, address: IpAddr) {
    let mut put = |first: usize, octets: &[u8]| {
        let at = first + if end == End::Source { 0 } else { octets.len() };
        datagram.iter_mut().skip(at).zip(octets).for_each(|(place, &octet)| *place = octet);
    };
    match address {
        IpAddr::V6(address) => put(8, &address.octets()),
        IpAddr::V4(address) => {
            put(12, &address.octets());
            ipv4::seal(datagram);
        }
    }
}

/// An address as a number. An IPv4 one is in the low 32 bits.
#[inline]
pub fn bits(address: IpAddr) -> u128 {
    match address {
        IpAddr::V4(address) => address.to_bits().into(),
        IpAddr::V6(address) => address.to_bits(),
    }
}
