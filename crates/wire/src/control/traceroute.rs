//! The bodies of a traceroute's probe and of its answer. `docs/formats.md` has the layout.

use bytemuck::{Pod, Zeroable};

use super::{name::Name, unicast::Subject};
use crate::Be16;

pub const PROBE: u8 = 5;
pub const ANSWER: u8 = 6;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Probe {
    /// The traffic, named as a datagram of it would be on this link.
    pub subject: Subject,
    /// The distance that such a datagram would carry.
    pub distance: Be16,
    /// How many routers are to pass the probe on before one answers.
    pub hops_left: u8,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Answer {
    pub outcome: u8,
    /// It is zero if the router has no route.
    pub distance: Be16,
    pub router: Name,
    /// The reason for a drop.
    pub reason: Name,
}
