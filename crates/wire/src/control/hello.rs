//! A hello. `docs/formats.md` has the layout.

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, try_cast_slice};

use super::name::Name;
use crate::{Be16, Be32, Be64, view};

pub type Nonce = [u8; 8];

/// Later versions keep this, and may add to what follows the claims.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub version: u8,
    pub faces_routers: u8,
    pub interval_len: u8,
    pub scope_len: u8,
    pub interval: Be32,
    pub scope: Be32,
    /// The port's first IPv4 address, or zeros.
    pub address: Be32,
    /// The port's first IPv6 address, or zeros.
    pub address6: [u8; 16],
    pub scope6: [u8; 6],
    pub mtu: Be16,
    /// The time between hellos, in milliseconds.
    pub hello_interval: Be16,
    pub idle_time: Be32,
    pub generation: Be64,
    pub sequence: Be64,
    pub nonce: Nonce,
    pub name: Name,
}

/// Says that a router with a gateway uses an interval. That router may be many hops away.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Claim {
    pub generation: Be64,
    pub sequence: Be32,
    pub interval: Be32,
    /// The address of its first gateway port, or zeros if that port has only IPv6.
    pub address: Be32,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    pub header: Header,
    /// The latest nonce of each router that the sender hears. At most 255 fit.
    pub echoes: Vec<Nonce>,
    /// At most 255 fit.
    pub claims: Vec<Claim>,
}

impl Hello {
    /// Returns all that lies between the Ethernet header and the tag.
    pub fn emit(&self) -> Vec<u8> {
        let counts = [self.echoes.len() as u8, self.claims.len() as u8];
        let lists = [cast_slice(&self.echoes), cast_slice(&self.claims)].concat();
        let body = [bytes_of(&self.header), &counts, &lists].concat();
        [bytes_of(&Be16::new(body.len() as u16)), &body].concat()
    }

    /// Returns where the tag begins, counted from the end of the Ethernet header.
    pub fn stated_len(payload: &[u8]) -> Option<usize> {
        view::<Be16>(payload).map(|(len, _)| size_of::<Be16>() + usize::from(len.get()))
    }

    /// Reads what [`emit`](Self::emit) wrote.
    pub fn parse(payload: &[u8]) -> Option<Self> {
        let (_, rest) = view::<Be16>(payload)?;
        let (header, rest) = view::<Header>(rest)?;
        let (&[echoes, claims], rest) = rest.split_first_chunk()?;
        let (echoes, rest) = rest.split_at_checked(usize::from(echoes) * size_of::<Nonce>())?;
        let claims = rest.get(..usize::from(claims) * size_of::<Claim>())?;
        Some(Self {
            header: *header,
            echoes: try_cast_slice(echoes).ok()?.into(),
            claims: try_cast_slice(claims).ok()?.into(),
        })
    }
}
