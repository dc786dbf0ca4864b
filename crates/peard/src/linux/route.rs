//! Translates the kernel's routes into the FIB's.

use std::{
    collections::{HashMap, HashSet},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
};

use api::route_list::DEFAULT_IPV6_METRIC;
use forward::{
    NeighborId, PortId, Reserved, Route, Settings, Source, Target,
    settings::{Faces, MAX_DISTINCT_ROUTES, MAX_NEXT_HOPS},
};
use ipnet::IpNet;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    route::{
        RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteNextHopFlags,
        RouteProtocol, RouteType, RouteVia,
    },
};
use nix::libc::RTM_NEWROUTE;
use wire::Distance;

use super::{
    left_out::{LeftOut, Why},
    netlink::RawMessage,
    nexthops::{Hop, Nexthops},
    zebra::{self, Zebra},
};
use crate::rib::Key;

/// Resolves a next hop's port and address to a neighbour.
pub type Resolve<'a> = &'a mut dyn FnMut(PortId, IpAddr) -> Result<NeighborId, String>;

pub struct Translator<'a> {
    settings: &'a Settings,
    table: u32,
    /// The port of each TAP, by its interface's index.
    pub ports: HashMap<u32, PortId>,
    pub reserved: Reserved,
    /// The distinct routes seen so far. Equal routes are cloned from here, so that a full table
    /// shares its few lists of next hops.
    interned: HashSet<Route>,
    /// A route has been left out, because its next hop found no place among the neighbours.
    pub has_lacked_a_place: bool,
    pub nexthops: Nexthops,
    pub zebra: Zebra,
    pub left_out: LeftOut,
}

/// Without nexthop objects, zebra writes this in place of the IPv6 next hop of an IPv4 route.
const STAND_IN: IpAddr = IpAddr::V4(Ipv4Addr::new(169, 254, 0, 1));

fn unranked(target: Target) -> Route {
    Route::new(target, Distance::GREATEST, Source::Kernel)
}

fn address(address: &RouteAddress) -> Option<IpAddr> {
    match *address {
        RouteAddress::Inet(address) => Some(address.into()),
        RouteAddress::Inet6(address) => Some(address.into()),
        _ => None,
    }
}

fn gateway(attributes: &[RouteAttribute]) -> Option<IpAddr> {
    attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Gateway(gateway) => address(gateway),
        // An IPv4 route may have an IPv6 next hop.
        RouteAttribute::Via(RouteVia::Inet6(gateway)) => Some((*gateway).into()),
        _ => None,
    })
}

/// Returns the route's `cwnd` attribute, which can carry the distance in place of the metric. The
/// metric is part of a kernel route's key, so BIRD cannot change it: the old route would stay, and
/// win if its metric was lower. `cwnd` is replaced with the route, exists in both families, and is
/// ignored by Linux unless it is locked.
fn cwnd(attributes: &[RouteAttribute]) -> Option<u32> {
    let metrics = attributes.iter().find_map(|attribute| match attribute {
        RouteAttribute::Metrics(metrics) => Some(metrics),
        _ => None,
    });
    metrics?.iter().find_map(|metric| match metric {
        RouteMetric::Cwnd(cwnd) => Some(*cwnd),
        _ => None,
    })
}

fn hop(interface: u32, is_live: bool, attributes: &[RouteAttribute]) -> Hop {
    let encapsulates = attributes.iter().any(|it| matches!(it, RouteAttribute::Encap(_)));
    Hop { interface, gateway: gateway(attributes), is_live, encapsulates }
}

/// Says whether Linux takes the route for only some datagrams to its prefix.
fn is_selective(message: &RouteMessage) -> bool {
    message.header.tos != 0 || message.header.source_prefix_length != 0
}

impl<'a> Translator<'a> {
    pub fn new(settings: &'a Settings, table: u32, taps: &[Option<u32>], zebra: Zebra) -> Self {
        let ports =
            (0..).zip(taps).filter_map(|(port, &index)| Some((index?, PortId(port)))).collect();
        Self {
            settings,
            table,
            ports,
            reserved: Reserved::new(settings),
            interned: HashSet::new(),
            has_lacked_a_place: false,
            nexthops: Nexthops::default(),
            zebra,
            left_out: LeftOut::default(),
        }
    }

    /// Returns the key of a route in the mirrored table, together with the route if the router can
    /// use it.
    pub fn read(&mut self, raw: &RawMessage, resolve: Resolve) -> Option<(Key, Option<Route>)> {
        let message = raw
            .parse()
            .inspect_err(|error| log::warn!("a route of the kernel's is not understood: {error}"));
        let (Message::NewRoute(message) | Message::DelRoute(message)) = message.ok()?? else {
            return None;
        };
        let key @ (prefix, metric) = self.key(&message)?;
        let is_new = raw.kind == RTM_NEWROUTE;
        let route = self.route(&message, key, resolve);
        if metric == zebra::KERNEL_METRIC
            && !(is_new && matches!(&route, Ok(Some(it)) if !it.next_hops().is_empty()))
        {
            self.zebra.remove_route(prefix);
        }
        match &route {
            Err(why) if is_new => self.left_out.add(key, why.clone()),
            _ => self.left_out.remove(key),
        }
        (!is_selective(&message)).then_some((key, route.ok().flatten()))
    }

    /// Returns `None` for a route that is in another table, or that Linux has made for an address of its own.
    fn key(&self, message: &RouteMessage) -> Option<Key> {
        let header = &message.header;
        let mut table = header.table.into();
        let mut metric = 0;
        let mut start = match header.address_family {
            AddressFamily::Inet => Ipv4Addr::UNSPECIFIED.into(),
            AddressFamily::Inet6 => Ipv6Addr::UNSPECIFIED.into(),
            _ => return None,
        };
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Table(number) => table = *number,
                RouteAttribute::Destination(destination) => start = address(destination)?,
                RouteAttribute::Priority(priority) => metric = *priority,
                _ => {}
            }
        }
        let prefix = IpNet::new(start, header.destination_prefix_length).ok()?;
        // A dump also lists cloned routes, in which Linux caches redirects and path MTUs.
        let is_made_by_linux = header.protocol == RouteProtocol::Kernel
            && gateway(&message.attributes).is_none()
            || header.flags.contains(RouteFlags::Cloned);
        (table == self.table && !is_made_by_linux).then_some((prefix, metric))
    }

    /// Returns `None` for a route whose next hops are all down.
    fn route(
        &mut self,
        message: &RouteMessage,
        (prefix, metric): Key,
        resolve: Resolve,
    ) -> Result<Option<Route>, Why> {
        let hops = match message.header.kind {
            RouteType::BlackHole | RouteType::Unreachable | RouteType::Prohibit => None,
            RouteType::Unicast => Some(self.hops_on_ports(message)?),
            kind => return Err(format!("it is of the type {kind:?}").to_lowercase().into()),
        };
        self.reserved.check(prefix).map_err(|error| error.to_string())?;
        if is_selective(message) {
            return Err("it depends on the source or the TOS".into());
        }
        let mut route = match hops {
            None => unranked(Target::Blackhole),
            Some(hops) if hops.is_empty() => return Ok(None),
            Some(hops) => self.via(&hops, resolve)?,
        };
        let is_zebras = zebra::has_made(message.header.protocol.into(), metric);
        let metric =
            if prefix.addr().is_ipv6() && metric == DEFAULT_IPV6_METRIC { 0 } else { metric };
        let (what, metric) =
            cwnd(&message.attributes).map_or(("metric", metric), |cwnd| ("cwnd", cwnd));
        let distance = match (&route.target, metric) {
            (Target::Via(_), _) if is_zebras => self.zebra.add_route(prefix),
            _ if is_zebras => Distance::ATTACHED,
            (Target::Via(_), 0) if prefix.prefix_len() == 0 => Distance::GREATEST,
            (Target::Blackhole | Target::Gateway(..), 0) => Distance::ATTACHED,
            // A blackhole forwards nothing, so no datagram carries its distance and any metric is
            // acceptable.
            (Target::Blackhole, _) => {
                Distance::try_from(i64::from(metric)).unwrap_or(Distance::GREATEST)
            }
            _ => Distance::try_from(i64::from(metric))
                .map_err(|error| format!("its {what} {error}"))?,
        };
        if self.interned.len() > MAX_DISTINCT_ROUTES {
            self.interned.clear();
        }
        route.distance = distance;
        route.source = Source::Kernel;
        Ok(Some(self.interned.get(&route).cloned().unwrap_or_else(|| {
            self.interned.insert(route.clone());
            route
        })))
    }

    fn hops(&self, message: &RouteMessage) -> Result<Vec<Hop>, Why> {
        let (mut hops, mut object) = (Vec::new(), None);
        for attribute in &message.attributes {
            match attribute {
                RouteAttribute::Oif(index) => {
                    let is_live =
                        !message.header.flags.intersects(RouteFlags::Dead | RouteFlags::Linkdown);
                    hops.push(hop(*index, is_live, &message.attributes));
                }
                RouteAttribute::MultiPath(paths) => hops.extend(paths.iter().map(|path| {
                    let is_live = !path
                        .flags
                        .intersects(RouteNextHopFlags::Dead | RouteNextHopFlags::Linkdown);
                    hop(path.interface_index, is_live, &path.attributes)
                })),
                RouteAttribute::NhId(id) => object = Some(*id),
                _ => {}
            }
        }
        match object.filter(|_| hops.is_empty()) {
            Some(id) => {
                self.nexthops.hops(id).ok_or_else(|| format!("its nexthop {id} is unknown").into())
            }
            None => Ok(hops),
        }
    }

    /// Returns the live next hops that are on our ports.
    fn hops_on_ports(&self, message: &RouteMessage) -> Result<Vec<(PortId, IpAddr)>, Why> {
        let port = |hop: &Hop| {
            self.ports
                .get(&hop.interface)
                .copied()
                .filter(|port| self.settings.linux_port() != Some(*port))
        };
        let ours = Vec::from_iter(
            self.hops(message)?.into_iter().filter_map(|hop| Some((port(&hop)?, hop))),
        );
        let check = |(port, hop): (PortId, Hop)| match hop.gateway {
            _ if hop.encapsulates => Err("it has an encapsulation".into()),
            None => {
                Err("it has no next hop; give it one, or put the subnet among the port's addresses"
                    .into())
            }
            Some(STAND_IN) => {
                Err(format!("{STAND_IN} stands in for its next hop; let zebra use nexthop objects")
                    .into())
            }
            Some(address) => Ok((port, address)),
        };
        if ours.is_empty() {
            return Err(Why::Foreign);
        }
        let checked = ours.into_iter().filter(|(_, hop)| hop.is_live).map(check);
        let (usable, unfit): (Vec<_>, Vec<_>) = checked.partition(Result::is_ok);
        if usable.is_empty() { unfit } else { usable }.into_iter().collect()
    }

    /// Returns the route without its distance.
    fn via(&mut self, hops: &[(PortId, IpAddr)], resolve: Resolve) -> Result<Route, Why> {
        let settings = self.settings;
        let facing = |faces| {
            hops.iter().filter(move |(port, _)| settings.ports[port.index()].faces == faces)
        };
        // Only the first gateway is used. Aliases belong to the router as a whole, so a second
        // gateway would add nothing but a second NAT.
        if let Some(&(port, address)) = facing(Faces::Gateway).next() {
            return Ok(unranked(Target::Gateway(port, address)));
        }
        // Servers are nearer than any neighbour, so they are taken alone.
        let servers = facing(Faces::Hosts).filter(|(_, it)| !self.settings.is_in_scope(*it));
        let servers: Vec<_> = servers.take(MAX_NEXT_HOPS).copied().collect();
        if !servers.is_empty() {
            return Ok(Route::via_servers(servers, Distance::GREATEST));
        }
        let next_hops = facing(Faces::Routers)
            .take(MAX_NEXT_HOPS)
            .map(|&(port, address)| resolve(port, address));
        let next_hops = next_hops.collect::<Result<Vec<_>, _>>();
        self.has_lacked_a_place |= next_hops.is_err();
        match next_hops? {
            next_hops if !next_hops.is_empty() => Ok(Route::via(next_hops, Distance::GREATEST)),
            _ => Err("its next hop is a client, and clients cannot be addressed".into()),
        }
    }
}
