//! The cases about unwanted traffic: what dropping it costs, and what blocks cost the rest.

use std::sync::{Arc, atomic::Ordering::Relaxed};

use anyhow::{Result, ensure};
use dpdk::BURST;
use forward::{
    NeighborId,
    provenance::{Block, Flow, Names, Whom},
};

use crate::{
    Bench,
    forwarding::{drivers, traffic},
    measure::Spread,
    report::Outcome,
    rig::{Fate, Shape, only},
    stamp::{Feed, Stamper},
    world::{CORE, LAN, PREVIOUS_HOP, SCOPE, Talk, World, host_mac},
};

const BLOCKS: usize = 10_000;

/// One of the two things that a case sets side by side.
struct Side {
    feeds: [Feed; 2],
    fate: Fate,
    blocks: Vec<Block>,
}

impl Side {
    fn plain(case: &str, world: &World) -> Self {
        Self { feeds: traffic(case, world), fate: Fate::Sent, blocks: Vec::new() }
    }
}

/// One in ten is for a whole originating router, so that both kinds are looked for.
fn of_neighbor(talks: impl Iterator<Item = Talk>) -> Vec<Block> {
    let block = |(number, (hip, origin, server)): (usize, Talk)| {
        let names = Names { hip: (SCOPE + hip).into(), origin_id: (SCOPE + origin).into() };
        Block {
            flow: Flow { from: Some(NeighborId(PREVIOUS_HOP)), names, server },
            whom: if number % 10 == 0 { Whom::Router { via: None } } else { Whom::Host },
            dropped: Arc::default(),
        }
    };
    talks.take(BLOCKS).enumerate().map(block).collect()
}

/// Each client has two or three, for servers from the `first` on.
fn of_hosts(world: &World, first: u32) -> Vec<Block> {
    let block = |number: u32| {
        let (client, server) = world.pair(number, first);
        let origin_id = (SCOPE + world.origins[&client]).into();
        let names = Names { hip: (SCOPE + world.own_hip).into(), origin_id };
        let whom = Whom::Station(LAN, host_mac(client));
        Block { flow: Flow { from: None, names, server }, whom, dropped: Arc::default() }
    };
    (0..BLOCKS as u32).map(block).collect()
}

impl Bench {
    /// Forged frames, beside `relay`.
    pub fn flood(&mut self, case: &'static str) -> Result<Outcome> {
        self.side_by_side(case, ("relay", 1.0), |world| Side {
            fate: Fate::Forged,
            ..Side::plain(case, world)
        })
    }

    /// A role whose senders are all blocked from other servers, beside the same with no block.
    pub fn among_blocks(&mut self, case: &'static str) -> Result<Outcome> {
        let role = case.trim_end_matches("-blocks");
        self.side_by_side(case, (role, 0.9), |world| {
            let elsewhere = (0..).zip(&world.talks);
            let elsewhere = elsewhere
                .map(|(n, &(hip, origin, _))| (hip, origin, world.server(world.count + n)));
            let blocks = match role {
                "ingress" => of_hosts(world, world.count),
                _ => of_neighbor(elsewhere),
            };
            Side { blocks, ..Side::plain(role, world) }
        })
    }

    /// Frames that meet each of the blocks in turn, beside `ingress` with no block.
    pub fn blocked(&mut self, case: &'static str) -> Result<Outcome> {
        self.side_by_side(case, ("ingress", 1.0), |world| {
            let (port, frames, blocks) = match case {
                "blocked" => (LAN, world.between_hosts(BLOCKS as u32), of_hosts(world, 0)),
                _ => (CORE, world.egress(), of_neighbor(world.talks.iter().copied())),
            };
            let feeds = only(port, &frames[..BLOCKS / BURST * BURST]);
            Side { feeds, fate: Fate::Blocked, blocks }
        })
    }

    /// Both run on one worker.
    fn side_by_side(
        &mut self,
        case: &'static str,
        (other, target): (&'static str, f64),
        ours: impl FnOnce(&World) -> Side,
    ) -> Result<Outcome> {
        let (pace, tables) = (self.pace, &self.tables);
        let rig = self.rigs.get(self.eal, tables, Shape::usual())?;
        let sides = [ours(&rig.world), Side::plain(other, &rig.world)];
        let router = Arc::clone(&rig.engine.router);
        let mut waiting = Stamper::new(&sides[1].feeds, tables, 0);
        let mut driver = drivers(rig, &sides[0].feeds, tables).remove(0);
        let mut slice = |side: &Side| {
            router.set_blocks(&side.blocks);
            driver.fate = side.fate;
            let rate = pace.checked_rate(&mut driver);
            std::mem::swap(&mut driver.stamper, &mut waiting);
            rate
        };
        let [ours, theirs] = pace.alternate(|| Ok([slice(&sides[0])?, slice(&sides[1])?]))?;

        let counted: u64 = sides[0].blocks.iter().map(|block| block.dropped.load(Relaxed)).sum();
        let due = if sides[0].fate == Fate::Blocked { driver.stamper.received } else { 0 };
        ensure!(counted == due, "the blocks dropped {counted} frames, and should have {due}");
        Ok(Outcome::new(case, &ours).ratio(other, Spread::of_ratios(&ours, &theirs), Some(target)))
    }
}
