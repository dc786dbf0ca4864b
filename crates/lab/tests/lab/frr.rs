//! FRR supplies the routes, and their metrics by FPM.

use std::fs;

use testdata::Backbone;

use crate::support::{
    Family, Network, SQUARE, documented, eventually, expect_documented_part, workloads,
};

#[test]
fn a_backbone_converges_under_frr_and_a_download_outlives_a_cut() {
    let map = Backbone::ABILENE.map();
    let network = Network::up_with(map.path(), &["--routing", "frr"]);
    network.families().for_each(|it| workloads::all_pairs(&it, map.routers));
    assert!(network.shell("pear-lab exec r0 -- vtysh -c 'show ip ospf neighbor'").contains("Full"));

    // Only one path is the shortest to a neighbour's server, so the cut is sure to hit the download.
    let plan = network.lab.plan().unwrap();
    let neighbor = &plan.nodes[plan.nodes[0].interfaces[0].peer].name;
    let (server, cut) = (neighbor.replace('r', "s"), format!("pear-lab link r0 {neighbor} down"));
    workloads::download_through(&network, ["c0", &server], &[&cut]);
}

#[test]
fn frr_and_bird_agree_on_distances_and_a_restart_keeps_them() {
    let network = Network::up_with("ring", &["--frr", "r1,r3,r4"]);
    let file = |daemon| fs::read_to_string(network.lab.file("r1", "frr").join(daemon)).unwrap();
    expect_documented_part("ospfd.conf", &file("ospfd.conf"));
    workloads::download_through(&network, ["h", "d"], &["pear-lab link r2 r3 down"]);
    network.families().for_each(|it| it.expect_route("r2", "$d", "r1 5 kernel"));

    // zebra is kept from connecting again, as it is by its own timer for some seconds.
    let zebra = network.process("r1", "zebra");
    network.families().for_each(|it| it.expect_route("r1", "$d", "r5 4 kernel"));
    network.shell(&format!("kill -STOP {zebra}; pear-lab restart r1 --kill"));
    network.families().for_each(|it| assert_eq!(it.route("r1", "$d"), "r5 4 kernel"));
    network.expect_doctor("r1", "zebra is not connected");
    network.shell(&format!("kill -CONT {zebra}; pear-lab link r2 r3 up"));
    network.families().for_each(|it| it.expect_route("r1", "$d", "r2 3 kernel"));
}

#[test]
fn without_fpm_the_log_and_doctor_name_the_cause() {
    let network = Network::up_with(SQUARE, &["--routing", "frr"]);
    network.configure_all("fpm = false");
    network.expect_route("b", "$d", "z 20 kernel");
    network.expect_log("b", "help: set fpm = true, and start zebra with -M fpm:netlink");
    network.expect_doctor("b", "zebra gives them all the metric 20");
    eventually("TFR's line does not blame a loop", || {
        network.expect_ping_timeout("h", "-c 2 -i 0.2 -W 0.2 $d");
        (network.log("b") + &network.log("c")).contains("help: FRR's routes have no distances")
    });

    network.configure("b", "fpm = true");
    network.expect_route("b", "$d", "z 2 kernel");
    eventually("doctor is content", || !network.doctor("b").contains("FRR"));
}

#[test]
fn zebras_other_module_is_named_as_the_cause() {
    let network = Network::without_routes(SQUARE);
    network.configure("a", "fpm = true");
    network.run(
        "a",
        "ip route add 198.18.0.16/28 via 198.19.128.2 proto 186 metric 20
         echo 'fpm address 127.0.0.1' >zebra.conf
         mount -t tmpfs tmpfs /var/tmp; mount -t tmpfs tmpfs /var/lib; mkdir /var/lib/frr
         /usr/lib/frr/zebra -u root -g frrvty -P 0 -M dplane_fpm_nl --retain --graceful_restart 300 \\
             -f $PWD/zebra.conf -i $PWD/pid -z $PWD/api --vty_socket $PWD &>/dev/null &",
    );
    network.expect_log("a", "help: start zebra with -M fpm:netlink, in place of dplane_fpm_nl");
}

/// The links of b have no addresses, and those of c have.
#[test]
fn the_manuals_ebgp_recipe_works_on_numbered_and_unnumbered_links() {
    let network = Network::up_with(SQUARE, &["--routing", "manual", "--frr", "a,b,c,z"]);
    network.configure("b", "port.to-a.addresses = []\nport.to-z.addresses = []\naddress6 = ''");
    for (number, (router, peers, server)) in (65001..).zip([
        ("a", ["b", "c"], Some("s")),
        ("b", ["a", "z"], None),
        ("c", ["a", "z"], None),
        ("z", ["b", "c"], Some("d")),
    ]) {
        if peers[0] == "b" {
            network.reload(router, "port.to-b.addresses = []");
        }
        let neighbor = |peer: &str| match [router, peer].contains(&"b") {
            true => format!("neighbor rt-{peer} interface peer-group"),
            false => format!("neighbor {} peer-group", network.next_hop(router, peer)),
        };
        let mut recipe = documented("ebgp.conf")
            .replace("65001", &number.to_string())
            .replace("198.19.0.1", &network.ip(router).to_string())
            .replace("neighbor 198.19.128.6 peer-group", &neighbor(peers[1]))
            .replace("neighbor rt-b interface peer-group", &neighbor(peers[0]));
        for family in Family::BOTH {
            let view = network.over(family);
            let own = server.map_or(view.ip(router).into(), |server| view.subnet(server));
            recipe = recipe.replace(&view.subnet("s").to_string(), &own.to_string());
        }
        fs::write(network.folder().join("ebgp.conf"), recipe).unwrap();
        network.shell(&format!("pear-lab exec {router} -- vtysh -f ebgp.conf"));
    }
    for network in network.families() {
        network.expect_route("a", "$d", "b,c 513 kernel");
        network.expect_route("b", "$d", "z 257 kernel");
    }
    let cuts = ["pear-lab link a c down", "pear-lab link a c up; pear-lab link b z down"];
    workloads::download_through(&network, ["h", "d"], &cuts);
    assert!(!network.log("a").contains("left out"));
}
