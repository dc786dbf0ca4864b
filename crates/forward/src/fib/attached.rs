//! A short cut to the router's own subnets of servers.
//!
//! The router's address and a subnet's ends are host routes inside it, so the trie would have to be walked to its last
//! level for every server. No other route may lie within a subnet, so a few comparisons give the same answer.

use ipnet::IpNet;
use wire::{Distance, ip};

use super::{
    action::{Action, kind},
    route::Reserved,
};
use crate::{
    family::{Family, Subnet},
    simd::{Addresses, Column, IpVersion, Lanes, Mask},
};

/// Every batch is compared with each, so further subnets are left to the trie.
const MOST_SUBNETS: usize = 8;

struct ServerSubnet {
    subnet: Subnet,
    /// The low 32 bits of the host routes inside it. The trie decides on addresses that end in these.
    exceptions: Vec<u32>,
    action: Action,
}

pub struct Attached(Vec<ServerSubnet>);

impl Attached {
    pub fn both(reserved: &Reserved) -> [Self; 2] {
        Family::BOTH.map(|family| Self::new(reserved, family))
    }

    fn new(reserved: &Reserved, family: Family) -> Self {
        let short_cut = |at: usize, &(prefix, kind, port): &(IpNet, u32, u8)| {
            let others = reserved.0.iter().enumerate().filter(|&(other, _)| other != at);
            let inside = others.map(|(_, it)| it.0).filter(|other| prefix.contains(other));
            let exceptions = inside.map(|other| {
                let is_host_route = other.prefix_len() == other.max_prefix_len();
                is_host_route.then_some(ip::bits(other.addr()) as u32)
            });
            let action = Action::new(Distance::ATTACHED, kind, port);
            let exceptions = exceptions.collect::<Option<_>>()?;
            Some(ServerSubnet { subnet: prefix.into(), exceptions, action })
        };
        let subnets = reserved.0.iter().enumerate().filter(|(_, (prefix, kind, _))| {
            *kind == kind::ATTACHED && Family::of(prefix.addr()) == family
        });
        Self(subnets.filter_map(|(at, it)| short_cut(at, it)).take(MOST_SUBNETS).collect())
    }

    /// Sets the action of the lanes that are surely for a server, and returns those lanes.
    #[inline(always)]
    pub fn look_up<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        addresses: &Addresses<F>,
        actions: &mut Column<Action>,
    ) -> Mask {
        let mut found = Mask::NONE;
        for ServerSubnet { subnet, exceptions, action } in &self.0 {
            let mut inside = addresses.within::<L>(lanes, *subnet);
            for &exception in exceptions {
                inside -= addresses.low.matching::<L>(inside, !0, exception);
            }
            actions.set::<L>(inside, *action);
            found |= inside;
        }
        found
    }
}
