//! Alone in its program: a guard held by any other test would keep memory from being used again.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use ipnet::Ipv4Net;
use lpm::Ipv4Table;
use rand::prelude::*;

/// Each address may only ever have one of two values, so a read of recycled cells shows.
#[test]
fn readers_see_no_wrong_value_while_memory_is_used_again() {
    let net = |address: u32, len| Ipv4Net::new(address.into(), len).unwrap();
    let prefixes: Vec<_> =
        (0..512).map(|i| net(0x0a00_0000 + (i << 10), [24, 27, 32][i as usize % 3])).collect();
    let addresses: Vec<u32> = prefixes.iter().map(|prefix| prefix.network().into()).collect();
    let mut table = Ipv4Table::new();
    table.insert(net(0x0a00_0000, 8), 1).unwrap();
    let (reader, done) = (table.reader(), AtomicBool::new(false));
    let mut rng = StdRng::seed_from_u64(2);
    let mut churn = |table: &mut Ipv4Table| {
        for _ in 0..100_000 {
            let i = rng.random_range(0..512);
            table.apply([(prefixes[i], Some(i as u32 + 2).filter(|_| rng.random()))]).unwrap();
        }
    };

    // Half the updates change a node, of some 60 bytes with its children: 3 MB in all.
    let empty = table.lookup_bytes();
    churn(&mut table);
    assert!(table.lookup_bytes() - empty < 200_000, "{} bytes", table.lookup_bytes() - empty);

    std::thread::scope(|scope| {
        scope.spawn(|| {
            churn(&mut table);
            done.store(true, Relaxed);
        });
        let mut values = [0; 512];
        while !done.load(Relaxed) {
            reader.lookup_batch(&addresses, &mut values, &lpm::pin());
            for (own, value) in (2..).zip(values) {
                assert!(value == 1 || value == own, "{value} in place of {own}");
            }
        }
    });
}
