//! All that one router can say to another, and the sealed frame that carries it.

mod block;
mod envelope;
mod kinds;
mod subject;
mod traceback;
mod traceroute;

pub use block::{BlockReceipt, BlockRequest, Upstream};
pub use envelope::Envelope;
pub use kinds::{Id, Message};
pub use traceback::{End, Hop, Host, Report, TraceRequest};
pub use traceroute::{Outcome, Probe, Waypoint};
