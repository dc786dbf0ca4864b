//! Takes the anonymous host's address out of what follows the IP header, and puts a name back in.
//!
//! Between routers it counts as `0.0.0.0` in transport checksums and in the datagram that an ICMP error
//! quotes. Left alone, a checksum would give away 16 bits of the address, and an error all of it.

use wire::{Be32, checksum, icmp, ipv4, transport};

use super::Pass;
use crate::{Reason, kernel::Mask, settings::Faces};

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
    #[inline(always)]
    fn of(self, header: &ipv4::Header) -> u32 {
        if self == Self::Source { header.source.get() } else { header.destination.get() }
    }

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
    pub(super) fn screen(&mut self, lanes: Mask, delicate: Mask, anonymous: Anonymous) -> Mask {
        lanes
            - self.refused_by(lanes & delicate, |pass, lane| {
                let (header, payload) =
                    ipv4::split_mut(pass.frames.datagram(lane)).ok_or(Reason::Malformed)?;
                let name =
                    if pass.port.faces == Faces::Hosts { anonymous.of(header) } else { NOBODY };
                Ok(screen(header, payload, anonymous, name)?)
            })
    }

    /// For datagrams from hosts.
    #[inline(always)]
    pub(super) fn conceal(&mut self, lanes: Mask, anonymous: Anonymous) {
        let mss = self.router.mtu - (ipv4::LEN + transport::TCP_LEN) as u16;
        for lane in lanes {
            let Some((header, payload)) = ipv4::split_mut(self.frames.datagram(lane)) else {
                continue;
            };
            if header.offset() == 0 {
                // Patched as it is, an unfinished checksum would carry the address along.
                transport::finish(header, payload);
                if header.protocol == ipv4::TCP {
                    transport::clamp_mss(payload, mss);
                }
                rename(header, payload, anonymous, anonymous.of(header), NOBODY);
            }
        }
    }

    /// For datagrams to hosts, which see an alias or their own address.
    #[inline(always)]
    pub(super) fn reveal(&mut self, lanes: Mask, anonymous: Anonymous) {
        let column = if anonymous == Anonymous::Source {
            &mut self.batch.source
        } else {
            &mut self.batch.destination
        };
        for lane in lanes {
            column[lane] = self.scratch.names[lane];
            let Some((header, payload)) = ipv4::split_mut(self.frames.datagram(lane)) else {
                continue;
            };
            if header.offset() == 0 {
                rename(header, payload, anonymous, NOBODY, column[lane]);
            }
        }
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

/// `payload` is that of a whole datagram or a first fragment.
#[inline(always)]
fn rename(header: &ipv4::Header, payload: &mut [u8], anonymous: Anonymous, old: u32, new: u32) {
    if is_error(header, payload) {
        rename_in_quote(payload, anonymous, old, new);
    } else {
        transport::replace(header.protocol, payload, old, new);
    }
}

#[inline(never)]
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
