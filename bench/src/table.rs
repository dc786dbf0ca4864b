//! The routing table, and the destinations that are drawn from it.

use std::{
    collections::{HashMap, HashSet},
    net::Ipv4Addr,
    path::Path,
};

use api::{Problem, text};
use forward::{Reserved, settings::MAX_ROUTES};
use ipnet::{IpNet, Ipv4Net};
use rand::prelude::*;

pub const NEXT_HOPS: u8 = 16;
pub const DESTINATIONS: usize = 1 << 22;
const LARGEST_FILE: u64 = 256 << 20;

/// How many prefixes of each length from /8 an Internet table of 901,899 has.
const LENGTHS: [usize; 25] = [
    16, 13, 38, 103, 299, 581, 1203, 2100, 13_490, 8235, 13_798, 24_870, 42_611, 50_750, 108_623,
    96_510, 537_698, 20, 3, 11, 18, 17, 3, 3, 886,
];
/// How many of its /16s and /19s hold longer prefixes.
const BUSY_16S: usize = 25_398;
const BUSY_19S: usize = 99_285;

pub struct Table {
    /// Each prefix, in order, with its next hop.
    pub routes: Vec<(Ipv4Net, u8)>,
    pub destinations: Vec<u32>,
    hops: HashMap<Ipv4Net, u8>,
}

/// Whether the benchmark's router keeps these addresses for itself, or never routes them.
fn is_taken(prefix: Ipv4Net) -> bool {
    let own = [
        Ipv4Net::new_assert([100, 64, 0, 0].into(), 10),
        Ipv4Net::new_assert([198, 18, 0, 0].into(), 15),
    ];
    own.iter().any(|own| own.contains(&prefix))
        || Reserved::is_martian(Ipv4Net::from(prefix.addr()).into())
}

fn within(prefix: Ipv4Net, len: u8, rng: &mut StdRng) -> Ipv4Net {
    let address = prefix.addr().to_bits() | rng.random::<u32>() & prefix.hostmask().to_bits();
    Ipv4Net::new_assert(address.into(), len).trunc()
}

/// `count` different prefixes of one length, each within one of `parents`.
fn scatter(parents: &[Ipv4Net], len: u8, count: usize, rng: &mut StdRng) -> Vec<Ipv4Net> {
    let (mut seen, mut prefixes) = (HashSet::new(), Vec::new());
    while prefixes.len() < count {
        let prefix = within(parents[rng.random_range(0..parents.len())], len, rng);
        prefixes.extend((!is_taken(prefix) && seen.insert(prefix)).then_some(prefix));
    }
    prefixes
}

impl Table {
    pub fn of_internet_shape() -> Self {
        let (rng, all) = (&mut StdRng::seed_from_u64(1), [Ipv4Net::default()]);
        let sixteens = scatter(&all, 16, BUSY_16S, rng);
        let nineteens = scatter(&sixteens, 19, BUSY_19S, rng);
        let of_length = |(len, count)| match len {
            ..=16 => scatter(&all, len, count, rng),
            17..=19 => scatter(&sixteens, len, count, rng),
            _ => scatter(&nineteens, len, count, rng),
        };
        Self::new((8..).zip(LENGTHS).flat_map(of_length).collect())
    }

    /// The first word of each line. IPv6 prefixes, and those that the router would refuse, are left out.
    pub fn read(path: &Path) -> Result<Self, Problem> {
        let mut prefixes = Vec::new();
        for (number, line) in (1..).zip(text::read(path, LARGEST_FILE)?.lines()) {
            let Some(word) = line.split('#').next().and_then(|line| line.split_whitespace().next())
            else {
                continue;
            };
            match word.parse() {
                Ok(IpNet::V4(prefix)) if !is_taken(prefix.trunc()) => prefixes.push(prefix.trunc()),
                Ok(_) => {}
                Err(_) => {
                    return Err(Problem::new(
                        path,
                        Some(number),
                        format!("{word:?} is not a prefix such as 192.0.2.0/24"),
                    ));
                }
            }
        }
        match prefixes.len() {
            1..MAX_ROUTES => Ok(Self::new(prefixes)),
            count => Err(Problem::new(
                path,
                None,
                format!("has {count} usable IPv4 prefixes; give 1 to {}", MAX_ROUTES - 1),
            )),
        }
    }

    fn new(mut prefixes: Vec<Ipv4Net>) -> Self {
        let rng = &mut StdRng::seed_from_u64(2);
        prefixes.sort_unstable();
        prefixes.dedup();
        let routes: Vec<_> =
            prefixes.iter().map(|&prefix| (prefix, rng.random_range(0..NEXT_HOPS))).collect();
        let drawn = std::iter::repeat_with(|| {
            within(prefixes[rng.random_range(0..prefixes.len())], 32, rng)
        });
        let destinations = drawn
            .filter(|&host| !is_taken(host))
            .map(|host| host.addr().into())
            .take(DESTINATIONS)
            .collect();
        Self { hops: routes.iter().copied().collect(), routes, destinations }
    }

    /// By trying every length, so that it owes nothing to either trie.
    pub fn next_hop(&self, address: Ipv4Addr) -> Option<u8> {
        (0..=32)
            .rev()
            .find_map(|len| self.hops.get(&Ipv4Net::new_assert(address, len).trunc()))
            .copied()
    }
}
