//! One test, alone in its program: a guard held by any other would keep memory from being used again.

#[macro_use]
mod family;

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use rand::prelude::*;

#[test]
fn readers_see_no_wrong_value_while_memory_is_used_again() {
    ipv4::churn(10, [24, 27, 32]);
    ipv6::churn(86, [44, 48, 128]);
}

for_both_families! {
    /// Each address may only ever have one of two values, so a read of recycled cells shows.
    pub fn churn(spacing: u32, lengths: [u32; 3]) {
        let base = 10 << (Bits::BITS - 8);
        let prefixes: Vec<_> =
            (0..512).map(|i| net(base + (i << spacing), lengths[i as usize % 3])).collect();
        let addresses: Vec<Bits> = prefixes.iter().map(|prefix| prefix.network().into()).collect();
        let mut table = Table::new();
        table.insert(net(base, 8), 1).unwrap();
        let (reader, done) = (table.reader(), AtomicBool::new(false));
        let mut rng = StdRng::seed_from_u64(2);
        let mut churn = |table: &mut Table| {
            for _ in 0..100_000 {
                let i = rng.random_range(0..512);
                table.apply([(prefixes[i], Some(i as u32 + 2).filter(|_| rng.random()))]).unwrap();
            }
        };

        churn(&mut table);
        // Half the updates change a node, of 60 bytes or more with its children: at least 3 MB in all.
        let settled = table.lookup_bytes();
        churn(&mut table);
        assert!(table.lookup_bytes() - settled < 200_000, "{} bytes", table.lookup_bytes() - settled);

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
}
