//! Takes the anonymous host's address out of what follows the IP header, and puts a name back in.
//!
//! Between routers it counts as `0.0.0.0` in transport checksums and in the datagram that an ICMP error
//! quotes. Left alone, a checksum would give away 16 bits of the address, and an error all of it.

use wire::{Be32, checksum, icmp, ipv4, transport};

use super::Pass;
use crate::{
    Reason,
    kernel::{Lanes, Mask},
    settings::Faces,
};

const NOBODY: u32 = 0;
/// A TCP fragment that starts before this, or a first one that ends before it, splits the header.
const WHOLE_TCP_HEADER: usize = transport::TCP_LEN.next_multiple_of(8);

/// Which end of a datagram is the client.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Anonymous {
    Source,
    Destination,
}

impl Anonymous {
    /// A quoted datagram went the other way.
    fn in_quote(self, quoted: &mut ipv4::Header) -> &mut Be32 {
        if self == Self::Source { &mut quoted.destination } else { &mut quoted.source }
    }
}

#[inline(always)]
pub fn is_error(header: &ipv4::Header, payload: &[u8]) -> bool {
    header.protocol == ipv4::ICMP
        && header.offset() == 0
        && payload.first().is_some_and(|&kind| icmp::is_error(kind))
}

/// Where the datagram that an ICMP error quotes was going.
pub fn quoted_destination(datagram: &[u8]) -> Option<u32> {
    let (_, payload) =
        ipv4::split(datagram).filter(|(header, payload)| is_error(header, payload))?;
    Some(ipv4::split(payload.get(icmp::LEN..)?)?.0.destination.get())
}

impl Pass<'_, '_> {
    /// Drops the datagrams in which the address could not be replaced.
    #[inline(always)]
    pub(super) fn screen<L: Lanes>(&mut self, lanes: Mask, anonymous: Anonymous) -> Mask {
        lanes
            - self.refused_by(self.batch.delicate::<L>(lanes), |pass, lane| {
                let name = pass.name(lane);
                let (header, payload) =
                    ipv4::split_mut(pass.frames.datagram(lane)).ok_or(Reason::Malformed)?;
                Ok(screen(header, payload, anonymous, name)?)
            })
    }

    fn name(&self, lane: usize) -> u32 {
        if self.port.faces == Faces::Routers { NOBODY } else { self.batch.name[lane] }
    }

    /// Gives the anonymous end its new name: an alias, its own address, or none.
    #[inline(always)]
    pub(super) fn rename<L: Lanes, const HAS_LABEL: bool>(&mut self, forward: Mask, reverse: Mask) {
        for lane in self.batch.rename::<L, HAS_LABEL>(self.frames, forward | reverse) {
            self.rename_one(
                lane,
                if reverse.has(lane) { Anonymous::Destination } else { Anonymous::Source },
            );
        }
    }

    #[inline(never)]
    fn rename_one(&mut self, lane: usize, anonymous: Anonymous) {
        let (old, new) = (self.name(lane), self.batch.new_name[lane]);
        let first =
            ipv4::split_mut(self.frames.datagram(lane)).filter(|(header, _)| header.offset() == 0);
        let Some((header, payload)) = first else { return };
        if is_error(header, payload) {
            return rename_in_quote(payload, anonymous, old, new);
        }
        if self.port.faces != Faces::Routers {
            // Patched as it is, an unfinished checksum would carry the address along.
            transport::finish(header, payload);
            if header.protocol == ipv4::TCP {
                transport::clamp_mss(
                    payload,
                    self.router.mtu - (ipv4::LEN + transport::TCP_LEN) as u16,
                );
            }
        }
        transport::replace(header.protocol, payload, old, new);
    }
}

/// `name` is what the anonymous end is called where the datagram came from.
fn screen(
    header: &ipv4::Header,
    payload: &mut [u8],
    anonymous: Anonymous,
    name: u32,
) -> Result<(), Reason> {
    if header.offset() + payload.len() > usize::from(u16::MAX) - ipv4::LEN {
        return Err(Reason::Malformed);
    }
    let least = if header.protocol == ipv4::TCP { WHOLE_TCP_HEADER } else { 8 };
    let cut = if header.offset() == 0 { payload.len() } else { header.offset() };
    if header.is_fragment() && cut < least {
        return Err(Reason::TinyFragment);
    }
    if !is_error(header, payload) {
        return Ok(());
    }
    // A redirect names routers of one link, and the rest of a fragmented error would go unread.
    let is_sound =
        payload[0] != icmp::REDIRECT && !header.is_fragment() && checksum::of(payload) == 0;
    let quote = payload.get_mut(icmp::LEN..).and_then(ipv4::split_mut);
    let is_about_name = quote.is_some_and(|(quoted, rest)| {
        quoted.header_len() == ipv4::LEN
            && !is_error(quoted, rest)
            && anonymous.in_quote(quoted).get() == name
    });
    if is_sound && is_about_name { Ok(()) } else { Err(Reason::BadIcmp) }
}

fn rename_in_quote(message: &mut [u8], anonymous: Anonymous, old: u32, new: u32) {
    let Some(quote) = message.get_mut(icmp::LEN..) else { return };
    let Some((quoted, rest)) = ipv4::split_mut(quote) else { return };
    if quoted.offset() == 0 {
        transport::replace(quoted.protocol, rest, old, new);
    }
    *anonymous.in_quote(quoted) = Be32::new(new);
    ipv4::seal(quote);
    icmp::seal(message);
}
