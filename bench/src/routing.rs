//! The cases about the routing table: lookups, loading, and changes under traffic.

use std::{
    hint::black_box,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use dpdk::BURST;
use forward::{Route, Router, Routes};
use hdrhistogram::Histogram;
use ipnet::Ipv4Net;
use rand::prelude::*;

use crate::{
    Bench,
    baseline::Fib,
    forwarding::traffic,
    measure::{self, Pace, Spread, Subject},
    report::Outcome,
    rig::{Driver, Shape},
    stamp::{Latency, Stamper},
    table::{NEXT_HOPS, Table},
    world::{self, World},
};

const UPDATES_PER_SECOND: f64 = 100_000.0;
const MIB: f64 = 1048576.0;

/// Looks up the table's destinations in turn, a burst at a time.
fn lookups<'a>(table: &'a Table, mut look_up: impl FnMut(&[u32; BURST]) + 'a) -> impl Subject + 'a {
    let mut bursts = table.destinations.as_chunks().0.chunks(64).cycle();
    move || {
        let bursts = bursts.next().unwrap_or_default();
        bursts.iter().for_each(&mut look_up);
        Ok((bursts.len() * BURST) as u64)
    }
}

/// Leaves `fib` on the faster of its paths, for every later case.
pub fn select_fastest(fib: &mut Fib, table: &Table) -> Result<()> {
    let mut hops = [0; BURST];
    let mut slice = |avx512| match fib.select(avx512) {
        true => Pace::QUICK.rate(&mut lookups(table, |burst| fib.look_up(burst, &mut hops))),
        false => Ok(0.0),
    };
    let [vector, scalar] = Pace::QUICK.alternate(|| Ok([slice(true)?, slice(false)?]))?;
    fib.select(Spread::of_ratios(&vector, &scalar).median > 1.0);
    Ok(())
}

/// Withdraws random prefixes one by one and announces them again, until `stop`. Returns the updates a second.
fn churn(routes: &mut Routes, table: &Table, rng: &mut StdRng, stop: &AtomicBool) -> Result<f64> {
    let known: Vec<Route> = (0..NEXT_HOPS).map(world::route).collect();
    let (start, mut updates) = (Instant::now(), 0.0);
    while !stop.load(Relaxed) {
        let chosen = [(); 50].map(|()| table.routes[rng.random_range(0..table.routes.len())]);
        for is_back in [false, true] {
            for (prefix, hop) in chosen {
                routes.apply([(prefix.into(), is_back.then_some(&known[usize::from(hop)]))])?;
            }
        }
        updates += 2.0 * chosen.len() as f64;
        thread::sleep(
            Duration::from_secs_f64(updates / UPDATES_PER_SECOND).saturating_sub(start.elapsed()),
        );
    }
    Ok(updates / start.elapsed().as_secs_f64())
}

impl Bench {
    pub fn lookup(&mut self, case: &'static str) -> Result<Outcome> {
        let (table, fib, mut trie) = (&self.table, &self.baseline.fib, lpm::Ipv4Table::new());
        trie.apply(table.routes.iter().map(|&(prefix, hop)| (prefix, Some(u32::from(hop) + 1))))?;
        let (reader, guard) = (trie.reader(), &lpm::pin());
        let (mut values, mut hops) = ([0; BURST], [0; BURST]);
        for burst in table.destinations.as_chunks().0 {
            reader.lookup_batch(burst, &mut values, guard);
            fib.look_up(burst, &mut hops);
            ensure!(values.map(u64::from) == hops, "the trie and rte_fib disagree");
        }
        let mut ours =
            lookups(table, |burst| reader.lookup_batch(burst, black_box(&mut values), guard));
        let mut theirs = lookups(table, |burst| fib.look_up(burst, &mut hops));
        let [ours, theirs] = self
            .pace
            .alternate(|| Ok([self.pace.rate(&mut ours)?, self.pace.rate(&mut theirs)?]))?;
        let outcome = Outcome::new(case, &ours).ratio(
            "rte_fib",
            Spread::of_ratios(&ours, &theirs),
            Some(1.2),
        );
        Ok(outcome
            .figure("trie_mib", trie.lookup_bytes() as f64 / MIB)
            .figure("with_rib_mib", trie.bytes() as f64 / MIB))
    }

    pub fn load(&mut self, case: &'static str) -> Result<Outcome> {
        let config = World::new(1).config(&self.table, 1)?;
        let pace = Pace { rounds: self.pace.rounds.div_ceil(7), ..self.pace };
        let per_second =
            |start: Instant| config.routes.len() as f64 / start.elapsed().as_secs_f64() / 1e6;
        let mut flap = Duration::ZERO;
        let [ours, theirs] = pace.alternate(|| {
            let ((_router, mut routes, _), start) = (Router::new(&config.settings), Instant::now());
            routes.apply(config.routes.iter().map(|(prefix, route)| (*prefix, Some(route))))?;
            let (ours, default) = (per_second(start), world::route(0));
            for _ in 0..100 {
                let start = Instant::now();
                [Some(&default), None]
                    .into_iter()
                    .try_for_each(|route| routes.apply([(Ipv4Net::default().into(), route)]))?;
                flap = flap.max(start.elapsed());
            }
            let start = Instant::now();
            Fib::load(self.eal, &self.table).map(|_fib| [ours, per_second(start)])
        })?;
        let outcome = Outcome::new(case, &ours).ratio(
            "rte_fib",
            Spread::of_ratios(&ours, &theirs),
            Some(1.0),
        );
        let seconds = config.routes.len() as f64 / outcome.mpps / 1e6;
        Ok(outcome
            .figure("load_s", seconds)
            .figure("slowest_default_flap_ms", flap.as_secs_f64() * 1e3))
    }

    /// `relay` with and without 100,000 updates a second from another core. `None` if there is none.
    pub fn churn(&mut self, case: &'static str) -> Result<Option<Outcome>> {
        let (pace, eal, table, Some(&other_core)) =
            (self.pace, self.eal, &self.table, self.cores.get(1))
        else {
            return Ok(None);
        };
        let rig = self.rigs.get(eal, table, Shape::usual())?;
        let (routes, feeds) = (&mut rig.engine.routes, traffic("relay", &rig.world));
        // What is withdrawn must still be forwarded.
        routes.apply([(Ipv4Net::default().into(), Some(&world::route(0)))])?;
        let (worker, stamper) = (&mut rig.engine.workers[0], Stamper::new(&feeds, table, 0));
        let mut driver = Driver { worker, stamper, world: &rig.world, table, is_forged: false };
        let latency = || {
            anyhow::Ok((case == "latency").then_some(Latency {
                eal,
                cycles: Histogram::new_with_max(1 << 40, 3)?,
                stamped_at: 0,
            }))
        };
        let (mut calm_latency, mut churn_latency, mut rng) =
            (latency()?, latency()?, StdRng::seed_from_u64(7));

        let [churned, updates, calm] = pace.alternate(|| {
            let stop = AtomicBool::new(false);
            driver.stamper.latency = churn_latency.take();
            let (churned, updates) = thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    measure::settle(eal, other_core)
                        .and_then(|_| churn(routes, table, &mut rng, &stop))
                });
                let rate = pace.rate(&mut driver);
                stop.store(true, Relaxed);
                (rate, writer.join().expect("the writer panicked"))
            });
            churn_latency = std::mem::replace(&mut driver.stamper.latency, calm_latency.take());
            let calm = pace.checked_rate(&mut driver)?;
            calm_latency = driver.stamper.latency.take();
            Ok([churned?, updates?, calm])
        })?;

        let (Some(calm_latency), Some(churn_latency)) = (calm_latency, churn_latency) else {
            let outcome = Outcome::new(case, &churned).ratio(
                "relay",
                Spread::of_ratios(&churned, &calm),
                Some(0.9),
            );
            return Ok(Some(outcome.figure("updates_per_s", Spread::of(&updates).median)));
        };
        let mut outcome = Outcome::new(case, &calm);
        for (latency, names) in [
            (calm_latency, ["p50_us", "p99_us", "p999_us"]),
            (churn_latency, ["churn_p50_us", "churn_p99_us", "churn_p999_us"]),
        ] {
            for (name, quantile) in names.into_iter().zip([0.5, 0.99, 0.999]) {
                outcome = outcome.figure(
                    name,
                    latency.cycles.value_at_quantile(quantile) as f64 * 1e6
                        / eal.cycles_per_second() as f64,
                );
            }
        }
        Ok(Some(outcome))
    }
}
