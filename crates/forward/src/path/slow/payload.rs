//! Looks into what follows the IP header: ICMP errors, fragments, SYNs and other protocols.

use std::net::IpAddr;

use wire::{
    checksum, icmp,
    ip::{self, End, Outline},
    ipv4, ipv6, transport,
};

use crate::{reason::Reason, tables::Plane};

/// A TCP fragment that starts before this, or a first one that ends before it, splits the header.
const WHOLE_TCP_HEADER: usize = transport::TCP_LEN.next_multiple_of(8);

/// The datagram of the same family that `message` quotes, if it is an ICMP error.
fn quote(outline: &Outline, message: &[u8]) -> Option<Outline> {
    let quoted = message.get(icmp::LEN..).filter(|_| outline.is_error(message))?;
    Outline::of(quoted).ok().filter(|quoted| quoted.is_ipv6() == outline.is_ipv6())
}

/// Where the datagram that an ICMP error quotes was going.
pub fn quoted_destination(datagram: &[u8]) -> Option<u128> {
    let outline = Outline::of(datagram).ok()?;
    Some(ip::bits(quote(&outline, outline.payload(datagram))?.destination))
}

/// Changes the name of the `anonymous` end from `old` to `new`. Between routers it has none.
#[inline(never)]
pub fn rename(
    datagram: &mut [u8],
    anonymous: End,
    old: Option<IpAddr>,
    new: Option<IpAddr>,
    plane: &Plane,
) {
    let Some(outline) = Outline::of(datagram).ok().filter(|outline| outline.offset == 0) else {
        return;
    };
    let is_from_host = old.is_some();
    let [old, new] = [old, new].map(|name| name.unwrap_or(plane.family.address(0)));
    let [old_sum, new_sum] = [old, new].map(checksum::of_address);
    let payload = outline.payload_mut(datagram);
    if let Some(quoted) = quote(&outline, payload) {
        let quote = &mut payload[icmp::LEN..];
        if quoted.offset == 0 {
            transport::replace(&quoted, quoted.payload_mut(quote), old_sum, new_sum);
        }
        // It went the other way.
        ip::set_address(quote, anonymous.other(), new);
        return icmp::seal(&outline.with(anonymous, new), payload);
    }
    if is_from_host {
        // Patched as it is, an unfinished checksum would carry the address along.
        transport::finish(&outline, payload);
        let headers = if outline.is_ipv6() { ipv6::LEN } else { ipv4::LEN } + transport::TCP_LEN;
        transport::clamp_mss(&outline, payload, plane.mtu - headers as u16);
    }
    transport::replace(&outline, payload, old_sum, new_sum);
}

/// Refuses a datagram in which the `name` of the `anonymous` end could not be replaced.
pub fn screen(
    outline: &Outline,
    datagram: &[u8],
    anonymous: End,
    name: IpAddr,
) -> Result<(), Reason> {
    let payload = outline.payload(datagram);
    if outline.offset + payload.len() + if outline.is_ipv6() { 0 } else { ipv4::LEN }
        > u16::MAX.into()
    {
        return Err(Reason::Malformed);
    }
    let least = if outline.protocol == ipv4::TCP { WHOLE_TCP_HEADER } else { 8 };
    let cut = if outline.offset == 0 { payload.len() } else { outline.offset };
    if outline.is_fragment && cut < least {
        return Err(Reason::TinyFragment);
    }
    // These name addresses of one link.
    match outline.icmp_type(payload) {
        Some(kind) if outline.is_ipv6() && icmp::v6::is_for_one_link(kind) => {
            return Err(Reason::BadIcmp);
        }
        Some(icmp::REDIRECT) if !outline.is_ipv6() => return Err(Reason::BadIcmp),
        _ if !outline.is_error(payload) => return Ok(()),
        _ => {}
    }
    // The rest of a fragmented error would go unread.
    let is_sound = !outline.is_fragment
        && checksum::fold(outline.pseudo_sum() + checksum::sum(payload)) == 0xffff;
    let is_about_name = quote(outline, payload).is_some_and(|quoted| {
        (quoted.is_ipv6() || quoted.header_len == ipv4::LEN)
            && !quoted.is_error(quoted.payload(&payload[icmp::LEN..]))
            && quoted.address(anonymous.other()) == name
    });
    if is_sound && is_about_name { Ok(()) } else { Err(Reason::BadIcmp) }
}
