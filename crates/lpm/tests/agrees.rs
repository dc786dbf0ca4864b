//! The trie against a naive matcher.

use std::{collections::HashMap, io::Read, net::Ipv4Addr};

use ipnet::Ipv4Net;
use lpm::{Error, Ipv4Table};
use rand::prelude::*;

type Naive = HashMap<Ipv4Net, u32>;

fn net(address: u32, len: u8) -> Ipv4Net {
    Ipv4Net::new(address.into(), len).unwrap().trunc()
}

/// Checks both ends of each prefix, and the addresses just outside.
fn assert_agree(table: &Ipv4Table, naive: &Naive, prefixes: &[Ipv4Net]) {
    let ends = prefixes.iter().map(|p| (p.network().to_bits(), p.broadcast().to_bits()));
    let addresses: Vec<u32> =
        ends.flat_map(|(a, z)| [a.wrapping_sub(1), a, z, z.wrapping_add(1)]).collect();
    let mut values = vec![u32::MAX; addresses.len()];
    let (reader, guard) = (table.reader(), lpm::pin());
    reader.lookup_batch(&addresses, &mut values, &guard);
    for (address, value) in addresses.into_iter().zip(values) {
        let expected = (0..=32).rev().find_map(|len| naive.get(&net(address, len))).copied();
        assert_eq!(reader.lookup(address.into(), &guard), expected, "{}", Ipv4Addr::from(address));
        assert_eq!(value, expected.unwrap_or(0), "{} in a batch", Ipv4Addr::from(address));
    }
}

/// Prefixes of every length that crowd around a few addresses, the ends of the address space among them.
fn crowded(rng: &mut StdRng) -> Ipv4Net {
    let centre = [0, u32::MAX, 0x0a00_0000, 0xc633_6480].choose(rng).unwrap();
    net(centre ^ (rng.random::<u32>() >> rng.random_range(0..32)), rng.random_range(0..=32))
}

#[test]
fn agrees_under_random_adds_and_deletes() {
    for seed in 0..3 {
        let mut rng = StdRng::seed_from_u64(seed);
        let prefixes: Vec<_> = (0..400).map(|_| crowded(&mut rng)).collect();
        let (mut table, mut naive) = (Ipv4Table::new(), Naive::new());
        for round in 0..300 {
            let change = |_| {
                let value =
                    [1, 2, 3, lpm::MAX_VALUE].choose(&mut rng).copied().filter(|_| rng.random());
                (*prefixes.choose(&mut rng).unwrap(), value)
            };
            let changes: Vec<_> = (0..if round % 4 == 0 { 20 } else { 1 }).map(change).collect();
            let had: Vec<_> = (changes.iter())
                .map(|&(prefix, value)| {
                    if let Some(v) = value {
                        naive.insert(prefix, v)
                    } else {
                        naive.remove(&prefix)
                    }
                })
                .collect();
            assert_eq!(table.apply(changes).unwrap(), had);
            assert_agree(&table, &naive, &prefixes);
        }
        assert_eq!(table.iter().collect::<Naive>(), naive);
    }
}

#[test]
fn a_refused_batch_changes_nothing() {
    let mut table = Ipv4Table::new();
    let (a, b) = (net(0x0a00_0000, 8), net(0x0b00_0000, 8));
    table.insert(a, 1).unwrap();
    assert_eq!(
        table.apply([(a, None), (b, Some(2)), (b, Some(0x8000))]),
        Err(Error::Value(0x8000))
    );
    assert_eq!(table.len(), 1);
    assert_agree(&table, &Naive::from([(a, 1)]), &[a, b]);
}

/// Reads a real table from beside the repository, and is skipped without it.
#[test]
fn holds_the_internet_with_a_default_and_host_routes() {
    let Ok(file) = std::fs::File::open("../../../shared/data/internet-prefixes.txt.gz") else {
        return eprintln!("skipped: no internet-prefixes.txt.gz");
    };
    let mut text = String::new();
    flate2::read::GzDecoder::new(file).read_to_string(&mut text).unwrap();
    let mut rng = StdRng::seed_from_u64(1);
    let mut prefixes: Vec<Ipv4Net> = text.lines().filter_map(|line| line.parse().ok()).collect();
    assert_eq!(prefixes.len(), 901_899);
    prefixes.extend((0..10_000).map(|_| net(rng.random(), 32)).chain([net(0, 0)]));
    let mut naive: Naive =
        prefixes.iter().map(|&prefix| (prefix, rng.random_range(1..=1000))).collect();

    let mut table = Ipv4Table::new();
    table.apply(prefixes.iter().map(|prefix| (*prefix, Some(naive[prefix])))).unwrap();
    assert!(table.lookup_bytes() <= 12 << 20, "{} bytes", table.lookup_bytes());
    prefixes.shuffle(&mut rng);
    for prefix in &prefixes[..20_000] {
        assert_eq!(table.remove(*prefix).unwrap(), naive.remove(prefix));
    }
    assert_agree(&table, &naive, &prefixes[..100_000]);
}
