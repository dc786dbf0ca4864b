//! The two families of prefixes, and tables that are made up to look like the Internet's.

use std::{collections::HashSet, hash::Hash};

use forward::Reserved;
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use rand::prelude::*;

use crate::world::SERVERS6;

pub trait Prefix: Copy + Ord + Hash + Into<IpNet> {
    /// An address in host byte order.
    type Bits: Copy + Into<u128>;
    const BITS: u8 = 8 * size_of::<Self::Bits>() as u8;
    /// So many fill 16 MiB, and give each prefix of the Internet about five.
    const DESTINATIONS: usize = (16 << 20) / size_of::<Self::Bits>();

    /// The space that made-up prefixes are in.
    const SPACE: Self;
    /// How many prefixes of each length an Internet table has.
    const LENGTHS: &[(u8, usize)];
    /// How many prefixes of some lengths hold longer ones in that table.
    const BUSY: &[(u8, usize)];

    /// The prefix of length `len` around `address`.
    fn around(address: u128, len: u8) -> Self;
    fn start(self) -> Self::Bits;
    /// Whether the benchmark's router keeps these addresses for itself, or never routes them.
    fn is_taken(self) -> bool;

    fn length(self) -> u8 {
        self.into().prefix_len()
    }

    /// A random prefix of length `len` in this one.
    fn draw(self, len: u8, rng: &mut StdRng) -> Self {
        let hosts = u128::MAX.checked_shr((128 - Self::BITS + self.length()).into()).unwrap_or(0);
        Self::around(self.start().into() | rng.random::<u128>() & hosts, len)
    }
}

impl Prefix for Ipv4Net {
    type Bits = u32;
    const SPACE: Self = Self::new_assert(std::net::Ipv4Addr::UNSPECIFIED, 0);
    #[rustfmt::skip]
    const LENGTHS: &[(u8, usize)] = &[
        (8, 16), (9, 13), (10, 38), (11, 103), (12, 299), (13, 581), (14, 1203), (15, 2100),
        (16, 13_490), (17, 8235), (18, 13_798), (19, 24_870), (20, 42_611), (21, 50_750),
        (22, 108_623), (23, 96_510), (24, 537_698), (25, 20), (26, 3), (27, 11), (28, 18), (29, 17),
        (30, 3), (31, 3), (32, 886),
    ];
    const BUSY: &[(u8, usize)] = &[(16, 25_398), (19, 99_285)];

    fn around(address: u128, len: u8) -> Self {
        Self::new_assert((address as u32).into(), len).trunc()
    }

    fn start(self) -> u32 {
        self.addr().into()
    }

    fn is_taken(self) -> bool {
        let own = [
            Self::new_assert([100, 64, 0, 0].into(), 10),
            Self::new_assert([198, 18, 0, 0].into(), 15),
        ];
        own.iter().any(|own| own.contains(&self))
            || Reserved::is_martian(Self::from(self.addr()).into())
    }
}

impl Prefix for Ipv6Net {
    type Bits = u128;
    const SPACE: Self = Self::new_assert(std::net::Ipv6Addr::from_bits(0x2000 << 112), 3);
    #[rustfmt::skip]
    const LENGTHS: &[(u8, usize)] = &[
        (16, 1), (19, 1), (20, 16), (21, 3), (22, 7), (23, 8), (24, 30), (25, 8), (26, 15),
        (27, 20), (28, 193), (29, 4371), (30, 650), (31, 284), (32, 22_548), (33, 2926), (34, 2603),
        (35, 1043), (36, 5996), (37, 880), (38, 1617), (39, 1377), (40, 13_418), (41, 903),
        (42, 2301), (43, 1001), (44, 14_365), (45, 1553), (46, 3039), (47, 3153), (48, 75_488),
        (49, 11), (50, 3), (52, 1), (55, 1), (56, 24), (58, 20), (60, 2), (64, 184), (112, 2),
        (122, 1), (124, 4), (125, 9), (126, 19), (127, 42), (128, 6),
    ];
    const BUSY: &[(u8, usize)] =
        &[(16, 59), (24, 7224), (28, 18_708), (32, 10_906), (40, 19_078), (44, 25_903)];

    fn around(address: u128, len: u8) -> Self {
        Self::new_assert(address.into(), len).trunc()
    }

    fn start(self) -> u128 {
        self.addr().into()
    }

    fn is_taken(self) -> bool {
        !Self::SPACE.contains(&self) || Self::new_assert(SERVERS6, 48).contains(&self)
    }
}

/// `count` different prefixes of one length, each within one of `parents`.
fn scatter<P: Prefix>(parents: &[P], (len, count): (u8, usize), rng: &mut StdRng) -> Vec<P> {
    let (mut seen, mut prefixes) = (HashSet::new(), Vec::new());
    while prefixes.len() < count {
        let prefix = parents[rng.random_range(0..parents.len())].draw(len, rng);
        prefixes.extend((!prefix.is_taken() && seen.insert(prefix)).then_some(prefix));
    }
    prefixes
}

pub fn of_internet_shape<P: Prefix>() -> Vec<P> {
    let (rng, mut levels) = (&mut StdRng::seed_from_u64(1), vec![vec![P::SPACE]]);
    for (level, &busy) in P::BUSY.iter().enumerate() {
        levels.push(scatter(&levels[level], busy, rng));
    }
    let level = |len| P::BUSY.partition_point(|busy| busy.0 < len);
    P::LENGTHS.iter().flat_map(|&length| scatter(&levels[level(length.0)], length, rng)).collect()
}
