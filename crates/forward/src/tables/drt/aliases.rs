//! The addresses that an egress may hand out.
//!
//! A router that has lost its tables cannot know which aliases servers still answer to. So of each 64
//! addresses the first 8 are spares, which it uses only after a loss, and each time the next of them.

use std::ops::Range;

use ipnet::IpNet;

use crate::{
    clock::Clock,
    family::Family,
    ids::Interval,
    journal::Loss,
    secret::{Purpose, Secret},
    settings::Settings,
    tables::records::Words,
};

const STRIDE: u32 = 64;
const SPARES: u32 = 8;
/// A smaller interval has none, and gives no alias for a while after a loss.
const SMALLEST_WITH_SPARES: usize = 256;

/// A shard tries about this many. That nearly always finds one while 1 in 512 is free.
const TRIES: usize = 4096;

pub struct Aliases {
    /// The parts of the interval that lie outside every subnet.
    gaps: Vec<Range<u32>>,
    interval: Interval,
    spares: u32,
    loss: Option<Loss>,
    shards: usize,
    secret: Secret,
}

impl Aliases {
    pub fn new(family: Family, settings: &Settings, secret: &Secret, loss: Option<Loss>) -> Self {
        let (gaps, interval) =
            (outside_subnets(family, settings), Interval::from(settings.interval));
        let spares = if interval.size() < SMALLEST_WITH_SPARES { 0 } else { SPARES };
        Self { gaps, interval, spares, loss, shards: settings.shards, secret: secret.clone() }
    }

    /// About how many there are, spares aside.
    pub fn count(&self) -> u32 {
        self.addresses() * (STRIDE - self.spares) / STRIDE
    }

    pub fn contains(&self, alias: u32) -> bool {
        self.gaps.iter().any(|gap| gap.contains(&alias))
    }

    /// Those to try for a flow, in order.
    pub fn candidates(&self, key: Words, clock: Clock) -> impl Iterator<Item = u32> {
        let loss = self.loss.filter(|loss| clock.now <= loss.until);
        let count = match loss {
            None => self.addresses() as usize,
            Some(_) if self.spares == 0 => 0,
            Some(_) => self.interval.size() / STRIDE as usize,
        };
        let numbers = self.secret.candidates(Purpose::Alias, key, count, TRIES * self.shards);
        numbers.filter_map(move |number| match loss {
            None => self.nth(number).filter(|alias| alias % STRIDE >= self.spares),
            Some(loss) => Some(self.interval.start + number * STRIDE + loss.count % SPARES)
                .filter(|&alias| self.contains(alias)),
        })
    }

    fn addresses(&self) -> u32 {
        self.gaps.iter().map(|gap| gap.end - gap.start).sum()
    }

    fn nth(&self, mut number: u32) -> Option<u32> {
        for gap in &self.gaps {
            match number.checked_sub(gap.len() as u32) {
                Some(rest) => number = rest,
                None => return Some(gap.start + number),
            }
        }
        None
    }
}

/// IPv6 clients are in subnets of their own, so there every address of the interval is an alias.
fn outside_subnets(family: Family, settings: &Settings) -> Vec<Range<u32>> {
    let interval = Interval::from(settings.interval);
    let subnets =
        settings.ports.iter().flat_map(|port| &port.addresses).filter_map(|net| match net {
            IpNet::V4(net) if family == Family::V4 => Some(Interval::from(*net)),
            _ => None,
        });
    let mut subnets: Vec<_> = subnets.filter(|subnet| interval.contains(subnet.start)).collect();
    subnets.sort_by_key(|subnet| subnet.start);
    let (mut gaps, mut from) = (Vec::new(), interval.start);
    for subnet in subnets {
        gaps.push(from..subnet.start);
        from = subnet.start + subnet.mask + 1;
    }
    gaps.push(from..interval.start + interval.mask + 1);
    gaps.retain(|gap| !gap.is_empty());
    gaps
}
