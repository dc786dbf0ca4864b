//! All that a router's threads share, and the rules that take more than one table.

use std::{
    net::{IpAddr, Ipv6Addr},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU32, Ordering::Acquire},
    },
};

use lockfree::Published;
use wire::ip;

use super::{
    drt::ClientFlow, horizon::Horizon, hrt::Hrt, paths::Path, plane::Plane, policy::Policy,
    senders::Senders,
};
use crate::{
    clock::Clock,
    counters::Counters,
    family::Family,
    fib::{Fib, Tries},
    ids::{Hip, Interval, NeighborId, OriginId, PortId, SenderId, Upstream},
    journal::{Loss, Notes, Past},
    neighbors::Neighbors,
    ports::{ControlBudget, Link},
    reports::{Flow, Names, Subject},
    secret::Secret,
    settings::{Faces, LONGEST_IDLE, MAX_NEIGHBORS, Settings},
    simd::{Kernels, SmallTable},
};

pub struct Tables {
    pub interval: Interval,
    pub idle_time: u32,
    pub kernels: Kernels,
    pub policy: Published<Policy>,
    /// How often the policy has been replaced.
    pub reloads: AtomicU32,
    pub loss: Option<Loss>,
    /// Each port's own.
    pub links: SmallTable,
    pub linux_port: Option<PortId>,
    pub neighbors: Published<Neighbors>,
    /// By neighbour.
    pub control_budgets: Vec<ControlBudget>,
    pub fib: Arc<Fib>,
    pub hrt: Hrt,
    pub senders: Senders,
    pub horizon: Horizon,
    /// It is set by a control plane. Without one, each HIP is its own sender at once.
    pub requires_proofs: AtomicBool,
    /// How often a proof has come that held frames may be waiting for.
    pub proof_arrivals: AtomicU32,
    /// By family.
    pub planes: [Plane; 2],
    /// One for each shard, and one for all other threads.
    pub counters: Vec<Counters>,
    pub secret: Secret,
    /// Forwarders leave the tables alone meanwhile.
    pub is_rekeying: AtomicBool,
}

impl Tables {
    /// They start empty.
    pub fn new(settings: &Settings, past: &Past, tries: &Tries) -> Self {
        let secret = &Secret::new(settings.secret, past.seed.unwrap_or(settings.secret));
        Self {
            interval: settings.interval.into(),
            idle_time: settings.idle_time,
            kernels: settings.kernels,
            policy: Published::new(Policy::new(settings, secret, past.loss)),
            reloads: 0.into(),
            loss: past.loss,
            links: SmallTable::new(std::array::from_fn(|id| {
                let port = settings.ports.get(id);
                port.map_or(Link::DOWN, |port| Link::from(PortId(id as u8), port.mac)).0
            })),
            linux_port: settings.linux_port(),
            neighbors: Published::new(Neighbors::new(&[], |_| Link::DOWN, secret)),
            control_budgets: (0..MAX_NEIGHBORS).map(|_| ControlBudget::new()).collect(),
            secret: secret.clone(),
            is_rekeying: false.into(),
            fib: Arc::new(Fib::new(settings, tries, secret)),
            hrt: Hrt::new(settings, secret, past),
            senders: Senders::new(settings.interval.into(), Notes(past.journal.clone())),
            horizon: Horizon::new(Notes(past.journal.clone())),
            requires_proofs: false.into(),
            proof_arrivals: 0.into(),
            planes: Family::BOTH.map(|family| Plane::new(family, settings, secret, past)),
            counters: (0..=settings.shards).map(|_| Counters::new()).collect(),
        }
    }

    /// That of the family of `address`.
    pub fn plane(&self, address: IpAddr) -> &Plane {
        &self.planes[Family::of(address) as usize]
    }

    pub fn faces(&self, port: PortId) -> Faces {
        self.policy.get(&lockfree::pin()).ports[port.index()].faces
    }

    /// The start of the domain's /48.
    pub fn scope6(&self) -> Ipv6Addr {
        self.planes[Family::V6 as usize].scope.start.into()
    }

    pub fn clock(&self, now: u32) -> Clock {
        Clock::new(now, self.idle_time)
    }

    pub fn flow(&self, upstream: Upstream, origin: OriginId, server: IpAddr) -> Flow {
        let (hip, origin_id) =
            (self.interval.address(upstream.map().0), self.interval.address(origin.0));
        let from = Some(upstream.neighbor()).filter(|&from| from != NeighborId::LOCAL);
        Flow { from, names: Names { hip, origin_id }, server }
    }

    pub fn requires_proofs(&self) -> bool {
        self.requires_proofs.load(Acquire)
    }

    pub fn hash_of(&self, Subject { origin, server }: Subject) -> u32 {
        let mixer = self.plane(server).block_mixer;
        (mixer.hash([origin.into(), mixer.shorten(ip::bits(server))]) >> 32) as u32
    }

    /// Returns the oldest stamp that an idle entry of `sender` may have and still be answered, if any may.
    pub fn horizon_of(&self, sender: SenderId) -> Option<u32> {
        match sender.0 == self.hrt.own_hip.0 {
            true => self.requires_proofs().then(|| self.horizon.oldest()),
            false => self.senders.horizon(sender),
        }
    }

    /// Returns the oldest stamp that a binding may have and still be answered. With proofs, it is for the egress to
    /// say how long an idle client is answered.
    #[inline(always)]
    pub fn oldest_answered_binding(&self, clock: Clock) -> u32 {
        if self.requires_proofs() { 1 } else { clock.oldest_live() }
    }

    /// Says whether an entry with this stamp is answered.
    pub fn is_answered(&self, sender: SenderId, stamp: u32, clock: Clock) -> bool {
        clock.is_live(stamp)
            || clock.age(stamp) <= LONGEST_IDLE + 1
                && self.horizon_of(sender).is_some_and(|oldest| stamp >= oldest)
    }

    /// Returns the names that a flow has on a path, if the path is its sender's.
    pub fn names_on(&self, flow: ClientFlow, hip: Hip, path: Path) -> Option<(Hip, OriginId)> {
        let primary = self.senders.primary(flow.sender).unwrap_or(flow.sender);
        let origin = self.senders.translate(flow.origin.0, flow.sender, primary);
        let origin = OriginId(origin.wrapping_add(path.offset) & self.interval.mask);
        (path.sender == Some(primary)).then_some((hip, origin))
    }

    /// Answers take the path of their client's last datagram, or if that has gone quiet, another of its router's.
    pub fn way_back(&self, flow: ClientFlow, last: Hip) -> Option<(Hip, OriginId)> {
        let path = self.hrt.paths.get(last);
        self.names_on(flow, last, path).filter(|_| path.answers).or_else(|| {
            let other = self.senders.way_back(self.senders.primary(flow.sender)?)?;
            let path = self.hrt.paths.get(other);
            self.names_on(flow, other, path).filter(|_| path.admits)
        })
    }
}
