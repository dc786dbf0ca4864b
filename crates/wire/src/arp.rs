//! ARP for IPv4 over Ethernet (RFC 826).

use std::net::Ipv4Addr;

use bytemuck::{Pod, Zeroable};

use crate::{Be16, Be32, Mac, ethernet, view};

pub const REQUEST: u16 = 1;
pub const REPLY: u16 = 2;
const IPV4_OVER_ETHERNET: [u8; 6] = [0, 1, 8, 0, 6, 4];

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Message {
    kind: [u8; 6],
    pub operation: Be16,
    pub sender_mac: Mac,
    pub sender: Be32,
    pub target_mac: Mac,
    pub target: Be32,
}

impl Message {
    /// The message in an Ethernet frame, if it holds one.
    pub fn in_frame(frame: &[u8]) -> Option<&Self> {
        let (link, rest) = view::<ethernet::Header>(frame)?;
        let (message, _) = view::<Self>(rest)?;
        (link.ether_type.get() == ethernet::ARP && message.kind == IPV4_OVER_ETHERNET)
            .then_some(message)
    }
}

/// A whole frame, padded to Ethernet's minimum. A request goes to [`Mac::BROADCAST`].
pub fn frame(operation: u16, from: (Mac, Ipv4Addr), to: (Mac, Ipv4Addr)) -> [u8; 60] {
    let message = Message {
        kind: IPV4_OVER_ETHERNET,
        operation: Be16::new(operation),
        sender_mac: from.0,
        sender: from.1.into(),
        target_mac: if operation == REQUEST { Mac::default() } else { to.0 },
        target: to.1.into(),
    };
    let mut frame = [0; 60];
    let (link, rest) = frame.split_at_mut(ethernet::LEN);
    link.copy_from_slice(bytemuck::bytes_of(&ethernet::Header::new(from.0, to.0, ethernet::ARP)));
    rest[..size_of::<Message>()].copy_from_slice(bytemuck::bytes_of(&message));
    frame
}
