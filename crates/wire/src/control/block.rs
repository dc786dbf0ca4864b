//! The bodies of a request to block and of its receipt. `docs/formats.md` has the layout.

use bytemuck::{Pod, Zeroable};

use super::unicast::Subject;
use crate::Be32;

pub const REQUEST: u8 = 1;
pub const RECEIPT: u8 = 2;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Request {
    pub subject: Subject,
    /// Zero lifts the block.
    pub milliseconds_left: Be32,
    pub revision: Be32,
    pub whole_router: u8,
}

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Receipt {
    pub revision: Be32,
    pub outcome: u8,
}
