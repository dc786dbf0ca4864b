//! Plain Linux routers in place of PEAR's, on the same links and under the same BIRD.

use topology::plan::{Node, Role};

use super::Network;

/// In a passing loop, Linux redirects an IPv6 host to a router that is not on the host's link. The
/// host would then be cut off for up to a minute, which would flatter PEAR.
const IGNORE_REDIRECTS: &str = "echo 0 | tee /proc/sys/net/ipv6/conf/*/accept_redirects";

impl Network {
    /// Stops every peard of a lab that BIRD routes, and has Linux forward instead. It returns
    /// before OSPF has found the new interfaces.
    pub fn replace_routers_with_linux(&self) {
        // Plain IP needs routes to the clients, which PEAR never announces.
        self.shell(
            r#"cd /run/pear-lab/$PEAR_LAB
               sed -i 's/interface "sv-\*"/&, "cl-*"/' ospf.conf
               sed -i 's/import where net !~ [^;]*;/import all;/' border.conf"#,
        );
        for node in &self.lab.plan().unwrap().nodes {
            match node.role {
                Role::Router(_) => self.replace_with_linux(node),
                Role::Nat => self.route_the_scope_to_the_first_gateway(node),
                _ => _ = self.run(&node.name, IGNORE_REDIRECTS),
            }
        }
    }

    fn replace_with_linux(&self, router: &Node) {
        let Node { name, address, address6, .. } = router;
        let ports = self.show(name, "ports");
        self.stop(name);
        let mut script = format!(
            "ip link add pear up type bridge
             ip address add {address} dev pear
             ip address add {address6} dev pear nodad
             echo 1 >/proc/sys/net/ipv4/ip_forward
             echo 1 >/proc/sys/net/ipv6/conf/all/forwarding\n"
        );
        // While a route is missing, the default one would send the domain's traffic round the NAT.
        for prefix in ["100.64.0.0/10", "198.18.0.0/15", "fd70:6561:7200::/48", "2001:2::/48"] {
            script += &format!("ip route add unreachable {prefix}\n");
        }
        for interface in &router.interfaces {
            let veth = &interface.name;
            let port = ports.as_array().unwrap().iter().find(|port| port["name"] == *veth);
            let tap = port.unwrap()["tap"].as_str().unwrap();
            // Each veth takes the name of its TAP, where BIRD finds it.
            script += &format!(
                "ip link set {veth} down arp on name {tap}
                 ip link property add dev {tap} altname {veth}
                 ethtool -K {tap} tx off
                 echo 0 >/proc/sys/net/ipv4/conf/{tap}/rp_filter
                 echo 0 >/proc/sys/net/ipv6/conf/{tap}/disable_ipv6
                 echo 0 >/proc/sys/net/ipv6/conf/{tap}/accept_dad
                 echo 1 >/proc/sys/net/ipv6/conf/{tap}/keep_addr_on_down
                 ip link set {tap} up
                 ip address add {} dev {tap}
                 ip address add {} dev {tap}\n",
                interface.address, interface.address6
            );
        }
        self.run(name, &script);
        self.birdc(name, "configure");
        // This leaves BIRD no memory of the TAPs whose names the veths now have.
        self.birdc(name, "restart all");
    }

    /// The NAT otherwise has routes only to the gateways' aliases.
    fn route_the_scope_to_the_first_gateway(&self, nat: &Node) {
        for network in self.families() {
            let scope = network.family.pick("100.64.0.0/10", "fd70:6561:7200::/48");
            let gateway = nat.interfaces[0].peer_ip(network.family);
            network.run(&nat.name, &format!("ip route replace {scope} via {gateway}"));
        }
    }
}
