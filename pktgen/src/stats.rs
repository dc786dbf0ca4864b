//! What one worker counts during a trial: frames, reordering, duplicates and latency.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::{check::Fault, signature::Signature};

/// A duplicate is recognised until this many later frames have been sent.
const WINDOW: u64 = 1 << 20;
/// The histogram's upper bound is more than any time that a signature can carry.
const LONGEST_NS: u64 = 1 << 43;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Counts {
    /// Sent frames that the router should forward.
    pub sent: u64,
    /// Sent frames that the router should drop. They are not counted in `sent`.
    pub refused: u64,
    /// Frames that arrived correct. A duplicate is not counted again.
    pub received: u64,
    pub reordered: u64,
    pub duplicated: u64,
    pub leaked: u64,
    pub wrong: BTreeMap<Fault, u64>,
    pub late: u64,
    pub other: u64,
    /// Challenges, proofs, keep-alives and notices that arrived.
    pub control: u64,
    /// Frames that the tester itself lost.
    pub missed: u64,
    /// The MTU that a router gave when it refused a datagram for its size.
    pub path_mtu: Option<u16>,
}

impl Counts {
    pub fn add(&mut self, other: &Self) {
        self.sent += other.sent;
        self.refused += other.refused;
        self.received += other.received;
        self.reordered += other.reordered;
        self.duplicated += other.duplicated;
        self.leaked += other.leaked;
        self.late += other.late;
        self.other += other.other;
        self.control += other.control;
        self.missed += other.missed;
        self.path_mtu = self.path_mtu.or(other.path_mtu);
        for (&fault, count) in &other.wrong {
            *self.wrong.entry(fault).or_default() += count;
        }
    }

    /// Counts the errors that overload cannot explain, and that therefore fail a trial at any rate.
    pub fn faults(&self) -> u64 {
        self.leaked + self.duplicated + self.wrong.values().sum::<u64>()
    }
}

pub struct Stats {
    pub counts: Counts,
    /// Latencies are in nanoseconds.
    pub latency: Histogram<u64>,
    /// For each stream, this is one more than the highest sequence number seen.
    next: Vec<u64>,
    /// For each slot of the window, this is the last pass over the window in which a frame filled
    /// it. A frame that finds its own pass there is a duplicate.
    passes: Vec<u16>,
}

impl Stats {
    /// Frames whose numbers are equal modulo `streams` form one stream, and must keep their order.
    /// Frames of different flows need not, because a router may give them to different cores.
    pub fn new(streams: usize) -> Self {
        Self {
            counts: Counts::default(),
            latency: histogram(),
            next: vec![0; streams],
            passes: vec![u16::MAX; WINDOW as usize],
        }
    }

    #[inline]
    pub fn arrived(&mut self, signature: Signature, now: u64) {
        let pass = (signature.number / WINDOW) as u16 & 0x7fff;
        if std::mem::replace(&mut self.passes[(signature.number % WINDOW) as usize], pass) == pass {
            self.counts.duplicated += 1;
            return;
        }
        self.counts.received += 1;
        let stream = (signature.number % self.next.len() as u64) as usize;
        self.counts.reordered += u64::from(signature.number < self.next[stream]);
        self.next[stream] = self.next[stream].max(signature.number + 1);
        self.latency.saturating_record(now.saturating_sub(signature.due));
    }
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, LONGEST_NS, 3).expect("the bounds are valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Returns how many frames count as received, reordered and duplicated.
    fn count(streams: usize, numbers: &[u64]) -> [u64; 3] {
        let mut stats = Stats::new(streams);
        for &number in numbers {
            stats.arrived(
                Signature { number, due: 0, trial: Default::default(), refused: false },
                0,
            );
        }
        [stats.counts.received, stats.counts.reordered, stats.counts.duplicated]
    }

    #[test]
    fn a_frame_is_reordered_if_a_later_one_of_its_flow_came_first() {
        assert_eq!(count(1, &[0, 3, 1, 2, 4]), [5, 2, 0]);
        assert_eq!(count(1, &[0, 2, 9]), [3, 0, 0]);
        assert_eq!(count(2, &[1, 3, 0, 2]), [4, 0, 0]);
    }

    #[test]
    fn a_copy_does_not_make_up_for_a_loss() {
        assert_eq!(count(1, &[0, 1, 0, WINDOW, WINDOW]), [3, 0, 2]);
    }
}
