//! The cases in which frames are forwarded.

use anyhow::{Context, Result};
use forward::Kernels;
use rand::prelude::*;

use crate::{
    Bench,
    baseline::Mode,
    generator::{Feed, Generator},
    measure::Spread,
    report::{MIB, Outcome},
    scenario::{CORE, Frame, LAN, Scenario},
    table::Tables,
    testbed::{BURSTS, Fate, Runner, Setup, Testbed, only},
};

/// Simple IMIX has these frame sizes, without the CRC, in the ratio 7 : 4 : 1. The shortest is 64
/// rather than 60, as in the other cases.
const IMIX: [usize; 12] = [64, 590, 64, 64, 590, 64, 1514, 64, 590, 64, 64, 590];

/// Shuffles an equal number of frames of each kind together.
fn mix(kinds: &[Vec<Frame>]) -> Feed {
    let most = kinds.iter().map(Vec::len).max().unwrap_or_default();
    let mut frames: Vec<_> =
        kinds.iter().flat_map(|kind| kind.iter().cycle().take(most).cloned()).collect();
    frames.shuffle(&mut StdRng::seed_from_u64(6));
    Feed::new(&frames)
}

pub fn traffic(case: &str, scenario: &Scenario) -> [Feed; 2] {
    match case.trim_end_matches("-x10") {
        "relay-reverse" => only(CORE, &scenario.relay_reverse()),
        "ingress" => only(LAN, &scenario.ingress()),
        "ingress-reverse" => only(CORE, &scenario.ingress_reverse()),
        "egress" => only(CORE, &scenario.egress()),
        "egress-reverse" => only(LAN, &scenario.egress_reverse()),
        "mixed" => [
            mix(&[
                scenario.relay(&[64]),
                scenario.relay_reverse(),
                scenario.egress(),
                scenario.ingress_reverse(),
            ]),
            mix(&[scenario.ingress(), scenario.egress_reverse()]),
        ],
        "tcp" => only(LAN, &scenario.ingress_tcp()),
        "both-ways" => [mix(&[scenario.relay(&[64]), scenario.relay_reverse()]), Feed::default()],
        "dual-stack" => {
            [mix(&[scenario.relay(&[64]), scenario.over_ipv6().relay(&[64])]), Feed::default()]
        }
        "flood" => only(LAN, &scenario.forged_by_hosts()),
        "flood-neighbor" => only(CORE, &scenario.forged_by_neighbor()),
        "relay-imix" => only(CORE, &scenario.relay(&IMIX)),
        "relay-1500" => only(CORE, &scenario.relay(&[1514])),
        _ => only(CORE, &scenario.relay(&[64])),
    }
}

pub fn runners<'a>(
    testbed: &'a mut Testbed,
    feeds: &'a [Feed; 2],
    tables: &'a Tables,
) -> Vec<Runner<'a>> {
    let runner = |(at, worker)| Runner {
        worker,
        generator: Generator::new(feeds, tables, at),
        scenario: &testbed.scenario,
        tables,
        fate: Fate::Sent,
    };
    testbed.engine.workers.iter_mut().enumerate().map(runner).collect()
}

impl Bench {
    pub fn baseline(&mut self, case: &'static str) -> Result<Outcome> {
        let mode = match case {
            "stamp-only" => Mode::StampOnly,
            "stock-swap" => Mode::StockSwap,
            _ => Mode::PlainIpv4,
        };
        let timing = self.timing;
        let [mut baseline, _] = self.baseline.loops(&self.tables);
        let mut slice = |mode| timing.rate(&mut || baseline.forward(mode, BURSTS));
        if case == "plain-ipv4" {
            let [rates] = timing.alternate(|| Ok([slice(mode)?]))?;
            return Ok(Outcome::new(case, &rates));
        }
        let [rates, plain] = timing.alternate(|| Ok([slice(mode)?, slice(Mode::PlainIpv4)?]))?;
        Ok(Outcome::new(case, &rates).ratio("plain-ipv4", Spread::of_ratios(&rates, &plain), None))
    }

    /// Compares one worker with both IPv4 baselines. Returns `None` if the processor lacks the SIMD
    /// instructions that the case names.
    pub fn forwarding(&mut self, case: &'static str) -> Result<Option<Outcome>> {
        let named = Kernels::NAMES.into_iter().find(|name| case.ends_with(name));
        let Some(simd) =
            Kernels::available().find(|simd| named.is_none_or(|name| name == simd.name()))
        else {
            return Ok(None);
        };
        let scale = if case.ends_with("-x10") { 10 } else { 1 };
        let usual_bytes =
            self.testbeds.get(self.eal, &self.tables, Setup::usual())?.engine.router.table_bytes();
        let testbed = self.testbeds.get(
            self.eal,
            &self.tables,
            Setup { simd, scale, is_dual_stack: case == "dual-stack", ..Setup::usual() },
        )?;
        let feeds = traffic(case, &testbed.scenario);
        let bytes = testbed.engine.router.table_bytes();
        let timing = self.timing;
        let [mut baseline, _] = self.baseline.loops(&self.tables);
        let mut runner = runners(testbed, &feeds, &self.tables).remove(0);
        let mut slice = |mode| timing.rate(&mut || baseline.forward(mode, BURSTS));
        let rates = timing.alternate(|| {
            Ok([
                timing.checked_rate(&mut runner)?,
                slice(Mode::PlainIpv4)?,
                slice(Mode::StockSwap)?,
            ])
        });
        let [ours, plain, swap] =
            rates.with_context(|| format!("with drops {:?}", testbed.drops()))?;

        let (over_plain, over_swap) = match case {
            "relay" | "relay-reverse" => (Some(1.0), None),
            "ingress" | "ingress-reverse" | "egress" | "egress-reverse" | "mixed" => {
                (None, Some(1.0))
            }
            _ => (None, None),
        };
        let outcome = Outcome::new(case, &ours);
        let gigabits = |len: f64| outcome.mpps * len * 8.0 / 1e3;
        let figures = match case {
            "relay-imix" => {
                vec![("gbit_per_s", gigabits(IMIX.iter().sum::<usize>() as f64 / 12.0))]
            }
            "relay-1500" => vec![("gbit_per_s", gigabits(1514.0))],
            _ if scale > 1 => vec![
                ("tables_mib", bytes as f64 / MIB),
                ("memory_times", bytes as f64 / usual_bytes as f64),
            ],
            _ => vec![],
        };
        let outcome =
            figures.into_iter().fold(outcome, |outcome, (name, value)| outcome.figure(name, value));
        let outcome = outcome.ratio("plain-ipv4", Spread::of_ratios(&ours, &plain), over_plain);
        Ok(Some(outcome.ratio("stock-swap", Spread::of_ratios(&ours, &swap), over_swap)))
    }

    pub fn plain_ipv6(&mut self, case: &'static str) -> Result<Outcome> {
        let timing = self.timing;
        let mut baseline = self.baseline.plain_ipv6(&self.tables, BURSTS)?;
        let [rates] = timing.alternate(|| Ok([timing.rate(&mut baseline)?]))?;
        Ok(Outcome::new(case, &rates))
    }

    /// Compares one worker with `plain-ipv6`.
    pub fn forwarding_ipv6(&mut self, case: &'static str) -> Result<Outcome> {
        let testbed =
            self.testbeds.get(self.eal, &self.tables, Setup { is_ipv6: true, ..Setup::usual() })?;
        let feeds = traffic(&case.replace('6', ""), &testbed.scenario);
        let timing = self.timing;
        let mut baseline = self.baseline.plain_ipv6(&self.tables, BURSTS)?;
        let mut runner = runners(testbed, &feeds, &self.tables).remove(0);
        let rates = timing
            .alternate(|| Ok([timing.checked_rate(&mut runner)?, timing.rate(&mut baseline)?]));
        let [ours, plain] = rates.with_context(|| format!("with drops {:?}", testbed.drops()))?;
        let target = matches!(case, "relay6" | "egress6").then_some(1.0);
        Ok(Outcome::new(case, &ours).ratio("plain-ipv6", Spread::of_ratios(&ours, &plain), target))
    }

    /// Compares two workers with one. Returns `None` if there is only one core.
    pub fn two_workers(&mut self, case: &'static str) -> Result<Option<Outcome>> {
        let Some(cores) = self.cores.first_chunk::<2>() else { return Ok(None) };
        let Self { timing, eal, .. } = *self;
        let testbed =
            self.testbeds.get(eal, &self.tables, Setup { workers: 2, ..Setup::usual() })?;
        let feeds = traffic("relay", &testbed.scenario);
        let mut runners = runners(testbed, &feeds, &self.tables);
        let mut loops = self
            .baseline
            .loops(&self.tables)
            .map(|mut each| move || each.forward(Mode::PlainIpv4, BURSTS));
        let [two, one, plain_two, plain_one] = timing.alternate(|| {
            Ok([
                timing.joint_rate(eal, cores, &mut runners)?,
                timing.joint_rate(eal, cores, &mut runners[..1])?,
                timing.joint_rate(eal, cores, &mut loops)?,
                timing.joint_rate(eal, cores, &mut loops[..1])?,
            ])
        })?;
        let plain_scaling = Spread::of_ratios(&plain_two, &plain_one).median;
        let target = (plain_scaling.min(1.8) * 100.0).round() / 100.0;
        let outcome = Outcome::new(case, &two).ratio(
            "one worker",
            Spread::of_ratios(&two, &one),
            Some(target),
        );
        Ok(Some(outcome.figure("plain_ipv4_scaling_times", plain_scaling)))
    }

    /// Measures how fast the worker loop fills the DRT, with a new router for each round.
    pub fn new_entries(&mut self, case: &'static str) -> Result<Outcome> {
        let rounds = (0..self.timing.rounds.div_ceil(7))
            .map(|_| Ok(Testbed::new(self.eal, &self.tables, Setup::usual())?.new_entries));
        Ok(Outcome::new(case, &rounds.collect::<Result<Vec<_>>>()?))
    }
}
