//! Nested prefixes as runs of addresses that have one value.

use std::ops::{Add, RangeInclusive};

/// From `start` to the next run's, every address has `value`.
#[derive(Clone, Copy)]
pub struct Run<A> {
    pub start: A,
    pub value: u16,
}

/// The longest match of every address in `range`. Adjacent runs differ.
///
/// `prefixes` are those that touch the range, each before all that it covers.
pub fn flatten<A: Copy + Ord + Add<Output = A> + From<u8>>(
    range: RangeInclusive<A>,
    prefixes: impl Iterator<Item = (RangeInclusive<A>, u16)>,
    runs: &mut Vec<Run<A>>,
) {
    let (first, last) = range.into_inner();
    runs.clear();
    runs.push(Run { start: first, value: 0 });
    // The prefixes around the current address, outermost first: the last address of each, and its value.
    let mut open = vec![(last, 0)];
    let close = |open: &mut Vec<(A, u16)>, address: A, runs: &mut Vec<Run<A>>| {
        while let [.., (_, outer), (last, _)] = open[..]
            && last < address
        {
            open.pop();
            begin(runs, last + 1.into(), outer);
        }
    };
    for (span, value) in prefixes {
        close(&mut open, *span.start(), runs);
        open.push((*span.end(), value));
        begin(runs, first.max(*span.start()), value);
    }
    close(&mut open, last, runs);
}

fn begin<A: Eq>(runs: &mut Vec<Run<A>>, start: A, value: u16) {
    runs.pop_if(|last| last.start == start);
    if runs.last().is_none_or(|last| last.value != value) {
        runs.push(Run { start, value });
    }
}

/// `runs` from the one that holds `address`.
pub fn from<A: Ord>(mut runs: &[Run<A>], address: A) -> &[Run<A>] {
    while runs.get(1).is_some_and(|next| next.start <= address) {
        runs = &runs[1..];
    }
    runs
}

/// The value of the first run, if it reaches as far as `last`.
pub fn uniform<A: Ord>(runs: &[Run<A>], last: A) -> Option<u16> {
    runs.get(1).is_none_or(|next| next.start > last).then(|| runs[0].value)
}
