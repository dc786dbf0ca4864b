//! The addresses that an egress may hand out.

use std::ops::Range;

use ipnet::IpNet;

use crate::{Settings, family::Family, ids::Interval};

/// The parts of the interval that lie outside every subnet.
pub struct Aliases(Vec<Range<u32>>);

impl Aliases {
    pub fn new(family: Family, settings: &Settings) -> Self {
        Self(outside_subnets(family, settings))
    }

    pub fn count(&self) -> u32 {
        self.0.iter().map(|gap| gap.end - gap.start).sum()
    }

    pub fn nth(&self, mut number: u32) -> Option<u32> {
        for gap in &self.0 {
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
