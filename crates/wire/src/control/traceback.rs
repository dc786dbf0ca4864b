//! The bodies of a request to trace and of its report. `docs/formats.md` has the layout.

use bytemuck::{Pod, Zeroable};

use super::{
    name::Name,
    unicast::{Address, Subject},
};
use crate::{Be32, Mac};

pub const REQUEST: u8 = 3;
pub const REPORT: u8 = 4;

/// With this much room a report fits the smallest MTU.
pub const ROOM_FOR_HOPS: usize = 446;

#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Request {
    pub subject: Subject,
    pub milliseconds_to_answer: Be32,
}

/// All reports have one size, so a link cannot tell how far away the host is.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Report {
    pub end: u8,
    pub omitted: u8,
    hop_count: u8,
    /// These four describe the host. They are zeros if the trail ends before it.
    pub less_certain: u8,
    pub mac: Mac,
    pub address: Address,
    pub port: Name,
    hops: [u8; ROOM_FOR_HOPS],
}

/// One router of a report. Its name has not been checked.
#[derive(Clone, Copy, Debug)]
pub struct Hop<'a> {
    pub less_certain: bool,
    pub name: &'a [u8],
}

impl Hop<'_> {
    /// Returns how much of [`ROOM_FOR_HOPS`] it takes.
    pub fn size(self) -> usize {
        2 + self.name.len()
    }
}

impl Report {
    /// The hops must fit [`ROOM_FOR_HOPS`].
    pub fn set_hops(&mut self, hops: &[Hop]) {
        let mut bytes = Vec::new();
        for hop in hops {
            bytes.extend([hop.less_certain.into(), hop.name.len() as u8]);
            bytes.extend(hop.name);
        }
        self.hop_count = hops.len() as u8;
        self.hops = std::array::from_fn(|at| bytes.get(at).copied().unwrap_or(0));
    }

    /// Returns `None` if a hop is cut short or has an empty name.
    pub fn hops(&self) -> Option<Vec<Hop<'_>>> {
        let mut rest = &self.hops[..];
        let next = |_| {
            let (&[less_certain, len], after) = rest.split_first_chunk()?;
            let (name, after) = after.split_at_checked(len.into()).filter(|_| len != 0)?;
            rest = after;
            Some(Hop { less_certain: less_certain != 0, name })
        };
        (0..self.hop_count).map(next).collect()
    }
}
