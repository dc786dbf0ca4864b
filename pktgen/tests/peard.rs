//! Tests against the real router, in each of its roles. They need root, and `peard` in the same
//! folder as the tester.

mod common;

use std::{
    collections::BTreeSet,
    fs,
    path::{Path, PathBuf},
    process::Command,
};

use common::*;
use serde_json::Value;
use tempfile::TempDir;

const EDGE: &str = include_str!("../examples/edge.toml");
const RELAY: &str = include_str!("../examples/relay.toml");
/// Memifs have these by default, so that one run after another passes.
const MACS: &str = "--tx-mac 02:00:00:00:00:01 --rx-mac 02:00:00:00:00:02";
const NEIGHBOR_IN: &str = "--tx-as neighbor --router 198.19.1.1";

#[derive(Clone, Copy)]
enum Link {
    Memif,
    AfPacket,
    AfXdp,
}

struct Router {
    _process: Background,
    folder: TempDir,
    /// These options connect the tester to the router's links.
    ports: String,
}

fn program(name: &str) -> PathBuf {
    let path = Path::new(PKTGEN).with_file_name(name);
    assert!(path.exists(), "there is no {path:?}: build the whole workspace first");
    path
}

impl Router {
    fn start(link: Link, config: &str) -> Self {
        isolate();
        let veths = (!matches!(link, Link::Memif)).then(veths);
        let device = |name: &str| match link {
            Link::Memif => format!("net_memif_{name},role=server,socket={name}"),
            Link::AfPacket => format!("net_af_packet_{name},iface={name},framecnt=2048"),
            Link::AfXdp => format!("net_af_xdp_{name},iface={name}"),
        };
        let config = config
            .replace("0000:03:00.0", &device("in"))
            .replace("0000:03:00.1", &device("out"))
            .replace("cores = [1]\nidle = \"spin\"", "hugepages = false");
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("router.toml");
        fs::write(&path, format!("control_socket = \"socket\"\n{config}")).unwrap();
        let process = Background::start(Command::new(program("peard")).arg(path));
        let mut router = Self { _process: process, folder, ports: String::new() };
        eventually("peard answers", || router.drops().is_object());
        router.ports = veths.map_or_else(|| memifs().into(), |veths| format!("{veths} {MACS}"));
        router
    }

    fn drops(&self) -> Value {
        self.pearctl("show drops")
    }

    /// Returns null if the router does not answer.
    fn pearctl(&self, arguments: &str) -> Value {
        let mut pearctl = Command::new(program("pearctl"));
        pearctl.env("PEAR_SOCKET", self.folder.path().join("socket"));
        let output = pearctl.args(arguments.split(' ')).arg("--json").output().unwrap();
        serde_json::from_slice(&output.stdout).unwrap_or_default()
    }

    /// Returns the pseudonyms of the HIPs that are proven.
    fn proven(&self) -> BTreeSet<String> {
        let rows = self.pearctl("show proofs");
        let proofs = rows.as_array().unwrap().iter().map(|row| &row["proof"]);
        let proven = proofs.filter(|proof| proof["state"] == "proven");
        proven.map(|proof| proof["pseudonym"].as_str().unwrap().into()).collect()
    }

    fn rekey(&self) {
        assert!(self.pearctl("rekey").is_object());
    }

    /// Checks that each datagram that should pass is answered, in order, in both families. Returns
    /// how many datagrams were sent to be refused.
    fn carries(&self, roles: &str) -> u64 {
        let ipv6 = roles.replace("198.19.1.1", "2001:2:0:2::1");
        self.carries_all(&format!("{roles} --size 64,imix,1510"))
            + self.carries_all(&format!("{ipv6} --ipv6 --size 76,imix,1518"))
    }

    fn carries_all(&self, traffic: &str) -> u64 {
        let report = report(0, &format!("run {} {SHORT} --echo --refuse 15 {traffic}", self.ports));
        let results = report["results"].as_array().unwrap();
        assert_eq!(results.len(), 3);
        let refused = results.iter().map(|result| {
            let [received, refused, reordered] =
                counts(result, ["received", "refused", "reordered"]);
            assert!(refused > 80 && received + refused == 600 && reordered == 0, "{result}");
            refused
        });
        refused.sum()
    }
}

/// Returns the text of `config` from `start` up to `end`, or to its own end.
fn part<'a>(config: &'a str, start: &str, end: &str) -> &'a str {
    let rest = &config[config.find(start).unwrap()..];
    rest.split(end).next().unwrap()
}

const OUT: &str = "[[port]]\nname = \"out\"";

fn both_edges(link: Link) {
    let router = Router::start(link, EDGE);
    let refused = router.carries("");
    assert_eq!(router.drops()["spoofed-source"], refused);
}

#[test]
fn hosts_talk_through_peard_over_memif() {
    both_edges(Link::Memif);
}

#[test]
fn a_second_run_against_one_router_passes() {
    let router = Router::start(Link::Memif, EDGE);
    for _ in 0..2 {
        assert_eq!(result(0, &format!("run {} {SHORT} --echo", router.ports))["received"], 600);
    }
}

#[test]
fn a_size_above_the_domains_mtu_is_lost_with_the_reason() {
    let router = Router::start(Link::AfPacket, &EDGE.replace("[domain]", "[domain]\nmtu = 1400"));
    for (family, largest) in [("", 1418), ("--ipv6", 1426)] {
        let run = format!("run {} {family} --count 5 --rate 100 --drain 1 --size", router.ports);
        let said =
            String::from_utf8(pktgen(&format!("{run} 1500")).output().unwrap().stdout).unwrap();
        assert!(said.contains(&format!("give a --size of at most {largest}")), "{said}");
        assert_eq!(result(0, &format!("{run} {largest}"))["received"], 5);
    }
}

#[test]
fn the_testers_servers_answer_ping() {
    let router = Router::start(Link::AfPacket, EDGE);
    run("ip link set lo up");
    for (family, server) in [("", "198.19.0.2"), ("--ipv6", "2001:2:0:1::2")] {
        let slowly = format!("run {} {family} --rate 10 --duration 60", router.ports);
        let _tester = Background::start(&mut pktgen(&slowly));
        let ping = || command(&format!("ping -c 1 -W 0.5 {server}")).output().unwrap();
        eventually("the server answers the router's Linux", || ping().status.success());
    }
}

#[test]
fn hosts_talk_through_peard_over_af_packet() {
    both_edges(Link::AfPacket);
}

#[test]
fn hosts_talk_through_peard_over_af_xdp() {
    both_edges(Link::AfXdp);
}

#[test]
fn more_ipv6_hosts_talk_than_one_mac_may_have() {
    let router = Router::start(Link::AfPacket, EDGE);
    router.carries_all("--ipv6 --sources 200 --destinations 70 --warm-up 20 --size 76,100,1518");
}

#[test]
fn a_relay_carries_its_neighbours_datagrams_and_applies_tfr() {
    for link in [Link::Memif, Link::AfPacket] {
        let router = Router::start(link, RELAY);
        let refused = router.carries(&format!("{NEIGHBOR_IN} --rx-as neighbor"));
        let [tfr] = counts(&router.drops(), ["tfr"]);
        assert!((refused / 4..refused / 2).contains(&tfr), "{tfr} of {refused}");
    }
}

#[test]
fn an_ingress_labels_what_hosts_send() {
    let neighbor = part(RELAY, "[[neighbor]]\nname = \"rx\"", "\0");
    let config = [part(EDGE, "interval", OUT), part(RELAY, OUT, "[[neighbor]]"), neighbor].concat();
    let router = Router::start(Link::Memif, &config);
    assert_eq!(router.carries("--rx-as neighbor"), router.drops()["spoofed-source"]);
}

fn egress() -> String {
    let neighbor = part(RELAY, "[[neighbor]]", "[[neighbor]]\nname = \"rx\"");
    [part(RELAY, "interval", OUT), part(EDGE, OUT, "\0"), neighbor].concat()
}

#[test]
fn an_egress_delivers_what_a_neighbour_sends() {
    let router = Router::start(Link::Memif, &egress());
    router.carries(&format!("{NEIGHBOR_IN} --destinations 3"));
    assert_ne!(router.drops()["tfr"], 0);
}

#[test]
fn each_hip_is_proven_under_a_pseudonym_of_its_own_and_stays_so() {
    let router = Router::start(Link::AfPacket, &egress());
    let runs = [NEIGHBOR_IN, "--tx-as neighbor --router 2001:2:0:2::1 --ipv6"].map(|roles| {
        // A proof without keep-alives counts for only four seconds.
        let load = "--rate 120 --duration 5 --drain 20 --echo";
        let result = result(0, &format!("run {} {roles} {load}", router.ports));
        assert_eq!(counts(&result, ["lost", "late"]), [0, 0]);
        router.proven()
    });
    assert_eq!(runs[0].len(), 64);
    assert_eq!(runs[0], runs[1]);
    assert_eq!(counts(&router.drops(), ["bad-proof", "unproven"]), [0, 0]);
}

#[test]
fn a_run_passes_after_the_router_has_rekeyed() {
    for (config, rx_as, proven) in [(egress(), "hosts", 64), (RELAY.into(), "neighbor", 0)] {
        let router = Router::start(Link::AfPacket, &config);
        let run = format!("run {} {SHORT} {NEIGHBOR_IN} --rx-as {rx_as} --echo", router.ports);
        assert_eq!(result(0, &run)["received"], 600);
        let before = router.proven();
        router.rekey();
        assert_eq!(result(0, &run)["received"], 600);
        let after = router.proven();
        assert_eq!(after.len(), proven);
        assert!(after.is_disjoint(&before));
    }
}

#[test]
fn a_notice_under_a_key_is_not_confirmed_and_the_tester_says_so() {
    let router = Router::start(Link::AfPacket, &format!("key = \"sixteen characters\"\n{RELAY}"));
    router.rekey();
    let load = "--count 10 --warm-up 2 --drain 0";
    let run = format!("run {} {NEIGHBOR_IN} --rx-as neighbor {load}", router.ports);
    let output = pktgen(&run).output().unwrap();
    let said = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.code(), Some(3), "{said}");
    assert_eq!(said.matches("the router gives notice under a key").count(), 1, "{said}");
    assert_eq!(router.drops()["bad-hello"], 0);
}

#[test]
fn a_search_through_peard_finds_a_rate() {
    let router = Router::start(Link::Memif, EDGE);
    let search = "--max-rate 256 --duration 0.25 --drain 20 --resolution 50";
    let report = report(0, &format!("rfc2544 {} {search}", router.ports));
    let sizes =
        report["results"].as_array().unwrap().iter().map(|row| row["size"].as_str().unwrap());
    assert_eq!(sizes.collect::<Vec<_>>(), ["64", "128", "256", "512", "1024", "1280", "1510"]);
}

#[test]
fn a_replayed_capture_crosses_peard() {
    let router = Router::start(Link::Memif, EDGE);
    let dump = router.folder.path().join("dump").display().to_string();
    fs::write(&dump, format!("0 {}\n0 {}\n", "61 ".repeat(3), "62 ".repeat(1400))).unwrap();
    for (ends, family) in [("-4 192.0.2.1,192.0.2.2", ""), ("-6 2001:db8::1,2001:db8::2", "--ipv6")]
    {
        run(&format!("text2pcap {ends} -T 1000,80 {dump} {dump}.pcapng"));
        let replay = format!("run {} {SHORT} {family} --replay {dump}.pcapng", router.ports);
        assert_eq!(result(0, &replay)["received"], 600);
    }
}
