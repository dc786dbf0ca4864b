//! A notice, by which a router asks a neighbour to forget its HIPs, or the receipt for one.
//!
//! `docs/formats.md` has the layout.

use bytemuck::{Pod, Zeroable};

use crate::{Be16, Be64, Mac, ethernet};

pub const NOTICE: u8 = 1;
pub const RECEIPT: u8 = 2;

/// The whole frame but its tag.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Notice {
    pub link: ethernet::Header,
    pub zero: Be16,
    pub kind: u8,
    /// The frame goes to the hellos' group, so it names the router that it is for.
    pub to: Mac,
    /// The generation of the router that gives notice.
    pub generation: Be64,
}
