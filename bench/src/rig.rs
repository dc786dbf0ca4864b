//! The daemon's own engine on `net_null`, with its tables filled by traffic.

use std::{net::Ipv4Addr, time::Instant};

use anyhow::{Context, Result, bail, ensure};
use dpdk::{BURST, Eal};
use forward::{Kernels, PortId, Reason};
use peard::{Engine, Worker};
use wire::{ethernet, ipv4, label::Label};

use crate::{
    measure::Subject,
    stamp::{Feed, Sample, Stamper},
    table::{NEXT_HOPS, Table},
    world::{CORE, Frame, LAN, World},
};

/// Turns of the loop between looks at the clock.
pub const BURSTS: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub struct Shape {
    pub kernels: Kernels,
    pub workers: usize,
    /// Multiplies the hosts, HIPs and DRT entries.
    pub scale: u32,
}

pub struct Rig {
    pub shape: Shape,
    pub engine: Engine,
    pub world: World,
    /// Millions a second, as the DRT filled.
    pub new_entries: f64,
}

/// Frames for one port alone.
pub fn only(port: PortId, frames: &[Frame]) -> [Feed; 2] {
    [CORE, LAN].map(|each| if each == port { Feed::new(frames) } else { Feed::default() })
}

impl Rig {
    pub fn new(eal: Eal, table: &Table, shape: Shape) -> Result<Self> {
        let mut world = World::new(shape.scale);
        let mut config = world.config(table, shape.workers)?;
        config.settings.kernels = shape.kernels;
        let engine = Engine::new(eal, &mut config)?;
        world.populate(engine.router.hrt(0).next().context("the router has no HIP")?.hip);
        let mut rig = Self { shape, engine, world, new_entries: 0.0 };

        // Every HIP goes to every next hop, so that any may answer.
        let relay = rig.world.relay(&[64]);
        for hop in 0..NEXT_HOPS {
            let Some(&destination) =
                table.destinations.iter().find(|&&to| table.next_hop(to.into()) == Some(hop))
            else {
                bail!("the table is too small: next hop {hop} of {NEXT_HOPS} gets no traffic");
            };
            let addressed = |frame: &Frame| {
                let mut frame = [&frame[..30], &destination.to_be_bytes(), &frame[34..]].concat();
                ipv4::seal(&mut frame[ethernet::LEN..]);
                frame
            };
            rig.offer(&only(CORE, &relay.iter().map(addressed).collect::<Vec<_>>()), table, false)?;
        }
        rig.fill_drt(table)?;
        if shape.workers == 1 {
            rig.bind_clients(table)?;
        }
        Ok(rig)
    }

    /// Runs each frame once, and lets the workers finish what they hand each other.
    fn offer(&mut self, feeds: &[Feed; 2], table: &Table, keep: bool) -> Result<Sample> {
        let (idle, guard) = (Default::default(), &mut forward::pin());
        let (mut stamper, mut helping) =
            (Stamper::new(feeds, table, 0), Stamper::new(&idle, table, 0));
        stamper.sample = keep.then(Sample::default);
        for _ in 0..feeds.iter().map(Feed::len).sum::<usize>() / BURST {
            self.engine.workers[0].poll(&mut stamper, guard);
            while self.engine.workers.iter_mut().any(|worker| worker.poll(&mut helping, guard)) {}
        }
        ensure!(
            stamper.sent + helping.sent == stamper.received,
            "frames were dropped: {:?}",
            self.drops()
        );
        Ok(stamper.sample.unwrap_or_default())
    }

    fn fill_drt(&mut self, table: &Table) -> Result<()> {
        let feeds = only(CORE, &self.world.egress());
        let start = Instant::now();
        self.offer(&feeds, table, false)?;
        self.new_entries = feeds[0].len() as f64 / start.elapsed().as_secs_f64() / 1e6;
        let world = &mut self.world;
        for entry in self.engine.router.drt(0) {
            let (hip, origin) = (world.offset(entry.hip), world.offset(entry.origin_id));
            if let (std::net::IpAddr::V4(alias), std::net::IpAddr::V4(destination)) =
                (entry.alias, entry.destination)
            {
                world.aliases.insert((hip, origin, destination), alias);
                world.talk_of.insert((alias, destination), (hip, origin));
            }
        }
        ensure!(
            [world.aliases.len(), world.talk_of.len()] == [feeds[0].len(); 2],
            "talks and aliases are not one to one"
        );
        Ok(())
    }

    /// Origin IDs are secret, so they are read off the wire.
    fn bind_clients(&mut self, table: &Table) -> Result<()> {
        let Sample { received, sent } =
            self.offer(&only(LAN, &self.world.ingress()), table, true)?;
        for (before, (_, after)) in received.iter().zip(sent) {
            let client = Ipv4Addr::from(
                ipv4::split(&before[ethernet::LEN..]).context("a bad frame")?.0.source,
            );
            let label =
                Label::of(&after[ethernet::LEN..]).context("a frame left without a label")?;
            let origin = self.world.unswap(label.origin_id.into(), after[5]);
            self.world.origins.insert(client, origin);
            ensure!(
                self.world.clients.insert(origin, client).is_none(),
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

/// A worker under one kind of traffic.
pub struct Driver<'a> {
    pub worker: &'a mut Worker,
    pub stamper: Stamper<'a>,
    pub world: &'a World,
    pub table: &'a Table,
    /// Whether all of it must be dropped, rather than none.
    pub is_forged: bool,
}

impl Subject for Driver<'_> {
    fn work(&mut self) -> Result<u64> {
        let (before, guard) = (self.stamper.received, &mut forward::pin());
        for _ in 0..BURSTS {
            self.worker.poll(&mut self.stamper, guard);
        }
        Ok(self.stamper.received - before)
    }

    /// Counts every frame so far, and compares some more, byte for byte, with what the rules give.
    fn check(&mut self) -> Result<()> {
        let latency = self.stamper.latency.take();
        self.stamper.sample = Some(Sample::default());
        for _ in 0..8 {
            self.worker.poll(&mut self.stamper, &mut forward::pin());
        }
        self.stamper.latency = latency;
        let Sample { received, mut sent } = self.stamper.sample.take().unwrap_or_default();
        let due = if self.is_forged { 0 } else { self.stamper.received };
        ensure!(
            self.stamper.sent == due,
            "{} frames were sent, and {due} should have been",
            self.stamper.sent
        );
        let mut expected: Vec<_> =
            received.iter().filter_map(|frame| self.world.expect(frame, self.table)).collect();
        expected.sort();
        sent.sort();
        let wrong = sent.iter().zip(&expected).find(|(sent, expected)| sent != expected);
        ensure!(sent == expected, "a sampled frame is wrong; sent and expected: {wrong:02x?}");
        Ok(())
    }
}

impl Shape {
    pub fn usual() -> Self {
        Self { kernels: Kernels::best(), workers: 1, scale: 1 }
    }
}

/// Each takes a while to build, so cases share them.
#[derive(Default)]
pub struct Rigs(Vec<Rig>);

impl Rigs {
    pub fn get(&mut self, eal: Eal, table: &Table, shape: Shape) -> Result<&mut Rig> {
        let at = self.0.iter().position(|rig| rig.shape == shape).unwrap_or(self.0.len());
        if at == self.0.len() {
            self.0.push(Rig::new(eal, table, shape)?);
        }
        Ok(&mut self.0[at])
    }
}
