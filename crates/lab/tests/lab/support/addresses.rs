//! Who has which address.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use topology::plan::Interface;

use super::Network;

impl Network {
    pub fn address(&self, node: &str) -> Ipv4Addr {
        self.addresses[node].0
    }

    pub fn address6(&self, node: &str) -> Ipv6Addr {
        self.addresses[node].1
    }

    pub fn ip(&self, node: &str) -> IpAddr {
        self.family.pick(self.address(node).into(), self.address6(node).into())
    }

    /// The one that is of this view's family.
    pub fn either(&self, v4: &str, v6: &str) -> IpAddr {
        self.family.pick(v4, v6).parse().unwrap()
    }

    pub fn url(&self, address: IpAddr) -> String {
        format!("http://{}/", std::net::SocketAddr::new(address, 80))
    }

    /// As planned.
    pub fn interface(&self, node: &str, peer: &str) -> Interface {
        self.lab.plan().unwrap().node(node).unwrap().interface_to(peer).unwrap().clone()
    }

    /// A peer's address on its link to a node.
    pub fn next_hop(&self, node: &str, peer: &str) -> IpAddr {
        self.interface(node, peer).peer_ip(self.family)
    }

    pub fn subnet(&self, host: &str) -> IpNet {
        self.lab.plan().unwrap().node(host).unwrap().interfaces[0].net(self.family).trunc()
    }

    /// The IPv6 addresses that a host can use, and that `ip address show` lists for these words.
    pub fn addresses6(&self, host: &str, words: &str) -> Vec<Ipv6Addr> {
        let filter = "jq -r '.[].addr_info[].local // empty'";
        let listed =
            self.run(host, &format!("ip -6 -j address show -tentative {words} | {filter}"));
        listed.lines().map(|line| line.parse().unwrap()).collect()
    }

    pub fn add_address(&self, host: &str, interface: &str, address: impl std::fmt::Display) {
        self.run(
            host,
            &format!("ip address add {address} dev {interface} {}", self.family.pick("", "nodad")),
        );
    }

    /// Gives a host one more address, which is not its to use.
    pub fn add_spoofed_address(&self, host: &str, address: IpAddr) {
        self.add_address(host, "lo", address);
    }

    /// Whether an address is one of the aliases that a router gives out.
    pub fn is_alias_at(&self, router: &str, address: IpAddr) -> bool {
        let interval = self.lab.plan().unwrap().node(router).unwrap().router().unwrap().interval;
        let [a, b, ..] = interval.addr().octets();
        let aliases6 = format!("fd70:6561:7200::{a:02x}{b:02x}:0/112").parse().unwrap();
        self.family.pick(IpNet::from(interval), aliases6).contains(&address)
    }
}

/// Returns the address that comes `offset` after `first`.
pub fn after(first: IpAddr, offset: u32) -> IpAddr {
    match first {
        IpAddr::V4(first) => Ipv4Addr::from(first.to_bits() + offset).into(),
        IpAddr::V6(first) => Ipv6Addr::from(first.to_bits() + u128::from(offset)).into(),
    }
}
