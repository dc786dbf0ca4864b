//! One worker's account of a trial.

use std::collections::BTreeMap;

use hdrhistogram::Histogram;
use serde::Serialize;

use crate::{check::Fault, stamp::Stamp};

/// A copy is recognised until this many later frames have been sent.
const WINDOW: u64 = 1 << 20;
/// More than a stamp can express.
const LONGEST_NS: u64 = 1 << 43;

#[derive(Clone, Debug, Default, Serialize)]
pub struct Counts {
    /// Frames that should arrive.
    pub sent: u64,
    /// Frames that should not, sent besides those.
    pub refused: u64,
    /// Right ones, each counted once.
    pub received: u64,
    pub reordered: u64,
    pub duplicated: u64,
    pub leaked: u64,
    pub wrong: BTreeMap<Fault, u64>,
    pub late: u64,
    pub other: u64,
    /// Frames that the tester itself lost.
    pub missed: u64,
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
        self.missed += other.missed;
        for (&fault, count) in &other.wrong {
            *self.wrong.entry(fault).or_default() += count;
        }
    }

    /// What no rate excuses.
    pub fn faults(&self) -> u64 {
        self.leaked + self.duplicated + self.wrong.values().sum::<u64>()
    }
}

pub struct Ledger {
    pub counts: Counts,
    /// In nanoseconds.
    pub latency: Histogram<u64>,
    /// For each lane, one more than the highest number seen.
    next: Vec<u64>,
    /// For each place in the window, the lap on which a frame last filled it.
    laps: Vec<u16>,
}

impl Ledger {
    /// Frames whose numbers are equal modulo `lanes` must keep their order. Those of different flows
    /// need not, as a router may give them to different cores.
    pub fn new(lanes: usize) -> Self {
        Self {
            counts: Counts::default(),
            latency: histogram(),
            next: vec![0; lanes],
            laps: vec![u16::MAX; WINDOW as usize],
        }
    }

    #[inline]
    pub fn arrived(&mut self, stamp: Stamp, now: u64) {
        let lap = (stamp.number / WINDOW) as u16 & 0x7fff;
        if std::mem::replace(&mut self.laps[(stamp.number % WINDOW) as usize], lap) == lap {
            self.counts.duplicated += 1;
            return;
        }
        self.counts.received += 1;
        let lane = (stamp.number % self.next.len() as u64) as usize;
        self.counts.reordered += u64::from(stamp.number < self.next[lane]);
        self.next[lane] = self.next[lane].max(stamp.number + 1);
        self.latency.saturating_record(now.saturating_sub(stamp.due));
    }
}

pub fn histogram() -> Histogram<u64> {
    Histogram::new_with_bounds(1, LONGEST_NS, 3).expect("the bounds are valid")
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Received, reordered and duplicated.
    fn account(lanes: usize, numbers: &[u64]) -> [u64; 3] {
        let mut ledger = Ledger::new(lanes);
        for &number in numbers {
            ledger.arrived(Stamp { number, due: 0, trial: Default::default(), refused: false }, 0);
        }
        [ledger.counts.received, ledger.counts.reordered, ledger.counts.duplicated]
    }

    #[test]
    fn a_frame_is_reordered_if_a_later_one_of_its_flow_came_first() {
        assert_eq!(account(1, &[0, 3, 1, 2, 4]), [5, 2, 0]);
        assert_eq!(account(1, &[0, 2, 9]), [3, 0, 0]);
        assert_eq!(account(2, &[1, 3, 0, 2]), [4, 0, 0]);
    }

    #[test]
    fn a_copy_does_not_make_up_for_a_loss() {
        assert_eq!(account(1, &[0, 1, 0, WINDOW, WINDOW]), [3, 0, 2]);
    }
}
