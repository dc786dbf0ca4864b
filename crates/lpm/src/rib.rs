//! The prefixes themselves, from which the trie is derived.

use std::{collections::BTreeMap, ops::Range};

use ipnet::Ipv4Net;

/// From `start` to the next run's, every address has `value`.
#[derive(Clone, Copy)]
pub struct Run {
    pub start: u64,
    pub value: u16,
}

/// Ordered by address and then length, so that a prefix comes before all that it covers.
pub struct Rib {
    routes: BTreeMap<u64, u16>,
    with_length: [usize; 33],
}

fn key(address: u64, len: u8) -> u64 {
    address << 8 | u64::from(len)
}

fn key_of(prefix: Ipv4Net) -> u64 {
    key(prefix.network().to_bits().into(), prefix.prefix_len())
}

/// The addresses of the prefix of length `len` around `address`.
pub fn span(address: u64, len: u8) -> Range<u64> {
    let size = 1 << (32 - len);
    let start = address & !(size - 1);
    start..start + size
}

impl Rib {
    pub fn new() -> Self {
        Self { routes: BTreeMap::new(), with_length: [0; 33] }
    }

    pub fn len(&self) -> usize {
        self.routes.len()
    }

    pub fn get(&self, prefix: Ipv4Net) -> Option<u16> {
        self.routes.get(&key_of(prefix)).copied()
    }

    /// Sets or removes a prefix, and returns what it had.
    pub fn set(&mut self, prefix: Ipv4Net, value: Option<u16>) -> Option<u16> {
        let old = match value {
            Some(value) => self.routes.insert(key_of(prefix), value),
            None => self.routes.remove(&key_of(prefix)),
        };
        let count = &mut self.with_length[usize::from(prefix.prefix_len())];
        *count = *count + usize::from(value.is_some()) - usize::from(old.is_some());
        old
    }

    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Net, u16)> {
        self.routes.iter().map(|(&key, &value)| {
            (Ipv4Net::new_assert(((key >> 8) as u32).into(), key as u8), value)
        })
    }

    /// The longest match of every address in `range`, the default route aside. Adjacent runs differ.
    pub fn flatten(&self, range: Range<u64>, runs: &mut Vec<Run>) {
        let earlier = (1..=32)
            .filter(|&len| {
                self.with_length[usize::from(len)] > 0 && span(range.start, len).start < range.start
            })
            .filter_map(|len| self.routes.get_key_value(&key(span(range.start, len).start, len)));
        let within = self.routes.range(key(range.start, 1)..key(range.end, 0));

        runs.clear();
        runs.push(Run { start: range.start, value: 0 });
        // The prefixes around the current address, outermost first: where each ends, and its value.
        let mut open = vec![(u64::MAX, 0)];
        for (&key, &value) in earlier.chain(within) {
            let span = span(key >> 8, key as u8);
            close(&mut open, span.start, runs);
            open.push((span.end, value));
            begin(runs, span.start.max(range.start), value);
        }
        close(&mut open, range.end - 1, runs);
    }
}

/// Ends the open prefixes that do not reach `address`.
fn close(open: &mut Vec<(u64, u16)>, address: u64, runs: &mut Vec<Run>) {
    while let [.., (_, outer), (end, _)] = open[..]
        && end <= address
    {
        open.pop();
        begin(runs, end, outer);
    }
}

fn begin(runs: &mut Vec<Run>, start: u64, value: u16) {
    runs.pop_if(|last| last.start == start);
    if runs.last().is_none_or(|last| last.value != value) {
        runs.push(Run { start, value });
    }
}
