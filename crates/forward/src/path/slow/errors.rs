//! ICMP errors. They go back the way that a datagram came, and make no state.
//!
//! No error is ever sent about an answer that has passed its egress: a server could trace the path.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytemuck::bytes_of;
use wire::{
    Be16, Be32, ethernet, icmp,
    ip::{self, End, Outline},
    ipv4, ipv6, join,
    label::{self, Label},
};

use crate::{frames::Frame, path::context::Context, settings::Faces};

/// What follows the quoted IP header. An error is at most 576 bytes (RFC 1812, 4.3.2.3), or IPv6's least MTU.
const LONGEST_QUOTE: usize = 576 - 2 * ipv4::LEN - icmp::LEN;
const LONGEST_QUOTE6: usize = ipv6::LEAST_MTU as usize - 2 * ipv6::LEN - icmp::LEN;

/// Tells the sender of a frame that is being dropped, if it may be told.
#[inline(never)]
pub fn send(cx: &mut Context, frame: &Frame, error: icmp::Error) -> Option<()> {
    let port = cx.port(frame.port);
    let (link, datagram) = wire::view::<ethernet::Header>(frame.bytes())?;
    let outline = Outline::of(datagram).ok()?;
    if outline.offset != 0
        || link.destination != port.mac
        || ![ethernet::IPV4, ethernet::IPV6].contains(&link.ether_type.get())
        || outline.is_error(outline.payload(datagram))
        || !port.errors.allows(cx.clock)
    {
        return None;
    }
    let link = ethernet::Header::new(port.mac, link.source, link.ether_type.get());
    let (head, room) = cx.scratch.frame.split_at_mut(ethernet::LEN);
    head.copy_from_slice(bytes_of(&link));

    let has_label = port.faces == Faces::Routers;
    let source = if has_label { cx.plane.address } else { port.address_for(outline.source) };
    let len = match source {
        IpAddr::V4(source) => ipv4_error(room, source, error, datagram)?,
        IpAddr::V6(source) => {
            let scope = has_label.then_some(cx.plane.scope.start.into());
            ipv6_error(room, source, error, datagram, scope)?
        }
    };
    (cx.emit)(port.id, &cx.scratch.frame[..ethernet::LEN + len]);
    Some(())
}

/// Writes the error about `datagram` to `room`, and returns its length. It has a label if that had one.
fn ipv4_error(
    room: &mut [u8],
    source: Ipv4Addr,
    error: icmp::Error,
    datagram: &[u8],
) -> Option<usize> {
    let ((header, payload), label) = (ipv4::split(datagram)?, Label::of(datagram));
    let (mut quoted, rest) = (*header, &payload[..payload.len().min(LONGEST_QUOTE)]);
    let mut outer = ipv4::Header::new(
        source,
        header.source.into(),
        ipv4::ICMP,
        icmp::LEN + ipv4::LEN + rest.len(),
    );
    if label.is_some() {
        quoted.version_and_len = outer.version_and_len;
        quoted.total_len = Be16::new((ipv4::LEN + payload.len()) as u16);
        (quoted.source, quoted.ttl) = (Be32::new(0), outer.ttl);
        outer.total_len = Be16::new(outer.total_len.get() + label::LEN as u16);
        (outer.version_and_len, outer.ttl) = (label::VERSION_AND_LEN, u8::MAX);
    }
    let label = label.map(|label| Label::reverse(label.origin_id.into()));
    let (label, error) = (label.as_ref().map_or(&[][..], bytes_of), error.header(false));
    let made = join(room, &[bytes_of(&outer), label, bytes_of(&error), bytes_of(&quoted), rest])?;
    ipv4::seal(made.get_mut(outer.header_len() + icmp::LEN..)?);
    icmp::seal_in(made);
    ipv4::seal(made);
    Some(made.len())
}

/// The same for IPv6, with the `scope` if the datagram has a label.
fn ipv6_error(
    room: &mut [u8],
    source: Ipv6Addr,
    error: icmp::Error,
    datagram: &[u8],
    scope: Option<Ipv6Addr>,
) -> Option<usize> {
    let mut quoted = *ipv6::Header::of(datagram)?;
    let rest = datagram.get(ipv6::LEN..quoted.total_len().min(ipv6::LEN + LONGEST_QUOTE6))?;
    let sender = Ipv6Addr::from(quoted.source);
    let mut outer =
        ipv6::Header::new(source, sender, ipv6::ICMP, icmp::LEN + ipv6::LEN + rest.len());
    if scope.is_some() {
        (quoted.source, quoted.hop_limit) = ([0; 16], outer.hop_limit);
        (outer.destination, outer.hop_limit) = ([0; 16], u8::MAX);
    }
    let made =
        join(room, &[bytes_of(&outer), bytes_of(&error.header(true)), bytes_of(&quoted), rest])?;
    icmp::seal_in(made);
    if let Some(scope) = scope {
        let (label, hip) = Label::of_address(sender, scope)?;
        ip::set_address(
            made,
            End::Destination,
            Label::reverse(label.origin_id.into()).address(scope, hip).into(),
        );
    }
    Some(made.len())
}
