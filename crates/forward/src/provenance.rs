//! Following traffic back to where it came from, and stopping it. `now` is the forwarders' time.

use std::{
    net::{IpAddr, Ipv4Addr},
    sync::{Arc, atomic::AtomicU64},
};

use serde::{Deserialize, Serialize};
use wire::{Mac, ip};

pub use crate::reports::{Example, Flow, Names, Sample};
use crate::{
    counters::Failed,
    family::Family,
    fib::kind,
    ids::{Hip, NeighborId, OriginId, PortId, Station, Upstream},
    router::Router,
    settings::Faces,
    tables::{
        blocks::{Blocks, By, Rule},
        drt::DrtEntry,
    },
    view::Host,
};

/// Whose datagrams to a flow's server a block holds for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub enum Whom {
    /// Those with the flow's names.
    Host,
    /// A host of our own, whatever its address.
    Station(PortId, Mac),
    /// Those with the flow's HIP; with `via`, only those that would go to that neighbour.
    Router { via: Option<NeighborId> },
}

#[derive(Clone, Debug)]
pub struct Block {
    pub flow: Flow,
    pub whom: Whom,
    /// Of several blocks that hold for a datagram, one counts it.
    pub dropped: Arc<AtomicU64>,
}

/// The datagrams of one neighbour, or of all others on a port, that could not show where they came from.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Failures {
    pub port: PortId,
    pub neighbor: Option<NeighborId>,
    pub count: u64,
    pub example: Example,
}

/// Why a neighbour has no say about some traffic.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Refused {
    /// We have not lately sent it anything under that HIP.
    UnknownHip,
    /// That traffic does not go to it now.
    NotNextHop,
}

impl Router {
    pub(crate) fn sender(&self, flow: &Flow) -> (Upstream, OriginId) {
        let offset = |name: Ipv4Addr| name.to_bits() & self.tables.interval.mask;
        let from = flow.from.unwrap_or(NeighborId::LOCAL);
        (Upstream::new(from, Hip(offset(flow.names.hip))), OriginId(offset(flow.names.origin_id)))
    }

    /// The traffic that `server` sees under `alias`. One that rests is still nobody else's.
    pub fn flow_of_alias(&self, alias: IpAddr, server: IpAddr) -> Option<Flow> {
        let (plane, alias_bits) = (self.tables.plane(server), ip::bits(alias));
        if Family::of(alias) != plane.family || !plane.aliases.contains(alias_bits) {
            return None;
        }
        let entry = plane.drt.of_alias(alias_bits as u32, ip::bits(server))?;
        let (hip, origin) = self.names_of(entry)?;
        Some(self.tables.flow(self.tables.hrt.upstream_of(hip)?, origin, server))
    }

    /// The names of an entry's last datagram, or if that path has lapsed, those on another.
    pub(crate) fn names_of(
        &self,
        DrtEntry { flow, way_back, .. }: DrtEntry,
    ) -> Option<(Hip, OriginId)> {
        let path = self.tables.hrt.paths.get(way_back);
        let last = self.tables.names_on(flow, way_back, path);
        last.filter(|_| path.admits).or_else(|| self.tables.way_back(flow, way_back)).or(last)
    }

    /// The traffic that `asker` gets from us under `names`, if it is the next hop for that.
    ///
    /// Whether the origin ID is any host's plays no part, or the outcome would tell an ingress from a relay.
    pub fn flow_of_request(
        &self,
        asker: NeighborId,
        names: Names,
        server: IpAddr,
    ) -> Result<Flow, Refused> {
        let guard = &lockfree::pin();
        let neighbors = self.tables.neighbors.get(guard);
        let key = neighbors.link(asker).swap(self.tables.interval).ok_or(Refused::NotNextHop)?;
        let unswap = |name: Ipv4Addr| self.tables.interval.unswap(name.to_bits(), key);
        let (hip, origin) =
            unswap(names.hip).map(Hip).zip(unswap(names.origin_id)).ok_or(Refused::UnknownHip)?;
        let upstream = self
            .tables
            .hrt
            .upstream_of(hip)
            .filter(|_| self.tables.hrt.has_forwarded_to(hip, asker));
        let upstream = upstream.ok_or(Refused::UnknownHip)?;

        let next = self.tables.fib.next_hop([upstream.map().0, origin], server, neighbors, guard);
        (next == Some(asker))
            .then(|| self.tables.flow(upstream, OriginId(origin), server))
            .ok_or(Refused::NotNextHop)
    }

    /// Our own host that sends a flow.
    pub fn host_of(&self, flow: &Flow, now: u32) -> Option<Host> {
        let plane = self.tables.plane(flow.server);
        let binding =
            plane.bindings.of_origin(self.sender(flow).1).filter(|_| flow.from.is_none())?;
        Some(Host::new(plane, binding, self.tables.clock(now)))
    }

    /// Whom to block for `asker`, which is `None` for our own operator.
    pub fn whom(&self, flow: &Flow, whole_router: bool, asker: Option<NeighborId>) -> Whom {
        if whole_router {
            // Of equal-cost next hops, each may stop only its own share.
            let action = self.tables.fib.look_up_one(flow.server, &lockfree::pin()).1;
            return Whom::Router { via: asker.filter(|_| action.is(kind::MULTIPATH)) };
        }
        // All hosts behind a gateway or a server have its MAC, and a virtual router sends from several.
        let has_own_mac = |host: &Host| {
            let guard = &lockfree::pin();
            let port = &self.tables.policy.get(guard).ports[host.port.index()];
            port.faces == Faces::Hosts && port.admits(host.address) && !host.mac.is_virtual_router()
        };
        match self.host_of(flow, 0) {
            Some(host) if has_own_mac(&host) => Whom::Station(host.port, host.mac),
            _ => Whom::Host,
        }
    }

    /// Replaces all blocks while traffic runs.
    pub fn set_blocks(&self, blocks: &[Block]) {
        let rule = |block: &Block| {
            let (upstream, origin) = self.sender(&block.flow);
            let rule = Rule {
                by: By::Host,
                sender: [upstream.0, origin.0],
                server: ip::bits(block.flow.server),
                via: None,
                dropped: Arc::clone(&block.dropped),
            };
            match block.whom {
                Whom::Host => rule,
                Whom::Station(port, mac) => rule.of_station(Station::new(port, mac)),
                Whom::Router { via } => Rule { by: By::Router, via, ..rule },
            }
        };
        for plane in &self.tables.planes {
            let ours = blocks.iter().filter(|block| Family::of(block.flow.server) == plane.family);
            plane.blocks.replace(Blocks::new(ours.map(rule).collect(), plane.block_mixer));
        }
    }

    /// Keeps the names of a blocked flow from idling out and going to others, whom the block would then hit.
    pub fn keep(&self, flow: &Flow, now: u32) {
        let ((upstream, origin), clock) = (self.sender(flow), self.tables.clock(now));
        match flow.from {
            Some(_) => drop(self.tables.hrt.find(upstream, clock)),
            None => self.tables.plane(flow.server).bindings.keep(origin, clock),
        }
    }

    /// The samples since the last call. Each forwarder keeps those of about four seconds.
    pub fn take_samples(&self) -> impl Iterator<Item = Sample> {
        let queues = self.tables.counters.iter().map(|counters| &counters.samples);
        queues.flat_map(|queue| (0..queue.len()).filter_map(|_| queue.pop()))
    }

    /// It is for a neighbour that is down, so that no worker counts for it meanwhile.
    #[doc(hidden)]
    pub fn clear_failures(&self, neighbor: NeighborId) {
        self.tables.counters.iter().for_each(|it| it.failures[neighbor.index()].clear());
    }

    pub fn failures(&self, now: u32) -> Vec<Failures> {
        let row = |place: usize| {
            let all = self.tables.counters.iter().map(|counters| &counters.failures[place]);
            let (second, example) = all.clone().filter_map(Failed::latest).max_by_key(|it| it.0)?;
            Some(Failures {
                port: example.port,
                neighbor: Failed::neighbor_at(place),
                count: all.map(Failed::count).sum(),
                example: Example { age: self.tables.clock(now).age(second), ..example },
            })
        };
        (0..Failed::PLACES).filter_map(row).collect()
    }
}
