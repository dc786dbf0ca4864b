//! The routing table that every program gets.

use std::path::Path;

use anyhow::Result;
use api::{Problem, route_list};
use ipnet::{IpNet, Ipv4Net};
use rand::prelude::*;

use crate::case::{Case, NEXT_HOPS};

const MOST_PREFIXES: usize = 2_000_000;
/// Addresses that begin with these bytes are never routed, or are used by the race itself.
const RESERVED: [u8; 6] = [0, 10, 100, 127, 169, 198];

pub struct Table {
    pub prefixes: Vec<Ipv4Net>,
}

impl Table {
    /// Makes up a table of Internet size and shape.
    pub fn generate() -> Self {
        Self::new(testdata::generate_table().into_iter().collect())
    }

    /// The prefixes of IPv6 are left out.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let ipv4 = route_list::prefixes(path)?.into_iter().filter_map(|prefix| match prefix {
            IpNet::V4(prefix) => Some(prefix),
            IpNet::V6(_) => None,
        });
        let table = Self::new(ipv4.collect());
        match table.prefixes.len() {
            1..=MOST_PREFIXES => Ok(table),
            count => {
                let problem =
                    format!("has {count} usable IPv4 prefixes; give 1 to {MOST_PREFIXES}");
                Err(Problem::new(path, None, problem))
            }
        }
    }

    fn new(mut prefixes: Vec<Ipv4Net>) -> Self {
        prefixes.retain(|prefix| {
            let first = prefix.addr().octets()[0];
            prefix.prefix_len() >= 8 && first < 224 && !RESERVED.contains(&first)
        });
        prefixes.sort_unstable();
        prefixes.dedup();
        Self { prefixes }
    }

    /// Returns each prefix with the numbers of its next hops.
    pub fn routes(&self, case: Case) -> impl Iterator<Item = (Ipv4Net, Vec<usize>)> {
        let mut rng = StdRng::seed_from_u64(1);
        self.prefixes.iter().map(move |&prefix| {
            let first = rng.random_range(0..NEXT_HOPS);
            (prefix, (first..first + case.paths).map(|hop| hop % NEXT_HOPS).collect())
        })
    }
}
