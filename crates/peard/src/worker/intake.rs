//! Where and when a batch came in.

use dpdk::BURST;
use forward::{Arrival, PortId};

#[derive(Clone, Copy)]
pub struct Intake<'a> {
    pub arrival: Arrival,
    /// The second in which the frames first came. It is in the past if they have been held.
    pub since: u32,
    /// Each frame's own port, if they came on a trunk.
    pub ports: Option<&'a [PortId; BURST]>,
    /// Their bytes have yet to be counted. That costs least while the batch is made up.
    pub are_uncounted: bool,
}

impl Intake<'_> {
    #[inline(always)]
    pub fn new(port: PortId, now: u32) -> Self {
        Self { arrival: Arrival::new(port, now), since: now, ports: None, are_uncounted: false }
    }

    #[inline(always)]
    pub fn port(&self, lane: usize) -> PortId {
        self.ports.map_or(self.arrival.port, |ports| ports[lane])
    }
}
