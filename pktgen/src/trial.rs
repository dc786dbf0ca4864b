//! One bounded run of traffic, and its outcome.

use std::{
    sync::{
        Barrier, OnceLock,
        atomic::{AtomicBool, AtomicU64, Ordering::*},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, anyhow};
use crossbeam::utils::CachePadded;
use hdrhistogram::Histogram;
use serde::Serialize;

use crate::{
    ledger::{self, Counts, Ledger},
    ports::Ports,
    progress::Progress,
    scene::Scene,
    stamp::TrialId,
    traffic::Traffic,
    worker::{Gauge, Schedule, Worker},
};

const TICK: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub struct Load {
    /// Frames a second; `None` is as many as the port takes.
    pub rate: Option<f64>,
    pub count: Option<u64>,
    pub seconds: f64,
    /// How long to wait for missing frames afterwards.
    pub drain: f64,
}

#[derive(Clone, Debug, Default, Serialize)]
pub struct Outcome {
    pub asked_pps: Option<f64>,
    /// With the frames to be refused.
    pub offered_pps: f64,
    pub received_pps: f64,
    pub seconds: f64,
    /// Whether at least 99% of the frames that were due left.
    pub kept_rate: bool,
    #[serde(flatten)]
    pub counts: Counts,
    pub lost: u64,
    pub latency_us: Option<Latency>,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Latency {
    pub min: f64,
    pub p50: f64,
    pub p99: f64,
    pub p999: f64,
    pub max: f64,
}

impl Latency {
    fn of(nanoseconds: &Histogram<u64>) -> Option<Self> {
        let [min, p50, p99, p999, max] =
            [0.0, 0.5, 0.99, 0.999, 1.0].map(|q| nanoseconds.value_at_quantile(q) as f64 / 1e3);
        (!nanoseconds.is_empty()).then_some(Self { min, p50, p99, p999, max })
    }
}

impl Outcome {
    pub fn loss_percent(&self) -> f64 {
        100.0 * self.lost as f64 / self.counts.sent.max(1) as f64
    }

    pub fn passes(&self, loss_percent: f64) -> bool {
        let sent_any = self.counts.sent + self.counts.refused != 0;
        sent_any && self.counts.faults() == 0 && self.loss_percent() <= loss_percent
    }
}

pub struct Tester<'a> {
    ports: Ports,
    scene: &'a Scene,
    interrupted: &'a AtomicBool,
    trial: TrialId,
}

impl<'a> Tester<'a> {
    pub fn new(ports: Ports, scene: &'a Scene, interrupted: &'a AtomicBool) -> Self {
        Self { ports, scene, interrupted, trial: TrialId::default() }
    }

    pub fn is_interrupted(&self) -> bool {
        self.interrupted.load(Relaxed)
    }

    /// Runs a trial, showing its progress under `name`.
    pub fn run(&mut self, name: &str, traffic: &Traffic, load: Load) -> Result<Outcome> {
        self.trial = self.trial.next();
        let due = load.rate.map_or(u64::MAX, |rate| (rate * load.seconds).ceil() as u64);
        let schedule = Schedule {
            period: load.rate.map(|rate| 1e9 / rate),
            frames: due.min(load.count.unwrap_or(u64::MAX)),
            end: (load.seconds * 1e9) as u64,
        };
        let missed_before = self.ports.missed();
        let progress = Progress::new(name);
        let (ledgers, elapsed) = self.drive(traffic, schedule, load.drain, &progress)?;

        let (mut counts, mut latency) = (Counts::default(), ledger::histogram());
        for ledger in &ledgers {
            counts.add(&ledger.counts);
            latency += &ledger.latency;
        }
        counts.missed += self.ports.missed().saturating_sub(missed_before);
        let offered = (counts.sent + counts.refused) as f64;
        // The last frame's turn lasts a whole period.
        let seconds = elapsed.max(load.rate.map_or(0.0, |rate| offered / rate));
        let outcome = Outcome {
            asked_pps: load.rate,
            offered_pps: offered / seconds,
            received_pps: counts.received as f64 / seconds,
            seconds,
            kept_rate: load.rate.is_none_or(|rate| offered / seconds >= 0.99 * rate),
            lost: counts.sent.saturating_sub(counts.received),
            latency_us: Latency::of(&latency),
            counts,
        };
        progress.finish(&outcome);
        Ok(outcome)
    }

    /// The workers' ledgers, and the seconds for which they sent.
    fn drive(
        &mut self,
        traffic: &Traffic,
        schedule: Schedule,
        drain: f64,
        progress: &Progress,
    ) -> Result<(Vec<Ledger>, f64)> {
        let Self { scene, trial, interrupted, ports: Ports { eal, pool, .. }, .. } = *self;
        let seats = &mut self.ports.seats;
        let workers = seats.len();
        let gauges: Vec<CachePadded<Gauge>> = (0..workers).map(|_| Default::default()).collect();
        let (ready, start, stop) =
            (&Barrier::new(workers), &OnceLock::new(), &AtomicBool::new(false));
        thread::scope(|scope| {
            let mut threads = vec![];
            for (index, (seat, gauge)) in seats.iter_mut().zip(&gauges).enumerate() {
                threads.push(scope.spawn(move || {
                    core_affinity::set_for_current(seat.core);
                    // Without it the worker only lacks a cache in the pool.
                    let _lcore = eal.register_thread();
                    // Two workers may send one flow, in no order between them.
                    let ledger = Ledger::new(scene.flows() as usize * workers);
                    let (next, stride) = (index as u64, workers as u64);
                    let worker =
                        Worker { scene, traffic, trial, schedule, pool, next, stride, ledger };
                    ready.wait();
                    worker.run(&mut seat.ends, *start.get_or_init(Instant::now), gauge, stop)
                }));
            }
            let give_up = || interrupted.load(Relaxed) || threads.iter().any(|t| t.is_finished());
            let seconds = watch(&gauges, *start.wait(), drain, progress, give_up);
            stop.store(true, Relaxed);
            let ledgers =
                threads.into_iter().map(|t| t.join().map_err(|_| anyhow!("a worker failed")));
            Ok((ledgers.collect::<Result<_>>()?, seconds))
        })
    }
}

/// Waits until all is sent, and has arrived or is overdue. Returns the seconds spent sending.
fn watch(
    gauges: &[CachePadded<Gauge>],
    start: Instant,
    drain: f64,
    progress: &Progress,
    give_up: impl Fn() -> bool,
) -> f64 {
    let total =
        |read: fn(&Gauge) -> &AtomicU64| gauges.iter().map(|g| read(g).load(Relaxed)).sum::<u64>();
    loop {
        let finished =
            gauges.iter().try_fold(0, |latest, gauge| match gauge.finished.load(Acquire) {
                0 => None,
                time => Some(time.max(latest)),
            });
        let finished = finished.map(|nanoseconds| nanoseconds as f64 / 1e9);
        let (sent, received) = (total(|gauge| &gauge.sent), total(|gauge| &gauge.received));
        let now = start.elapsed().as_secs_f64();
        progress.show(now, sent, received);
        // After the count, so that a copy or a leak just behind the last frame is still seen.
        thread::sleep(TICK);
        let complete = sent != 0 && received >= sent;
        if give_up() || finished.is_some_and(|finished| complete || now >= finished + drain) {
            return finished.unwrap_or_else(|| start.elapsed().as_secs_f64());
        }
    }
}
