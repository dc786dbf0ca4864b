//! The packet path: the stages that a batch goes through, a file for each role.
//!
//! A stage takes a set of lanes and returns those that go on; the others have their verdict. No frame is
//! changed and nothing is stored until every check has passed, so a frame that is handed off or held
//! can simply be run again.

mod egress;
mod errors;
mod fragment;
mod ingress;
mod local;
mod payload;
mod relay;

use lpm::Guard;
use wire::{ethernet, icmp, label};

use self::payload::Anonymous;
use crate::{
    Frames, PortId, Reason, Router, Verdicts,
    drops::Tally,
    fib::kind,
    forwarder::Shard,
    ids::Station,
    kernel::{BATCH, Batch, Job, Lanes, Mask},
    ports::Port,
    settings::{Faces, MTUS},
    tables::{Clock, Refusal},
};

/// One batch on its way through one router.
pub struct Pass<'a, 'frames> {
    pub router: &'a Router,
    pub port: &'a Port,
    pub tally: &'a Tally,
    pub clock: Clock,
    pub last_try: bool,
    pub guard: &'a Guard,
    pub frames: &'a mut Frames<'frames>,
    pub batch: &'a mut Batch,
    pub verdicts: &'a mut Verdicts,
    pub shard: &'a mut Shard,
    pub scratch: &'a mut Scratch,
    pub emit: &'a mut dyn FnMut(PortId, &[u8]),
}

pub struct Scratch {
    /// The host that each lane is for.
    hosts: [Station; BATCH],
    /// What the anonymous end is called on that host's link.
    names: [u32; BATCH],
    /// Addresses lately asked for by ARP, and when.
    asked: [(u32, u32); 256],
    /// Where the router builds a frame of its own.
    frame: [u8; ethernet::LEN + label::LEN + *MTUS.end() as usize],
}

impl Scratch {
    pub fn new() -> Self {
        Self { hosts: [Station(0); BATCH], names: [0; BATCH], asked: [(0, 0); 256], frame: [0; _] }
    }
}

impl Job for Pass<'_, '_> {
    #[inline(always)]
    fn run<L: Lanes>(mut self) {
        match self.port.faces {
            Faces::Routers => self.run_from_routers::<L>(),
            Faces::Hosts => self.run_from_hosts::<L>(),
        }
    }
}

const ROUTED: u32 = kind::VIA | kind::MULTIPATH | kind::ATTACHED;

impl Pass<'_, '_> {
    #[inline(always)]
    fn run_from_routers<L: Lanes>(&mut self) {
        let mtu = u32::from(self.router.mtu) + label::LEN as u32;
        let parsed = self.batch.parse::<L, true>(self.frames, self.port.mac, mtu);
        self.sort_out(self.frames.all() - parsed.sound);
        let lanes = self.check_provenance::<L>(&parsed);

        let forward = lanes - parsed.reverse;
        self.look_up_routes(forward);
        let forward = self.require_route::<L>(forward);
        let forward = self.apply_tfr::<L>(forward);
        let arrived = self.batch.action.with::<L>(forward, kind::ATTACHED);
        let onward = self.choose_next_hops::<L>(forward - arrived);
        let onward = self.record_hips(onward);
        let arrived = self.screen(arrived, parsed.delicate, Anonymous::Source);
        let arrived = self.find_servers(arrived);
        let arrived = self.record_last_hips(arrived);
        let arrived = self.assign_aliases(arrived);

        let (back, home) = self.retrace::<L>(lanes & parsed.reverse);
        let home = self.screen(home, parsed.delicate, Anonymous::Destination);
        let home = self.find_clients(home);

        self.reveal(arrived, Anonymous::Source);
        self.reveal(home, Anonymous::Destination);
        self.send_to_routers::<L, 0>(onward, back);
        self.send_to_hosts::<L, { label::LEN as isize }>(arrived | home);
    }

    #[inline(always)]
    fn run_from_hosts<L: Lanes>(&mut self) {
        let parsed = self.batch.parse::<L, false>(self.frames, self.port.mac, self.port.mtu.into());
        self.sort_out(self.frames.all() - parsed.sound);
        let (bound, new) = self.check_bindings::<L>(parsed.sound);
        let lanes = bound | new;

        self.look_up_routes(lanes);
        let own = self.batch.action.with::<L>(lanes, kind::OWN);
        let answers = self.batch.action.with::<L>(lanes, kind::SCOPE);
        let lanes = self.require_route::<L>(lanes - own - answers) | answers;
        let (lanes, too_long) = self.check_ttl_and_size::<L>(lanes);
        let answers = self.screen(lanes & answers, parsed.delicate, Anonymous::Destination);
        let answers = self.resolve_aliases::<L>(answers, parsed.delicate);
        let forward = self.batch.action.with::<L>(lanes, ROUTED);
        let forward = self.screen(forward, parsed.delicate, Anonymous::Source);
        let lanes = self.learn_bindings(own | forward | answers, new, answers);
        self.give_to_kernel(lanes & own);

        let forward = self.originate(lanes & forward);
        let arrived = self.batch.action.with::<L>(forward, kind::ATTACHED);
        let onward = self.choose_next_hops::<L>(forward - arrived);
        self.record_own_hip(onward);
        let arrived = self.find_servers(arrived);
        let arrived = self.assign_aliases(arrived);

        let (back, home) = self.follow_hrt(lanes & answers);
        let home = self.find_clients(home);

        self.conceal(onward | arrived, Anonymous::Source);
        self.conceal(back | home, Anonymous::Destination);
        self.reveal(arrived, Anonymous::Source);
        self.reveal(home, Anonymous::Destination);
        self.send_to_routers::<L, { -(label::LEN as isize) }>(onward, back);
        self.send_to_hosts::<L, 0>(arrived | home);
        self.fragment(too_long & self.verdicts.send);
    }

    #[inline(always)]
    fn look_up_routes(&mut self, lanes: Mask) {
        let (end, batch) = (lanes.end(), &mut *self.batch);
        if end != 0 {
            self.router.fib.look_up(
                &batch.destination[..end],
                &mut batch.route[..end],
                &mut batch.action[..end],
                self.guard,
            );
        }
    }

    #[inline(always)]
    fn require_route<L: Lanes>(&mut self, lanes: Mask) -> Mask {
        let routed = self.batch.action.with::<L>(lanes, ROUTED);
        if routed != lanes {
            let martian = self.batch.action.with::<L>(lanes, kind::MARTIAN | kind::SCOPE);
            self.drop(martian, Reason::Martian);
            self.complain(lanes - routed - martian, Reason::NoRoute, icmp::Header::NET_UNREACHABLE);
        }
        routed
    }

    /// `SHIFT` is how far the start of a frame moves.
    #[inline(always)]
    fn send_to_routers<L: Lanes, const SHIFT: isize>(&mut self, forward: Mask, reverse: Mask) {
        let (router, batch, verdicts) = (self.router, &*self.batch, &mut *self.verdicts);
        self.frames.write::<SHIFT>(forward | reverse, |lane| {
            let link = &router.neighbors.links[usize::from(batch.next[lane] as u8)];
            verdicts.targets[lane] = link.port().0;
            link.bytes()
        });
        match SHIFT {
            0 => batch.write_labelled::<L, true>(
                self.frames,
                forward,
                reverse,
                router.interval,
                verdicts,
            ),
            _ => batch.write_labelled::<L, false>(
                self.frames,
                forward,
                reverse,
                router.interval,
                verdicts,
            ),
        }
        verdicts.send |= forward | reverse;
    }

    #[inline(always)]
    fn send_to_hosts<L: Lanes, const SHIFT: isize>(&mut self, lanes: Mask) {
        let (ports, hosts, verdicts) =
            (&self.router.ports[..], &self.scratch.hosts, &mut *self.verdicts);
        self.frames.write::<SHIFT>(lanes, |lane| {
            verdicts.targets[lane] = hosts[lane].port().0;
            ports[hosts[lane].port().index()].link.to(hosts[lane]).bytes()
        });
        match SHIFT {
            0 => self.batch.write_plain::<L, false>(self.frames, lanes, verdicts),
            _ => self.batch.write_plain::<L, true>(self.frames, lanes, verdicts),
        }
        verdicts.send |= lanes;
    }

    #[inline(always)]
    fn drop(&mut self, lanes: Mask, reason: Reason) {
        if !lanes.is_empty() {
            self.tally.add(reason, lanes.len());
        }
    }

    /// Drops those of `lanes` that are not among `passed`, and returns the rest.
    #[inline(always)]
    fn keep(&mut self, lanes: Mask, passed: Mask, reason: Reason) -> Mask {
        self.drop(lanes - passed, reason);
        lanes & passed
    }

    /// Takes each of `lanes` through a step that is too rare to vectorise. Returns those that it refused.
    #[inline(always)]
    fn refused_by(
        &mut self,
        lanes: Mask,
        step: impl Fn(&mut Self, usize) -> Result<(), Refusal>,
    ) -> Mask {
        #[inline(never)]
        fn each<'a, 'f>(
            pass: &mut Pass<'a, 'f>,
            lanes: Mask,
            step: impl Fn(&mut Pass<'a, 'f>, usize) -> Result<(), Refusal>,
        ) -> Mask {
            let mut refused = Mask::NONE;
            for lane in lanes {
                match step(pass, lane) {
                    Ok(()) => continue,
                    Err(Refusal::Drop(reason)) => pass.tally.add(reason, 1),
                    Err(Refusal::Owner(shard)) => {
                        pass.verdicts.targets[lane] = shard as u8;
                        pass.verdicts.hand_off |= Mask::of(lane);
                    }
                }
                refused |= Mask::of(lane);
            }
            refused
        }
        if lanes.is_empty() { lanes } else { each(self, lanes, step) }
    }

    #[inline(always)]
    fn station(&self, lane: usize) -> Station {
        Station::new(self.port.id, self.frames.source_mac(lane))
    }
}
