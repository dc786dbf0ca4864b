//! The kernel's nexthop objects. Without `nexthop_compat_mode`, a route that uses one gives only its ID.

use std::{collections::HashMap, io, net::IpAddr};

use nix::libc::EOPNOTSUPP;

use super::netlink::{Netlink, RawMessage};

pub const RTM_NEWNEXTHOP: u16 = 104;
pub const RTM_DELNEXTHOP: u16 = 105;
const RTM_GETNEXTHOP: u16 = 106;
/// The size of `struct nhmsg`, which ends in its flags.
const FIXED: usize = 8;
const RTNH_F_DEAD: u32 = 1;
const RTNH_F_LINKDOWN: u32 = 16;
const NHA_ID: u16 = 1;
const NHA_GROUP: u16 = 2;
const NHA_OIF: u16 = 5;
const NHA_GATEWAY: u16 = 6;
const NHA_ENCAP_TYPE: u16 = 7;
/// The size of `struct nexthop_grp`, which begins with the member's ID.
const MEMBER: usize = 8;

/// One of a route's next hops.
#[derive(Clone, Copy, PartialEq)]
pub struct Hop {
    pub interface: u32,
    pub gateway: Option<IpAddr>,
    pub is_live: bool,
    pub encapsulates: bool,
}

#[derive(PartialEq)]
enum Object {
    One(Hop),
    Group(Vec<u32>),
}

#[derive(Default)]
pub struct Nexthops(HashMap<u32, Object>);

impl Nexthops {
    pub fn read(netlink: &mut Netlink) -> io::Result<Self> {
        let mut all = Self::default();
        match netlink.dump_raw(RTM_GETNEXTHOP, FIXED, |raw| _ = all.set(&raw)) {
            // Linux has them since 5.3.
            Err(error) if error.raw_os_error() != Some(EOPNOTSUPP) => Err(error),
            _ => Ok(all),
        }
    }

    /// Returns whether an object has changed, and with it any route that uses it.
    pub fn set(&mut self, raw: &RawMessage) -> bool {
        let (Some(id), Some([.., a, b, c, d])) =
            (raw.number(FIXED, NHA_ID), raw.fixed_part::<FIXED>())
        else {
            return false;
        };
        let object = match raw.attribute(FIXED, NHA_GROUP) {
            Some(members) => {
                let id = |&[a, b, c, d, ..]: &[u8; MEMBER]| u32::from_ne_bytes([a, b, c, d]);
                Object::Group(members.as_chunks().0.iter().map(id).collect())
            }
            None => Object::One(Hop {
                interface: raw.number(FIXED, NHA_OIF).unwrap_or(0),
                gateway: raw.address(FIXED, NHA_GATEWAY),
                is_live: u32::from_ne_bytes([a, b, c, d]) & (RTNH_F_DEAD | RTNH_F_LINKDOWN) == 0,
                encapsulates: raw.attribute(FIXED, NHA_ENCAP_TYPE).is_some(),
            }),
        };
        self.0.insert(id, object).is_some_and(|old| old != self.0[&id])
    }

    /// Returns `None` if there is no such object. A group holds no groups.
    pub fn hops(&self, id: u32) -> Option<Vec<Hop>> {
        let one = |id| match self.0.get(id)? {
            Object::One(hop) => Some(*hop),
            Object::Group(_) => None,
        };
        match self.0.get(&id)? {
            Object::One(hop) => Some(vec![*hop]),
            Object::Group(members) => members.iter().map(one).collect(),
        }
    }
}
