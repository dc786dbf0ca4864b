//! The kinds of message.

use wire::control::hello::Hello;

use super::{
    block::{BlockReceipt, BlockRequest},
    traceback::{Report, TraceRequest},
    traceroute::{Probe, Waypoint},
};

/// Ties a reply to its request. The requester draws it, anew at each hop.
pub type Id = u64;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Hello(Hello),
    /// The sender has new names in this generation, so the receiver must forget its old ones.
    Notice {
        generation: u64,
    },
    /// The sender has forgotten the names that the receiver had before this generation.
    NoticeReceipt {
        generation: u64,
    },
    Block(Id, BlockRequest),
    BlockReceipt(Id, BlockReceipt),
    Trace(Id, TraceRequest),
    Report(Id, Report),
    Probe(Id, Probe),
    Waypoint(Id, Waypoint),
}
