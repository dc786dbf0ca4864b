//! The device under test: the daemon's own engine on `net_null`, with its tables filled by traffic.

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use dpdk::Eal;
use forward::{Kernels, PortId, Reason};
use peard::{Engine, Worker};
use wire::{ethernet, ip::Outline};

use crate::{
    generator::{Feed, Generator, Sample},
    measure::Subject,
    reference::label_of,
    scenario::{CORE, Frame, LAN, Scenario},
    table::{NEXT_HOPS, Tables},
};

/// A forwarding loop handles this many bursts between two readings of the clock.
pub const BURSTS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub struct Setup {
    pub simd: Kernels,
    pub is_ipv6: bool,
    pub is_dual_stack: bool,
    pub workers: usize,
    /// The numbers of hosts, HIPs and DRT entries are multiplied by this.
    pub scale: u32,
}

pub struct Testbed {
    pub setup: Setup,
    pub engine: Engine,
    pub scenario: Scenario,
    /// The DRT was filled at this rate, in millions of entries a second.
    pub new_entries: f64,
}

/// Makes feeds in which only `port` receives frames.
pub fn only(port: PortId, frames: &[Frame]) -> [Feed; 2] {
    [CORE, LAN].map(|each| if each == port { Feed::new(frames) } else { Feed::default() })
}

impl Testbed {
    pub fn new(eal: Eal, tables: &Tables, setup: Setup) -> Result<Self> {
        let mut scenario = Scenario::new(setup.scale, setup.is_ipv6);
        scenario.is_dual_stack = setup.is_dual_stack;
        let mut config = scenario.config(tables, setup.workers)?;
        config.settings.kernels = setup.simd;
        let engine = Engine::new(eal, &mut config)?;
        scenario.populate(engine.router.hrt(0).next().context("the router has no HIP")?.hip);
        let mut testbed = Self { setup, engine, scenario, new_entries: 0.0 };

        // Every HIP is sent to every next hop once, so that the router accepts answers from any of
        // them.
        for hop in 0..NEXT_HOPS {
            let Some(destination) = tables.reached_by(hop, setup.is_ipv6) else {
                bail!("the table is too small: next hop {hop} of {NEXT_HOPS} gets no traffic");
            };
            testbed.offer(
                &only(CORE, &testbed.scenario.relay_to(destination, &[64])),
                tables,
                false,
            )?;
        }
        testbed.fill_drt(tables)?;
        if setup.workers == 1 {
            testbed.bind_clients(tables)?;
        }
        Ok(testbed)
    }

    /// Offers each frame once, and lets the workers finish what they hand to each other. With
    /// `keep`, it returns copies of the frames.
    fn offer(&mut self, feeds: &[Feed; 2], tables: &Tables, keep: bool) -> Result<Sample> {
        let no_frames = Default::default();
        let guard = &mut forward::pin();
        let mut generator = Generator::new(feeds, tables, 0);
        let mut for_handoffs = Generator::new(&no_frames, tables, 0);
        generator.sample = keep.then(Sample::default);
        while generator.received < feeds.iter().map(Feed::len).sum::<usize>() as u64 {
            self.engine.workers[0].poll(&mut generator, guard);
            while self.engine.workers.iter_mut().any(|worker| worker.poll(&mut for_handoffs, guard))
            {
            }
        }
        ensure!(
            generator.sent + for_handoffs.sent == generator.received,
            "frames were dropped: {:?}",
            self.drops()
        );
        Ok(generator.sample.unwrap_or_default())
    }

    fn fill_drt(&mut self, tables: &Tables) -> Result<()> {
        let feeds = only(CORE, &self.scenario.egress());
        let start = Instant::now();
        self.offer(&feeds, tables, false)?;
        self.new_entries = feeds[0].len() as f64 / start.elapsed().as_secs_f64() / 1e6;
        let scenario = &mut self.scenario;
        for entry in self.engine.router.drt(0) {
            let hip = scenario.offset(entry.hip);
            let origin = scenario.offset(entry.origin_id);
            scenario.aliases.insert((hip, origin, entry.destination), entry.alias);
            scenario.flow_of.insert((entry.alias, entry.destination), (hip, origin));
        }
        ensure!(
            [scenario.aliases.len(), scenario.flow_of.len()] == [feeds[0].len(); 2],
            "flows and aliases are not one to one"
        );
        Ok(())
    }

    /// Lets each client send once. Origin IDs are secret, so they are learnt from the frames that
    /// the router sends.
    fn bind_clients(&mut self, tables: &Tables) -> Result<()> {
        let Sample { received, sent } =
            self.offer(&only(LAN, &self.scenario.ingress()), tables, true)?;
        for (before, (_, after)) in received.iter().zip(sent) {
            let client = Outline::of(&before[ethernet::LEN..]).ok().context("a bad frame")?.source;
            let (label, ..) =
                label_of(&after[ethernet::LEN..]).context("a frame left without a label")?;
            let origin = self.scenario.unswap(label.origin_id.into(), after[5]);
            self.scenario.origins.insert(client, origin);
            ensure!(
                self.scenario.clients.insert(origin, client).is_none(),
                "two clients have one origin ID"
            );
        }
        Ok(())
    }

    pub fn drops(&self) -> Vec<(&'static str, u64)> {
        let counts =
            Reason::ALL.iter().map(|&reason| (reason.name(), self.engine.router.dropped(reason)));
        counts.filter(|&(_, count)| count != 0).collect()
    }
}

/// Runs one worker on one kind of traffic.
pub struct Runner<'a> {
    pub worker: &'a mut Worker,
    pub generator: Generator<'a>,
    pub scenario: &'a Scenario,
    pub tables: &'a Tables,
    pub fate: Fate,
}

/// What the router must do with every frame of a workload.
#[derive(Clone, Copy, PartialEq)]
pub enum Fate {
    Sent,
    Forged,
    /// The frames are valid, and only a block drops them.
    Blocked,
}

impl Subject for Runner<'_> {
    fn work(&mut self) -> Result<u64> {
        let before = self.generator.received;
        let guard = &mut forward::pin();
        for _ in 0..BURSTS {
            self.worker.poll(&mut self.generator, guard);
        }
        Ok(self.generator.received - before)
    }

    /// Checks the count of frames sent so far. Then it forwards a few more, and compares them byte
    /// for byte with the reference model.
    fn check(&mut self) -> Result<()> {
        let latency = self.generator.latency.take();
        self.generator.sample = Some(Sample::default());
        for _ in 0..8 {
            self.worker.poll(&mut self.generator, &mut forward::pin());
        }
        self.generator.latency = latency;
        let Sample { received, mut sent } = self.generator.sample.take().unwrap_or_default();
        let due = if self.fate == Fate::Sent { self.generator.received } else { 0 };
        ensure!(
            self.generator.sent == due,
            "{} frames were sent, and {due} should have been",
            self.generator.sent
        );
        if self.fate == Fate::Blocked {
            return Ok(());
        }
        let mut expected: Vec<_> =
            received.iter().filter_map(|frame| self.scenario.expect(frame, self.tables)).collect();
        expected.sort();
        sent.sort();
        let wrong = sent.iter().zip(&expected).find(|(sent, expected)| sent != expected);
        ensure!(sent == expected, "a sampled frame is wrong; sent and expected: {wrong:02x?}");
        Ok(())
    }
}

impl Setup {
    pub fn usual() -> Self {
        Self { simd: Kernels::best(), is_ipv6: false, is_dual_stack: false, workers: 1, scale: 1 }
    }
}

/// A testbed is slow to build, so the cases that need the same setup share one.
#[derive(Default)]
pub struct Testbeds(Vec<Testbed>);

impl Testbeds {
    pub fn get(&mut self, eal: Eal, tables: &Tables, setup: Setup) -> Result<&mut Testbed> {
        let at = self.0.iter().position(|testbed| testbed.setup == setup).unwrap_or(self.0.len());
        if at == self.0.len() {
            self.0.push(Testbed::new(eal, tables, setup)?);
        }
        Ok(&mut self.0[at])
    }
}
