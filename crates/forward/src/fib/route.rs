//! What a route is, and where none may lead.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    sync::Arc,
};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use wire::Distance;

use super::action::kind;
use crate::{
    ids::{NeighborId, PortId},
    settings::{Faces, MAX_DISTINCT_ROUTES, MAX_NEXT_HOPS, MAX_ROUTES, Settings, ends_of},
};

const MARTIANS: [IpNet; 7] = [
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::UNSPECIFIED, 8)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 8)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(169, 254, 0, 0), 16)),
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(224, 0, 0, 0), 3)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::UNSPECIFIED, 32)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::from_bits(0xfe80 << 112), 9)),
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::from_bits(0xff00 << 112), 8)),
];

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub struct Route {
    pub target: Target,
    /// With several next hops, that of the longest path.
    pub distance: Distance,
    pub source: Source,
    /// A route via servers has its first next hop as its target, and any others here.
    more_servers: Option<Arc<[(PortId, IpAddr)]>>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash)]
pub enum Target {
    /// Equal-cost next hops.
    Via(Arc<[NeighborId]>),
    /// A subnet of servers. Only the settings give these.
    Attached(PortId),
    /// An ordinary IP router on a gateway port, or a server that has the prefix behind it.
    Gateway(PortId, IpAddr),
    Blackhole,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum Source {
    Attached,
    Config,
    Control,
    Kernel,
}

impl Route {
    pub fn new(target: Target, distance: Distance, source: Source) -> Self {
        Self { target, distance, source, more_servers: None }
    }

    /// A route from the configuration.
    pub fn via(mut next_hops: Vec<NeighborId>, distance: Distance) -> Self {
        next_hops.sort_unstable();
        next_hops.dedup();
        Self::new(Target::Via(next_hops.into()), distance, Source::Config)
    }

    /// A route from the configuration, via equal-cost servers. There must be at least one.
    #[doc(hidden)]
    pub fn via_servers(mut servers: Vec<(PortId, IpAddr)>, distance: Distance) -> Self {
        servers.sort_unstable();
        servers.dedup();
        let (port, first) = servers.remove(0);
        let more_servers = (!servers.is_empty()).then(|| servers.into());
        Self { more_servers, ..Self::new(Target::Gateway(port, first), distance, Source::Config) }
    }

    /// Returns its next hops that are no neighbours: a gateway, or servers.
    #[doc(hidden)]
    pub fn host_hops(&self) -> impl Iterator<Item = (PortId, IpAddr)> {
        let first = match self.target {
            Target::Gateway(port, address) => Some((port, address)),
            _ => None,
        };
        first.into_iter().chain(self.more_servers.iter().flat_map(|more| more.iter().copied()))
    }

    pub fn next_hops(&self) -> &[NeighborId] {
        match &self.target {
            Target::Via(next_hops) => next_hops,
            _ => &[],
        }
    }
}

#[derive(Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum RouteError {
    #[error("{subject} is {2}", subject = within(.0, .1))]
    Reserved(IpNet, IpNet, &'static str),
    #[error("{0} has bits set past its length; the prefix is {trunc}", trunc = .0.trunc())]
    HostBits(IpNet),
    #[error(
        "{0} needs 1 to {MAX_NEXT_HOPS} next hops that are neighbours or servers, or one gateway"
    )]
    NextHops(IpNet),
    #[error(
        "{0} cannot lead to a server; for a way out of the domain, give its port faces = \"gateway\""
    )]
    DefaultViaServer(IpNet),
    #[error("there is room for only {MAX_ROUTES} routes")]
    TooMany,
    #[error(
        "there is room for only {MAX_DISTINCT_ROUTES} distinct pairs of next hops and distance"
    )]
    TooVaried,
}

fn within(prefix: &IpNet, reserved: &IpNet) -> String {
    if prefix == reserved {
        prefix.to_string()
    } else {
        format!("{prefix} lies within {reserved}, which")
    }
}

/// The prefixes that the settings give a meaning: each with its kind, and its port if it is attached.
pub struct Reserved(pub(crate) Vec<(IpNet, u32, u8)>);

impl Reserved {
    pub fn new(settings: &Settings) -> Self {
        let mut prefixes = Vec::from(MARTIANS.map(|martian| (martian, kind::MARTIAN, 0)));
        prefixes.extend(
            [settings.scope.into(), settings.scope6.into()].map(|scope| (scope, kind::SCOPE, 0)),
        );
        for (id, port) in (0..).zip(&settings.ports) {
            for address in &port.addresses {
                if port.faces != Faces::Routers && !settings.is_in_scope(address.addr()) {
                    let outside = if port.faces == Faces::Gateway { kind::GATEWAY } else { 0 };
                    prefixes.push((address.trunc(), kind::ATTACHED | outside, id));
                    prefixes.extend(ends_of(*address).map(|end| (end.into(), kind::MARTIAN, 0)));
                }
            }
        }
        let (own, port) = settings
            .linux_port()
            .map_or((kind::OWN, 0), |port| (kind::OWN | kind::ATTACHED, port.0));
        prefixes.extend(settings.own_addresses().map(|address| (address.into(), own, port)));
        Self(prefixes)
    }

    /// Whether `subnet` has addresses that are never routed.
    pub fn is_martian(subnet: IpNet) -> bool {
        MARTIANS.iter().any(|martian| martian.contains(&subnet) || subnet.contains(martian))
    }

    /// Whether a route may lead to `prefix`.
    pub fn check(&self, prefix: IpNet) -> Result<(), RouteError> {
        if prefix != prefix.trunc() {
            return Err(RouteError::HostBits(prefix));
        }
        let Some(&(reserved, kind, _)) =
            self.0.iter().find(|(reserved, ..)| covers(*reserved, prefix))
        else {
            return Ok(());
        };
        let what = match kind {
            kind::SCOPE => "the local scope",
            kind::MARTIAN => "never routed",
            _ if kind & kind::OWN != 0 => "an address of this router",
            _ => "an attached subnet",
        };
        Err(RouteError::Reserved(prefix, reserved, what))
    }
}

/// As `IpNet::contains`, but several times faster: it runs for each route of a full table.
fn covers(outer: IpNet, inner: IpNet) -> bool {
    let agreeing = match (outer.addr(), inner.addr()) {
        (IpAddr::V4(outer), IpAddr::V4(inner)) => {
            (outer.to_bits() ^ inner.to_bits()).leading_zeros()
        }
        (IpAddr::V6(outer), IpAddr::V6(inner)) => {
            (outer.to_bits() ^ inner.to_bits()).leading_zeros()
        }
        _ => return false,
    };
    agreeing.min(inner.prefix_len().into()) >= outer.prefix_len().into()
}
