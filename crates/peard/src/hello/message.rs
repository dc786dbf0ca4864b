//! A hello on the wire. `docs/protocol.md` has the layout.

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, try_cast_slice};
use hmac::{Hmac, Mac as _};
use sha2::Sha256;
use wire::{Be16, Be32, Mac, ethernet, view};

pub const GROUP: Mac = Mac([3, b'P', b'E', b'A', b'R', 0]);
pub const VERSION: u8 = wire::label::VERSION >> 4;
pub const TAG_LEN: usize = 32;
/// All of a hello but its echoes and claims.
pub const FIXED_LEN: usize = size_of::<Be16>() + size_of::<Header>() + 2 + TAG_LEN;

pub type Nonce = [u8; 8];

/// Later versions keep this, and may add to what follows the claims.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Header {
    pub version: u8,
    pub faces_routers: u8,
    pub interval_len: u8,
    pub scope_len: u8,
    pub interval: Be32,
    pub scope: Be32,
    /// The port's first of each family, or zeros.
    pub address: Be32,
    pub address6: [u8; 16],
    pub scope6: [u8; 6],
    pub mtu: Be16,
    /// In milliseconds.
    pub hello_interval: Be16,
    pub idle_time: Be32,
    pub generation: [u8; 8],
    pub sequence: [u8; 8],
    pub nonce: Nonce,
    /// Padded with zeros.
    pub name: [u8; api::config::LONGEST_NAME],
}

/// A router with a gateway, which may be many hops away.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Claim {
    pub generation: [u8; 8],
    pub sequence: Be32,
    pub interval: Be32,
    /// That of its first gateway port, or zeros if that has only IPv6.
    pub address: Be32,
}

pub struct Hello<'a> {
    pub from: Mac,
    pub header: Header,
    /// The latest nonce of each router that the sender hears.
    pub echoes: &'a [Nonce],
    pub claims: &'a [Claim],
}

pub fn is_hello(frame: &[u8]) -> bool {
    view::<ethernet::Header>(frame)
        .is_some_and(|(link, _)| link.ether_type.get() == ethernet::HELLO)
}

pub fn tag(key: &[u8], covered: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length").chain_update(covered)
}

impl<'a> Hello<'a> {
    /// There are at most 255 each of echoes and claims.
    pub fn seal(&self, key: &[u8]) -> Vec<u8> {
        let (echoes, claims) = ([self.echoes.len() as u8], [self.claims.len() as u8]);
        let body = [
            bytes_of(&self.header),
            &echoes,
            &claims,
            cast_slice(self.echoes),
            cast_slice(self.claims),
        ]
        .concat();
        let (link, len) = (
            ethernet::Header::new(self.from, GROUP, ethernet::HELLO),
            Be16::new(body.len() as u16),
        );
        let mut frame = [bytes_of(&link), bytes_of(&len), &body].concat();
        frame.extend(tag(key, &frame).finalize().into_bytes());
        frame
    }

    /// `None` unless it was sealed with `key`.
    pub fn open(frame: &'a [u8], key: &[u8]) -> Option<Self> {
        let (link, rest) = view::<ethernet::Header>(frame)?;
        let (len, rest) = view::<Be16>(rest)?;
        let (body, rest) = rest.split_at_checked(len.get().into())?;
        tag(key, &frame[..frame.len() - rest.len()]).verify_slice(rest.get(..TAG_LEN)?).ok()?;

        let (header, body) = view::<Header>(body)?;
        let (&[echoes, claims], body) = body.split_first_chunk()?;
        let (echoes, body) = body.split_at_checked(usize::from(echoes) * size_of::<Nonce>())?;
        let claims = body.get(..usize::from(claims) * size_of::<Claim>())?;
        Some(Self {
            from: link.source,
            header: *header,
            echoes: try_cast_slice(echoes).ok()?,
            claims: try_cast_slice(claims).ok()?,
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn any_change_or_another_key_breaks_the_seal() {
        let hello = Hello {
            from: Mac([2; 6]),
            header: Header::zeroed(),
            echoes: &[[7; 8]],
            claims: &[Claim::zeroed()],
        };
        let frame = hello.seal(b"key");
        assert_eq!(frame.len(), ethernet::LEN + FIXED_LEN + 8 + 20);
        assert_eq!(Hello::open(&[&frame[..], &[0; 4]].concat(), b"key").unwrap().echoes, [[7; 8]]);
        assert!(Hello::open(&frame, b"other").is_none());
        for at in 0..frame.len() {
            let mut changed = frame.clone();
            changed[at] ^= 1;
            assert!(
                Hello::open(&changed, b"key").is_none()
                    && Hello::open(&frame[..at], b"key").is_none()
            );
        }
    }
}
