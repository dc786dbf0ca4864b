//! The frames that routers send to their neighbours, all with one EtherType.
//!
//! These are layouts alone. The crate `control` adds the tags and decides what to believe.

pub mod block;
pub mod hello;
pub mod name;
pub mod notice;
pub mod traceback;
#[doc(hidden)]
pub mod traceroute;
pub mod unicast;

use crate::{Be16, Mac, ethernet, label, view};

/// Hellos and notices go to this multicast address.
pub const GROUP: Mac = Mac([3, b'P', b'E', b'A', b'R', 0]);
pub const VERSION: u8 = label::VERSION >> 4;
/// Every control frame ends in an HMAC-SHA256.
pub const TAG_LEN: usize = 32;

/// The three layouts that a control frame can have.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Layout {
    Hello,
    Notice,
    /// Blocks, tracebacks and traceroutes have this one.
    Unicast,
}

impl Layout {
    /// Returns `None` for another EtherType. A control frame that fits no layout counts as a bad hello.
    pub fn of(frame: &[u8]) -> Option<Self> {
        let (link, rest) = view::<ethernet::Header>(frame)?;
        if link.ether_type.get() != ethernet::HELLO {
            return None;
        }
        // A hello begins with its length, and the others have zero in that place.
        let has_zero = view::<Be16>(rest).is_some_and(|(len, _)| len.get() == 0);
        let is_notice = link.destination == GROUP && frame.len() >= size_of::<notice::Notice>();
        let is_unicast =
            link.destination.is_unicast() && frame.len() >= size_of::<unicast::Header>();
        Some(match has_zero {
            true if is_notice => Self::Notice,
            true if is_unicast => Self::Unicast,
            _ => Self::Hello,
        })
    }
}
