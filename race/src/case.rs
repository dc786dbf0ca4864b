//! The kinds of router that are raced, and the addresses that they all have.

use std::net::Ipv4Addr;

use wire::Mac;

pub const NEXT_HOPS: usize = 16;
pub const CLIENTS: u32 = 4096;
pub const SERVERS: u32 = 16;
/// The start of the router's interval, which is a /16.
pub const INTERVAL: u32 = Ipv4Addr::new(100, 64, 0, 0).to_bits();
const SERVER_SUBNET: u32 = Ipv4Addr::new(198, 18, 0, 0).to_bits();

#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Relay,
    Ingress,
    Egress,
    /// Half of the traffic is relayed, and half is for the router's servers.
    RelayAndEgress,
}

#[derive(Clone, Copy)]
pub struct Case {
    pub name: &'static str,
    pub role: Role,
    /// The next hops are spread over this many ports.
    pub ports: usize,
    /// Each route has this many equal-cost next hops.
    pub paths: usize,
    /// This many neighbours send.
    pub upstreams: usize,
    /// Each of those is on a VLAN of its own.
    pub has_vlans: bool,
    pub hips: u32,
    /// At most this many prefixes get traffic.
    pub prefixes: usize,
}

const RELAY: Case = Case {
    name: "relay",
    role: Role::Relay,
    ports: 1,
    paths: 1,
    upstreams: 1,
    has_vlans: false,
    hips: CLIENTS,
    prefixes: usize::MAX,
};

pub const CASES: [Case; 9] = [
    RELAY,
    // Every lookup hits the cache.
    Case { name: "few", prefixes: 256, ..RELAY },
    Case { name: "fanout", ports: 4, ..RELAY },
    Case { name: "ecmp", ports: 4, paths: 4, ..RELAY },
    Case { name: "trunk", ports: 4, upstreams: 4, has_vlans: true, ..RELAY },
    // About one HRT entry in five is displaced.
    Case { name: "crowded", ports: 4, upstreams: 16, hips: 24_000, ..RELAY },
    Case { name: "ingress", role: Role::Ingress, ports: 4, ..RELAY },
    Case { name: "egress", role: Role::Egress, ..RELAY },
    Case { name: "edge", role: Role::RelayAndEgress, ports: 4, paths: 2, upstreams: 4, ..RELAY },
];

/// The MAC of the port that receives.
pub const OUR_MAC: Mac = Mac([2, 0, 0, 0, 0, 0]);

pub fn upstream_mac(number: usize) -> Mac {
    Mac([2, 0, 0, 1, 0, number as u8])
}

pub fn next_hop_mac(number: usize) -> Mac {
    Mac([2, 0, 0, 2, 0, number as u8])
}

pub fn vlan(upstream: usize) -> u16 {
    10 + upstream as u16
}

pub fn client(number: u32) -> Ipv4Addr {
    (INTERVAL + 2 + number).into()
}

pub fn server(number: u32) -> (Ipv4Addr, Mac) {
    ((SERVER_SUBNET + 2 + number).into(), Mac([2, 0, 0, 3, 0, number as u8]))
}
