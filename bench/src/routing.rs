//! The cases about the routing table: loading, and changes under traffic.

use std::{
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    thread,
    time::{Duration, Instant},
};

use anyhow::Result;
use forward::{Route, Router, Routes};
use hdrhistogram::Histogram;
use ipnet::Ipv4Net;
use rand::prelude::*;

use crate::{
    Bench,
    forwarding::traffic,
    generator::{Generator, Latency},
    measure::{self, Spread, Timing},
    report::Outcome,
    scenario::{self, Scenario},
    stock::Fib,
    table::{NEXT_HOPS, Tables},
    testbed::{Fate, Runner, Setup, Testbed},
};

const UPDATES_PER_SECOND: f64 = 100_000.0;

/// Withdraws random prefixes one by one and announces them again, until `stop` is set. Returns the
/// updates a second.
fn churn(routes: &mut Routes, tables: &Tables, rng: &mut StdRng, stop: &AtomicBool) -> Result<f64> {
    let known: Vec<Route> = (0..NEXT_HOPS).map(scenario::route).collect();
    let start = Instant::now();
    let mut updates = 0.0;
    while !stop.load(Relaxed) {
        let chosen =
            [(); 50].map(|()| tables.ipv4.routes[rng.random_range(0..tables.ipv4.routes.len())]);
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
    pub fn load(&mut self, case: &'static str) -> Result<Outcome> {
        self.baseline.free_fib6();
        let config = Scenario::new(1, false).config(&self.tables, 1)?;
        let timing = Timing { rounds: self.timing.rounds.div_ceil(7), ..self.timing };
        let per_second =
            |start: Instant| config.routes.len() as f64 / start.elapsed().as_secs_f64() / 1e6;
        let list = Fib::list(&self.tables.ipv4);
        let mut flap = Duration::ZERO;
        let [ours, theirs] = timing.alternate(|| {
            // Allocating the table is timed on both sides. Ours includes the router's other tables.
            let start = Instant::now();
            let (_router, mut routes, _) = Router::new(&config.settings);
            routes.apply(config.routes.iter().map(|(prefix, route)| (*prefix, Some(route))))?;
            let ours = per_second(start);
            let default = scenario::route(0);
            for _ in 0..100 {
                let start = Instant::now();
                [Some(&default), None]
                    .into_iter()
                    .try_for_each(|route| routes.apply([(Ipv4Net::default().into(), route)]))?;
                flap = flap.max(start.elapsed());
            }
            let start = Instant::now();
            Fib::load(self.eal, &list).map(|_fib| [ours, per_second(start)])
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

    /// Runs `relay` with and without 100,000 route updates a second from another core. Returns
    /// `None` if there is no other core.
    pub fn churn(&mut self, case: &'static str) -> Result<Option<Outcome>> {
        let Some(&other_core) = self.cores.get(1) else { return Ok(None) };
        let Self { timing, eal, ref tables, .. } = *self;
        // This case changes the routes, so it cannot share its testbed.
        let mut testbed = Testbed::new(eal, tables, Setup::usual())?;
        let routes = &mut testbed.engine.routes;
        let feeds = traffic("relay", &testbed.scenario);
        // A default route carries the traffic of prefixes while they are withdrawn.
        routes.apply([(Ipv4Net::default().into(), Some(&scenario::route(0)))])?;
        let worker = &mut testbed.engine.workers[0];
        let generator = Generator::new(&feeds, tables, 0);
        let mut runner =
            Runner { worker, generator, scenario: &testbed.scenario, tables, fate: Fate::Sent };
        let latency = || {
            anyhow::Ok((case == "latency").then_some(Latency {
                eal,
                cycles: Histogram::new_with_max(1 << 40, 3)?,
                generated_at: Default::default(),
            }))
        };
        let mut steady_latency = latency()?;
        let mut churn_latency = latency()?;
        let mut rng = StdRng::seed_from_u64(7);

        let [churned, updates, steady] = timing.alternate(|| {
            let stop = AtomicBool::new(false);
            runner.generator.latency = churn_latency.take();
            let (churned, updates) = thread::scope(|scope| {
                let writer = scope.spawn(|| {
                    measure::pin_to_core(eal, other_core)
                        .and_then(|_| churn(routes, tables, &mut rng, &stop))
                });
                let rate = timing.rate(&mut runner);
                stop.store(true, Relaxed);
                (rate, writer.join().expect("the writer panicked"))
            });
            churn_latency = std::mem::replace(&mut runner.generator.latency, steady_latency.take());
            let steady = timing.checked_rate(&mut runner)?;
            steady_latency = runner.generator.latency.take();
            Ok([churned?, updates?, steady])
        })?;

        let (Some(steady_latency), Some(churn_latency)) = (steady_latency, churn_latency) else {
            let outcome = Outcome::new(case, &churned).ratio(
                "relay",
                Spread::of_ratios(&churned, &steady),
                Some(0.9),
            );
            return Ok(Some(outcome.figure("updates_per_s", Spread::of(&updates).median)));
        };
        let mut outcome = Outcome::new(case, &steady);
        for (latency, names) in [
            (steady_latency, ["p50_us", "p99_us", "p999_us"]),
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
