//! What the control plane needs of the tables to prove paths. It serves the crate `control`, and may change.
//!
//! HIPs and origin IDs are offsets into the router's own interval here, and `now` is the forwarders' time.

use std::sync::atomic::Ordering::Release;

use wire::{
    ethernet, ip,
    label::Label,
    proof::{Datagram, Message},
};

pub use crate::{
    ids::{Hip, SenderId},
    reports::{Report, Subject},
    tables::{
        paths::Path,
        senders::{Identity, MAX_NUMBERS, MAX_SENDERS, Pseudonym},
    },
};
use crate::{
    ids::{NeighborId, OriginId, PortId, Station, Upstream},
    reports::Flow,
    router::Router,
    tables::blocks::By,
};

/// A message as it reaches or leaves this router. Only challenges leave an egress, and only they reach an ingress.
#[derive(Clone, Copy, Debug)]
pub struct Routed {
    /// It is `None` at the ingress.
    pub hip: Option<Hip>,
    pub subject: Subject,
    pub message: Message,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Change {
    /// From now on no HIP is admitted until the control plane says so, and idle entries are kept.
    RequireProofs,
    Path(Hip, Path),
    /// The path's challenges go under this subject from now on.
    Subject(Hip, Subject),
    /// A number gets its pseudonym, and adopts those of its entries that have not rested by this second.
    Identify(SenderId, Identity, u32),
    WayBack(SenderId, Option<Hip>),
    /// A primary's idle entries are answered if they were used in this second or later.
    Horizon(SenderId, u32),
    Free(SenderId),
}

impl Router {
    #[doc(hidden)]
    pub fn proofs(&self) -> Proofs<'_> {
        Proofs(self)
    }
}

/// A router's tables, as far as proofs go.
#[derive(Clone, Copy)]
pub struct Proofs<'a>(&'a Router);

impl<'a> Proofs<'a> {
    /// Only one thread may make changes.
    pub fn apply(self, change: Change) {
        let router = self.0;
        let _guard = lockfree::pin();
        let lets_frames_go = match change {
            Change::Path(hip, path) => {
                let old = router.tables.hrt.paths.get(hip);
                path.admits && (!old.admits || old.is_tentative && !path.is_tentative)
            }
            Change::WayBack(_, hip) => hip.is_some(),
            _ => false,
        };
        match change {
            Change::RequireProofs => router.tables.requires_proofs.store(true, Release),
            Change::Path(hip, path) => router.tables.hrt.paths.set(hip, path),
            Change::Subject(hip, subject) => {
                router.tables.hrt.paths.set_subject(hip, router.tables.hash_of(subject))
            }
            Change::Identify(id, identity, now) => {
                let oldest =
                    router.tables.clock(now).now.saturating_sub(2 * router.tables.idle_time);
                router.tables.senders.identify(id, identity, oldest);
            }
            Change::WayBack(id, hip) => router.tables.senders.set_way_back(id, hip),
            Change::Horizon(id, second) => {
                router.tables.senders.set_horizon(id, router.tables.clock(second).now)
            }
            Change::Free(id) => router.tables.senders.free(id),
        }
        if lets_frames_go {
            router.tables.proof_arrivals.fetch_add(1, Release);
        }
    }

    pub fn has_reports(self) -> bool {
        self.0.tables.counters.iter().any(|counters| !counters.reports.is_empty())
    }

    pub fn take_reports(self) -> impl Iterator<Item = Report> + 'a {
        let queues = self.0.tables.counters.iter().map(|counters| &counters.reports);
        queues.flat_map(|queue| (0..queue.len()).filter_map(|_| queue.pop()))
    }

    pub fn path(self, hip: Hip) -> Path {
        self.0.tables.hrt.paths.get(hip)
    }

    /// Returns a flow under the names that `subject` has on a neighbour's HIP, if that has an entry that is in use.
    pub fn flow_on(self, hip: Hip, subject: Subject, now: u32) -> Option<Flow> {
        let (upstream, stamp) = self.0.tables.hrt.slot(hip).read();
        let is_in_use = self.0.tables.clock(now).is_live(stamp)
            && ![NeighborId::GONE, NeighborId::LOCAL].contains(&upstream.neighbor());
        is_in_use.then(|| self.0.tables.flow(upstream, OriginId(subject.origin), subject.server))
    }

    /// Returns the HIP that a flow has here.
    pub fn hip_of(self, flow: &Flow) -> Option<Hip> {
        self.0.tables.hrt.peek(self.0.sender(flow).0)
    }

    /// Returns the pseudonym and the stable ID of a flow, if its HIP has been proven.
    pub fn identity_of(self, flow: &Flow) -> Option<(Pseudonym, u32)> {
        let path = self.path(self.hip_of(flow)?);
        let Identity { pseudonym, shift, .. } = self.0.tables.senders.identity(path.sender?)?;
        let origin = self.0.sender(flow).1.0;
        Some((
            pseudonym,
            origin.wrapping_sub(path.offset).wrapping_sub(shift) & self.0.tables.interval.mask,
        ))
    }

    pub fn identities(self) -> Vec<(SenderId, Identity)> {
        self.0.tables.senders.all()
    }

    /// Returns how many DRT entries a number has.
    pub fn entries_of(self, id: SenderId) -> u32 {
        self.0.tables.senders.entries(id)
    }

    /// Returns how many seconds ago any entry of a primary's pseudonym was last used.
    pub fn idle_time_of(self, primary: SenderId, now: u32) -> u32 {
        match self.0.tables.senders.last_use(primary) {
            0 => u32::MAX,
            stamp => self.0.tables.clock(now).age(stamp),
        }
    }

    /// Returns each DRT entry's sender, the HIP of its last datagram, and its subject with the sender's origin ID.
    pub fn entries(self) -> impl Iterator<Item = (SenderId, Hip, Subject)> + 'a {
        self.0.tables.planes.iter().flat_map(|plane| {
            plane.drt.iter().map(|entry| {
                let server = plane.family.address(entry.flow.destination);
                (entry.flow.sender, entry.way_back, Subject { origin: entry.flow.origin.0, server })
            })
        })
    }

    /// Returns for how many seconds back our own origin IDs are vouched for, or `None` if for all time.
    pub fn horizon(self, now: u32) -> Option<u32> {
        let oldest = self.0.tables.horizon.oldest();
        (oldest > 1).then(|| self.0.tables.clock(now).age(oldest))
    }

    /// Says whether we filter what our own hosts send under `subject`, as routers downstream then do too.
    pub fn is_blocked(self, subject: Subject) -> bool {
        let (router, guard) = (self.0, &lockfree::pin());
        let plane = router.tables.plane(subject.server);
        let holds =
            |by, sender| plane.blocks.get(guard).holds(by, sender, ip::bits(subject.server));
        let names = [Upstream::new(NeighborId::LOCAL, router.tables.hrt.own_hip).0, subject.origin];
        let host = plane.bindings.of_origin(OriginId(subject.origin));
        holds(By::Host, names)
            || holds(By::Router, names)
            || host.is_some_and(|host| holds(By::Station, host.station.halves()))
    }

    /// Reads a frame that the packet path has given to the control plane.
    pub fn open(self, port: PortId, frame: &[u8]) -> Option<Routed> {
        let (router, guard) = (self.0, &lockfree::pin());
        let (link, datagram) = wire::view::<ethernet::Header>(frame)?;
        let Datagram { hip, label, server, message, .. } =
            Datagram::parse(datagram, router.tables.scope6())?;
        let station = Station::new(port, link.source).halves();
        let (neighbor, swap) = router.tables.neighbors.get(guard).at(station)?;
        let interval = router.tables.interval;
        let key = if label.is_reverse() { swap } else { interval.start };
        let unswap = |name| interval.unswap(name, key);
        let subject = Subject { origin: unswap(label.origin_id.get())?, server };
        let hip = Hip(unswap(hip.to_bits())?);
        let hip = match label.is_reverse() {
            true if hip == router.tables.hrt.own_hip => None,
            true => return None,
            false => Some(router.tables.hrt.peek(Upstream::new(neighbor, hip))?),
        };
        Some(Routed { hip, subject, message })
    }

    /// Makes the frame that carries a message to the next router. Returns `None` if there is no way.
    pub fn route(self, Routed { hip, subject, message }: Routed) -> Option<(PortId, Vec<u8>)> {
        let (router, guard) = (self.0, &lockfree::pin());
        let (neighbors, interval) = (router.tables.neighbors.get(guard), router.tables.interval);
        let server = subject.server;
        let (next, datagram) = if let Some(hip) = hip {
            let upstream = router.tables.hrt.upstream_of(hip)?;
            let label = Label::reverse(interval.address(subject.origin));
            let hip = interval.address(upstream.map().0);
            (upstream.neighbor(), Datagram { hip, label, ttl: u8::MAX, server, message })
        } else {
            let own = router.tables.hrt.own_hip;
            let next =
                router.tables.fib.next_hop([own.0, subject.origin], server, neighbors, guard)?;
            let key = neighbors.link(next).swap(interval)?;
            let swap = |offset: u32| interval.swap(offset, key).into();
            let distance = router.tables.fib.look_up_one(server, guard).1.distance();
            let [as_hops, ttl] = distance.to_be_bytes();
            // The challenge comes back from this neighbour, to which no host may have sent anything yet.
            router.tables.hrt.forward_to(own, next);
            let label = Label::forward(swap(subject.origin), as_hops);
            (next, Datagram { hip: swap(own.0), label, ttl, server, message })
        };
        let link = neighbors.link(next);
        let ether_type = if server.is_ipv4() { ethernet::IPV4 } else { ethernet::IPV6 };
        let frame = link
            .macs()
            .chain(ether_type.to_be_bytes())
            .chain(datagram.build(router.tables.scope6()));
        Some((link.port()?, frame.collect()))
    }
}
