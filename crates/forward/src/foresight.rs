//! What the router would do with a datagram on its way forward. It makes no entry, and counts nothing.

use std::net::IpAddr;

use wire::ip;

use crate::{
    fib::{Action, BLACKHOLE, kind},
    ids::{NeighborId, OriginId, Upstream},
    reason::Reason,
    reports::{Flow, Names},
    router::Router,
    tables::{blocks::By, reach::Reach},
};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Step {
    /// It would go to this neighbour, under these names.
    Forward(NeighborId, Names),
    /// It is for this router, or for a host on one of its links or behind one.
    Deliver,
    /// It would leave the domain by a gateway.
    Leave,
    Drop(Reason),
}

impl Router {
    /// Returns the traffic of one of our hosts to `server`, or that of the router itself. A host must have a binding.
    #[doc(hidden)]
    pub fn own_flow(&self, host: Option<IpAddr>, server: IpAddr) -> Option<Flow> {
        let (tables, plane, guard) = (&self.tables, self.tables.plane(server), &lockfree::pin());
        let origin_of = |address| plane.bindings.peek(address).map(|binding| binding.origin);
        let origin = match host {
            Some(host) => {
                origin_of(ip::bits(host)).filter(|_| host.is_ipv4() == server.is_ipv4())?
            }
            None => {
                // The loopback address is the last of our own.
                let configured = &tables.policy.get(guard).of(plane.family).configured;
                let own = configured.last().filter(|it| Some(it.1.port()) == tables.linux_port);
                own.and_then(|it| origin_of(it.0)).unwrap_or(OriginId(0))
            }
        };
        Some(tables.flow(Upstream::new(NeighborId::LOCAL, tables.hrt.own_hip), origin, server))
    }

    /// Returns the distance of the route, if there is one, and the step. A neighbour's datagram has `carried` a distance.
    #[doc(hidden)]
    pub fn foresee(&self, flow: &Flow, carried: Option<u16>) -> (Option<u16>, Step) {
        let route = self.tables.fib.look_up_one(flow.server, &lockfree::pin()).1;
        let is_routed = route.is(kind::VIA | kind::MULTIPATH | kind::ATTACHED | kind::OWN);
        let step = self.check_arrival(flow, route, carried).and_then(|()| self.step(flow, route));
        (is_routed.then(|| route.distance()), step.unwrap_or_else(Step::Drop))
    }

    fn check_arrival(
        &self,
        flow: &Flow,
        route: Action,
        carried: Option<u16>,
    ) -> Result<(), Reason> {
        let is_ours = |name: std::net::Ipv4Addr| self.tables.interval.contains(name.to_bits());
        Err(match () {
            () if !is_ours(flow.names.hip) || !is_ours(flow.names.origin_id) => {
                Reason::OutsideInterval
            }
            () if route.is(kind::SCOPE) => Reason::ClientAddress,
            () if route.is(kind::MARTIAN) && route.target() == BLACKHOLE => Reason::Blackhole,
            () if route.is(kind::MARTIAN) => Reason::Martian,
            () if route.is(kind::OWN) => return Ok(()),
            () if !route.is(kind::VIA | kind::MULTIPATH | kind::ATTACHED) => Reason::NoRoute,
            () if carried.is_some_and(|carried| carried <= route.distance()) => Reason::Tfr,
            () => return Ok(()),
        })
    }

    fn step(&self, flow: &Flow, route: Action) -> Result<Step, Reason> {
        let (tables, guard) = (&self.tables, &lockfree::pin());
        let (neighbors, (upstream, origin)) = (tables.neighbors.get(guard), self.sender(flow));
        let next = tables.fib.next_hop([upstream.map().0, origin.0], flow.server, neighbors, guard);
        let blocks = tables.plane(flow.server).blocks.get(guard);
        let rules = |by, sender| blocks.rules_for(by, sender, ip::bits(flow.server));
        let by_names = [By::Host, By::Router].map(|by| rules(by, [upstream.0, origin.0]));
        let host =
            tables.plane(flow.server).bindings.of_origin(origin).filter(|_| flow.from.is_none());
        let by_station = host.map(|host| rules(By::Station, host.station.halves()));
        if by_names
            .into_iter()
            .chain(by_station)
            .flatten()
            .any(|rule| rule.via.is_none() || rule.via == next)
        {
            return Err(Reason::Blocked);
        }
        let reach = Reach(next.map_or(0, |_| route.distance()));
        let hip = tables.hrt.foresee(upstream, reach).map_err(|shortage| shortage.reason)?;
        let Some(next) = next else {
            return Ok(if route.is(kind::GATEWAY) { Step::Leave } else { Step::Deliver });
        };
        let key = neighbors.link(next).swap(tables.interval).ok_or(Reason::NeighborDown)?;
        let swap = |offset: u32| tables.interval.swap(offset, key).into();
        Ok(Step::Forward(next, Names { hip: swap(hip.0), origin_id: swap(origin.0) }))
    }
}
