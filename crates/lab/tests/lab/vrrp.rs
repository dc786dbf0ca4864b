//! Debian's keepalived moves an address between two machines, on a server LAN and upstream of a gateway.

use std::{fs, net::IpAddr, process::Stdio, time::Instant};

use ipnet::IpNet;

use crate::support::{Family, LANS, Network, after, eventually};

/// keepalived sends from the physical MAC, from the virtual one, or advertises from the one and has the other.
const STYLES: [&str; 3] = ["", "use_vmac", "use_vmac\nvmac_xmit_base"];

/// Two machines on the link that one node had to z. That node has become a switch.
struct Pair<'a> {
    network: &'a Network,
    switch: &'a str,
    machines: [&'a str; 2],
    /// For each family, the address that the node had. It is now the virtual one.
    shared: [IpNet; 2],
}

impl<'a> Pair<'a> {
    fn new(network: &'a Network, switch: &'a str, machines: [&'a str; 2]) -> Self {
        let link = network.interface(switch, "z");
        let shared =
            Family::BOTH.map(|it| IpNet::new(link.net(it).addr(), it.pick(28, 64)).unwrap());
        network.run(
            switch,
            "nft flush ruleset
             ip address flush dev to-z
             ip link add switch up type bridge mcast_snooping 0
             ip link set to-z master switch",
        );
        for (offset, machine) in (1..).zip(machines) {
            network.run(
                switch,
                &format!("ip link add on-{machine} up master switch type veth peer lan netns pear.$PEAR_LAB.{machine}"),
            );
            network.run(
                machine,
                "ip link set $(cd /sys/class/net; echo to-*) down
                 sysctl -qw net.ipv6.conf.{default,lan}.accept_dad=0
                 ethtool -K lan tx off
                 ip link set lan up",
            );
            for (network, shared) in network.families().zip(shared) {
                network.add_address(
                    machine,
                    "lan",
                    format!("{}/{}", after(shared.addr(), offset), shared.prefix_len()),
                );
                network.run(
                    machine,
                    &format!(
                        "ip route replace {} via {}",
                        network.family.default_route(),
                        link.peer_ip(network.family)
                    ),
                );
            }
        }
        Self { network, switch, machines, shared }
    }

    /// Starts keepalived, and lets the first machine fail and come back. `check` gets the one that is active each time.
    fn fail_over(&self, style: &str, check: impl Fn(&Network, &str, IpAddr)) {
        let daemons = [(self.machines[0], 200), (self.machines[1], 100)].map(|(machine, priority)| {
            let instance = |(name, address): (&str, IpNet)| {
                format!(
                    "vrrp_instance {name} {{\ninterface lan\nvirtual_router_id 7\nversion 3\nadvert_int 0.3\n\
                     priority {priority}\n{}\nvirtual_ipaddress {{\n{}\n}}\n}}\n",
                    style.replace("use_vmac", &format!("use_vmac {name}")),
                    address.addr(),
                )
            };
            let instances: String = ["vrrp4", "vrrp6"].into_iter().zip(self.shared).map(instance).collect();
            fs::write(self.network.folder().join(format!("{machine}.conf")), instances).unwrap();
            // keepalived 2.3 also locks a file in /run, which the two machines would share.
            let line = format!("mount -t tmpfs tmpfs /run; exec keepalived -nlPG -f $PWD/{machine}.conf -p $PWD/{machine}.pid -r $PWD/{machine}.vrrp");
            self.network.exec(machine, &line).stderr(Stdio::null()).spawn().unwrap()
        });
        let [first, second] = self.machines;
        for (carrier, active, idle) in
            [("up", first, second), ("down", second, first), ("up", first, second)]
        {
            // The machine loses its cable, and so says no goodbye.
            self.network.run(self.switch, &format!("ip link set on-{first} {carrier}"));
            for (network, shared) in self.network.families().zip(self.shared) {
                let has_it = |machine| {
                    !network
                        .run(machine, &format!("ip -o address show to {}", shared.addr()))
                        .is_empty()
                };
                eventually(&format!("{active} alone has {shared}"), || {
                    has_it(active) && !has_it(idle)
                });
                let start = Instant::now();
                check(&network, active, shared.addr());
                println!(
                    "{style:?}: {active} is reached over {} after {:.2?}",
                    network.family,
                    start.elapsed()
                );
            }
        }
        for (machine, mut daemon) in self.machines.into_iter().zip(daemons) {
            self.network.shell(&format!("kill $(cat {machine}.pid)"));
            daemon.wait().unwrap();
        }
    }
}

#[test]
fn a_service_address_fails_over_with_and_without_virtual_macs() {
    let network = Network::with_bird(LANS);
    let pair = Pair::new(&network, "d", ["e", "f"]);
    for style in STYLES {
        pair.fail_over(style, |network, active, address| {
            network.expect_exchange(("h", network.ip("h")), (active, address));
            network.expect_exchange((active, address), ("s", network.ip("s")));
        });
    }
}

#[test]
fn an_upstream_router_fails_over_with_and_without_virtual_macs() {
    let network = Network::with_bird(LANS);
    let own6 = network.interface("z", "nat").address6;
    network.reload("z", &format!("port.to-nat.addresses = ['198.51.100.1/28', '{own6}']"));
    let pair = Pair::new(&network, "nat", ["u", "v"]);
    // One outside host is reached through either machine.
    let outside = |network: &Network| network.either("192.0.2.1", "2001:db8:9::1");
    for network in network.families() {
        pair.machines
            .iter()
            .for_each(|machine| network.add_address(machine, "lo", outside(&network)));
    }
    for style in STYLES {
        pair.fail_over(style, |network, active, _| {
            // The machine then asks for the gateway's MAC in the name of the outside address.
            network.run(active, "ip neighbour flush dev lan");
            network.expect_exchange(("h", network.ip("h")), (active, outside(network)));
            network.expect_exchange((active, outside(network)), ("s", network.ip("s")));
        });
    }
}
