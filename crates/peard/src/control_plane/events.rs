//! Writes the control plane's events to the log.

use control::Event;
use log::{info, warn};

use crate::logging::AUDIT;

/// Each kind of event has its own logging call, because the log is rate-limited by call site.
pub fn log(event: &Event) {
    match event {
        Event::NeighborUp { neighbor, port } => info!(neighbor:%, port:%; "{event}"),
        Event::NeighborDown { neighbor, port, .. } => warn!(neighbor:%, port:%; "{event}"),
        Event::WrongKey { port, .. } => warn!(port:%; "{event}"),
        Event::HelloIgnored { port, .. } => warn!(port:%; "{event}"),
        Event::Overlap { .. } => warn!("{event}"),
        Event::SavedBlocksLifted { count } => warn!(count = *count; "{event}"),
        Event::Unanswered { hip, neighbor } => info!(hip:%, neighbor:%; "{event}"),
        Event::AddressMoved { port, conflict } => {
            info!(port:%, address:% = conflict.address; "{event}")
        }
        Event::AddressConflict { port, conflict } => {
            warn!(port:%, address:% = conflict.address; "{event}")
        }
        Event::Audit(_) => info!(target: AUDIT, "{event}"),
    }
}
