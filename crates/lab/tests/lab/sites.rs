//! Routers whose links are tunnels across ordinary IP.

use crate::support::{Network, documented, fail, workloads};

#[test]
fn a_download_crosses_the_sites_and_outlives_the_loss_of_a_tunnel() {
    let network = Network::up("sites");
    network.families().for_each(|it| workloads::download(&it, vec![b'x'; 1_000_000]));
    workloads::discover_path_mtu(&network, "h", "d", 1442);
    workloads::download_through(&network, ["h", "d"], &["pear-lab link a c down"]);
    assert_eq!(network.route("a", "$d"), "b 3 kernel");

    let counters = network.run("wan", "nstat --ignore --noupdate --zeros --json | jq -c '.kernel | [.IpFragFails, .IpFragCreates, .IpForwDatagrams > 1000]'");
    assert_eq!(counters, "[0,0,true]\n", "all went by wan, and whole");
    network.shell("pear-lab link b wan down");
    network.expect_neighbor("a", "b", "down: three hellos were missed");
}

#[test]
fn the_manuals_tunnel_works_over_wireguard_and_each_mistake_gets_its_cure() {
    let network = Network::up("sites");
    // wireguard-go keeps the sockets of all namespaces in one folder.
    let wireguard = |site: &str| format!("wg{}{site}", std::process::id());
    network.shell("umask 077; wg genkey >a.key; wg genkey >c.key");
    for (site, peer, [own, other], endpoint) in
        [("a", "c", [1, 2], "192.0.2.10"), ("c", "a", [2, 1], "192.0.2.2")]
    {
        let name = wireguard(site);
        network.run(
            site,
            &format!(
                "wireguard-go {name} &>/dev/null
                 wg set {name} listen-port 51820 private-key {site}.key \\
                     peer $(wg pubkey <{peer}.key) endpoint {endpoint}:51820 allowed-ips 10.9.0.{other}
                 ip address add 10.9.0.{own}/30 dev {name}; ip link set {name} up
                 ip link delete to-{peer}
                 TUNNEL=to-{peer} ID=9 LOCAL=10.9.0.{own} REMOTE=10.9.0.{other} MTU=1370
                 {}",
                documented("tunnel.sh")
            ),
        );
    }
    let cure = "set mtu = 1370 on this port, and domain.mtu = 1362 on every router";
    network.expect_doctor("a", cure);
    let restart = || network.command("pear-lab");
    fail(restart().args(["restart", "a"]), cure);
    network.edit("a", &format!("port.to-c.device = 'net_af_packet9,iface={}'", wireguard("a")));
    fail(restart().args(["restart", "a"]), "is not Ethernet");

    network.configure(
        "a",
        "domain.mtu = 1362\n[port.to-c]\nmtu = 1370\ndevice = 'net_af_packet9,iface=to-c'",
    );
    network.configure("c", "domain.mtu = 1362\nport.to-a.mtu = 1370");
    for network in network.families() {
        network.expect_route("a", "$d", "c 2 kernel");
        network.expect_path("h", "d");
        workloads::download(&network, vec![b'x'; 1_000_000]);
    }
}
