//! The routing table that every program gets.

use std::path::Path;

use anyhow::Result;
use api::{Problem, text};
use ipnet::{IpNet, Ipv4Net};
use rand::prelude::*;

use crate::case::{Case, NEXT_HOPS};

const LARGEST_FILE: u64 = 256 << 20;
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

    /// Reads a prefix from the first word of each line. Those of IPv6 are left out.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let mut prefixes = Vec::new();
        for (number, word) in text::first_words(&text::read(path, LARGEST_FILE)?) {
            match word.parse() {
                Ok(IpNet::V4(prefix)) => prefixes.push(prefix.trunc()),
                Ok(IpNet::V6(_)) => {}
                Err(_) => {
                    let problem = format!("{word:?} is not a prefix such as 192.0.2.0/24");
                    return Err(Problem::new(path, Some(number), problem));
                }
            }
        }
        let table = Self::new(prefixes);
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
