//! What is known of frames once they have been parsed and checked, and so is all that a role starts from.

use super::headers::{Flags, Headers, Parsed};
use crate::{
    fib::{Flows, Matches},
    frames::Room,
    ids::{OriginId, Upstream},
    simd::{Column, IpVersion, V4, V6, columns},
    stations::Stations,
};

#[derive(Default)]
pub struct FromRouters<F: IpVersion> {
    pub headers: Headers<F>,
    pub flags: Column<Flags>,
    /// The previous hop of the flow, and its HIP. A forward datagram came from there, and an answer goes there.
    pub upstreams: Column<Upstream>,
    pub origins: Column<OriginId>,
    /// Answers have none.
    pub routes: Matches,
}

columns!(FromRouters<F> { headers, flags, upstreams, origins, routes });

impl<F: IpVersion> FromRouters<F> {
    #[inline(always)]
    pub fn flows(&self) -> Flows<'_, F> {
        let destinations = &self.headers.destination;
        Flows { upstreams: &self.upstreams, origins: &self.origins, destinations }
    }
}

#[derive(Default)]
pub struct FromHosts<F: IpVersion> {
    pub headers: Headers<F>,
    pub stations: Stations,
    /// It is [`OriginId::UNBOUND`] for a host that may have its address, and has yet to be bound to it.
    pub origins: Column<OriginId>,
    /// Answers have none.
    pub routes: Matches,
}

columns!(FromHosts<F> { headers, stations, origins, routes });

/// The columns of a batch `B` on its way to the roles.
#[derive(Default)]
pub struct Sorting<B> {
    pub parsed: Parsed,
    pub batch: B,
    pub room: Room<B>,
}

/// A thread keeps these from batch to batch, because clearing them would cost more than some stages do.
#[derive(Default)]
pub struct Storage {
    pub of_one_kind: Room<()>,
    pub ipv4_from_routers: Sorting<FromRouters<V4>>,
    pub ipv6_from_routers: Sorting<FromRouters<V6>>,
    pub ipv4_from_hosts: Sorting<FromHosts<V4>>,
    pub ipv6_from_hosts: Sorting<FromHosts<V6>>,
}
