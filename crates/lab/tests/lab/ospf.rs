//! BIRD supplies the routes within one AS.

use std::fs;

use testdata::Backbone;

use crate::support::{Network, eventually, workloads};

#[test]
fn a_backbone_converges_with_no_static_route_or_neighbor() {
    let map = Backbone::ABILENE.map();
    let network = Network::with_bird(map.path());
    for router in (0..map.routers).map(|id| format!("r{id}")) {
        let config = fs::read_to_string(network.lab.file(&router, "toml")).unwrap();
        assert!(!config.contains("[[neighbor]]") && !config.contains("[[route]]"), "{config}");
    }
    network.families().for_each(|it| workloads::all_pairs(&it, map.routers));
}

#[test]
fn a_stub_reaches_everything_by_its_default_route() {
    let network = Network::with_bird("stub");
    network.check_documented("a");
    let learnt =
        r#"pearctl show routes --json | jq -r '.[] | select(.source == "kernel") | .prefix'"#;
    assert_eq!(network.run("a", learnt), "0.0.0.0/0\n::/0\n");
    for network in network.families() {
        assert_eq!(network.route("a", "$d"), "b 65535 kernel");
        assert_eq!(network.route("b", "$d"), "c 3 kernel");
        network.udp_flow("h", "d").exchange(b"out of the stub");
        network.udp_flow("g", "s").exchange(b"into the stub");

        // A default that is nearer than what it covers is refused.
        let all = network.family.default_route();
        network.expect_tfr_drops(["b", "a"], (0, 2), 1, || {
            network.run("a", &format!("pearctl route add {all} via b distance 2"));
            network.fail("h", "ping -c 1 -W 0.2 $d", "1 packets transmitted, 0 received");
            network.run("a", &format!("pearctl route del {all}"));
        });
    }
}

#[test]
fn ospf_goes_on_after_peard_restarts_but_not_with_another_key() {
    let network = Network::with_bird("paper");
    network.shell("pear-lab restart y");
    for network in network.families() {
        network.expect_route("y", "$p", "n 4 kernel");
        network.expect_path("h", "d");
    }

    network.shell(r#"echo 'define OSPF_KEY = "a guess";' >/run/pear-lab/$PEAR_LAB/key.conf"#);
    network.birdc("y", "configure");
    let log = || fs::read_to_string(network.lab.file("n", "bird.log")).unwrap();
    for protocol in ["interior4", "interior6"] {
        eventually("n refuses y", || log().contains(&format!("{protocol}: Authentication failed")));
    }
}
