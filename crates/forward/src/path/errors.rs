//! ICMP errors. They go back the way that a datagram came, and make no state.
//!
//! No error is ever sent about an answer that has passed its egress: a server could trace the path.

use std::net::Ipv4Addr;

use bytemuck::bytes_of;
use wire::{
    Be16, Be32, ethernet, icmp, ipv4,
    label::{self, Label},
};

use super::{Pass, payload};
use crate::{Reason, kernel::Mask};

/// An error is at most 576 bytes (RFC 1812, 4.3.2.3).
const LONGEST_QUOTE: usize = 576 - 2 * ipv4::LEN - icmp::LEN;

impl Pass<'_, '_> {
    /// Drops the lanes, and tells their senders.
    #[inline(always)]
    pub(super) fn complain(&mut self, lanes: Mask, reason: Reason, error: icmp::Header) {
        self.drop(lanes, reason);
        for lane in lanes {
            self.send_error(lane, error);
        }
    }

    #[inline(never)]
    fn send_error(&mut self, lane: usize, error: icmp::Header) -> Option<()> {
        let (link, datagram) = wire::view::<ethernet::Header>(self.frames.get(lane))?;
        let (header, payload) = ipv4::split(datagram)?;
        if header.offset() != 0
            || payload::is_error(header, payload)
            || !self.port.errors.allows(self.clock)
        {
            return None;
        }
        let (sender, label) = (Ipv4Addr::from(header.source), Label::of(datagram));
        let (mut quoted, rest) = (*header, &payload[..payload.len().min(LONGEST_QUOTE)]);
        let source =
            if label.is_some() { self.router.address } else { self.port.address_for(sender) };
        let mut outer =
            ipv4::Header::new(source, sender, ipv4::ICMP, icmp::LEN + ipv4::LEN + rest.len());
        if label.is_some() {
            quoted.version_and_len = outer.version_and_len;
            quoted.total_len = Be16::new((ipv4::LEN + payload.len()) as u16);
            (quoted.source, quoted.ttl) = (Be32::new(0), outer.ttl);
            outer.total_len = Be16::new(outer.total_len.get() + label::LEN as u16);
            (outer.version_and_len, outer.ttl) = (label::VERSION_AND_LEN, u8::MAX);
        }
        let label = label.map(|label| Label::reverse(label.origin_id.into()));
        let link = ethernet::Header::new(self.port.mac, link.source, ethernet::IPV4);
        let label = label.as_ref().map_or(&[][..], bytes_of);
        let parts =
            [bytes_of(&link), bytes_of(&outer), label, bytes_of(&error), bytes_of(&quoted), rest];
        let frame = join(&mut self.scratch.frame, &parts)?;
        let message = ethernet::LEN + outer.header_len();
        ipv4::seal(frame.get_mut(message + icmp::LEN..)?);
        icmp::seal(frame.get_mut(message..)?);
        ipv4::seal(frame.get_mut(ethernet::LEN..)?);
        (self.emit)(self.port.id, frame);
        Some(())
    }
}

/// `parts` end to end in `buffer`.
pub fn join<'a>(buffer: &'a mut [u8], parts: &[&[u8]]) -> Option<&'a mut [u8]> {
    let mut len = 0;
    for part in parts {
        buffer.get_mut(len..len + part.len())?.copy_from_slice(part);
        len += part.len();
    }
    buffer.get_mut(..len)
}
