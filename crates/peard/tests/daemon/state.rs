//! Restarts, with the files as they should be and as they should not.

use std::{fs, net::SocketAddr, os::unix::fs::PermissionsExt, path::Path};

use serde_json::json;
use tempfile::TempDir;
use wire::{Mac, build};

use super::{CONFIG, PEARD, Router, pcap, run};

const TABLES: &str = "control.state/tables";
const JOURNAL: &str = "control.journal";
const LAN: Mac = Mac([2, 0, 0, 0, 0, 1]);
const CLIENT: Mac = Mac([2, 0, 0, 0, 0, 2]);
const SERVER: Mac = Mac([2, 0, 0, 0, 0, 3]);
const CORE: Mac = Mac([2, 0, 0, 0, 1, 0]);
const NEIGHBOR: Mac = Mac([2, 0, 0, 0, 1, 1]);

/// A client writes to a server on the same router, and to one beyond the neighbour.
fn folder() -> TempDir {
    let config = CONFIG.replace("'100.64.0.1/24'", "'100.64.0.1/24', '198.18.0.1/24'").replace(
        "tx_pcap=out.pcap'",
        &format!("rx_pcap=core.pcap,tx_pcap=out.pcap'\nmac = '{CORE}'"),
    );
    let folder =
        super::folder(&format!("{config}[[host]]\naddress = '198.18.0.2'\nmac = '{SERVER}'"));
    let questions = ["198.18.0.2", "203.0.113.1"].map(|to| frame(CLIENT, "100.64.0.2", to));
    feed(folder.path(), &questions, &[]);
    folder
}

fn frame(sender: Mac, from: &str, to: &str) -> Vec<u8> {
    let [from, to] = [from, to].map(|address| SocketAddr::new(address.parse().unwrap(), 9));
    build::frame(sender, LAN, &build::udp(from, to, b"hello"))
}

fn feed(folder: &Path, lan: &[Vec<u8>], core: &[Vec<u8>]) {
    fs::write(folder.join("in.pcap"), pcap(lan)).unwrap();
    fs::write(folder.join("core.pcap"), pcap(core)).unwrap();
}

/// Returns the router that has made the client's entries. The next gets the server's answer.
fn first_run(folder: &Path) -> Router<'_> {
    let router = Router::start(folder);
    router.wait_until("ports", |ports| ports[0]["sent"] == 1 && ports[1]["sent"] == 1);
    let answer = frame(SERVER, "198.18.0.2", router.show("drt")[0]["alias"].as_str().unwrap());
    fs::remove_file(folder.join("in.pcap"))
        .and_then(|()| fs::remove_file(folder.join("core.pcap")))
        .unwrap();
    feed(folder, &[answer], &[]);
    router
}

fn assert_answer_arrives(mut router: Router) {
    router.wait_until("ports", |ports| ports[0]["sent"] == 1);
    assert_eq!(router.show("hrt")[0]["forwarded_to"], json!(["i"]));
    assert_eq!(router.show("neighbors")[0]["state"], "up");
    router.stop();
    let to = run(router.1, "tshark", "-r back.pcap -T fields -e eth.dst -e ip.dst").unwrap();
    assert_eq!(to, format!("{CLIENT}\t100.64.0.2\n"));
}

fn change(path: impl AsRef<Path>, how: impl FnOnce(&mut Vec<u8>)) {
    let mut bytes = fs::read(&path).unwrap();
    how(&mut bytes);
    fs::write(path, bytes).unwrap();
}

/// The first frame that went to the neighbour.
fn sent_to_neighbor(mut router: Router) -> Vec<u8> {
    router.wait_until("ports", |ports| ports[1]["sent"] != 0);
    router.stop();
    fs::read(router.1.join("out.pcap")).unwrap()[24 + 16..][..63].to_vec()
}

fn notice(kind: u8, from: Mac, to: Mac, generation: &[u8]) -> Vec<u8> {
    [&b"\x03PEAR\0"[..], &from.0, &[0x88, 0xb5, 0, 0, kind], &to.0, generation, &[0; 32]].concat()
}

#[test]
fn an_answer_arrives_after_a_kill_a_stop_and_a_start_that_failed() {
    let folder = folder();
    let folder = folder.path();
    drop(first_run(folder));
    for (path, mode) in [("control.state", 0o700), (TABLES, 0o600), (JOURNAL, 0o600)] {
        assert_eq!(fs::metadata(folder.join(path)).unwrap().permissions().mode() & 0o777, mode);
    }
    let router = Router::start(folder);
    assert!(router.log().contains("resumed after a crash"), "{}", router.log());
    assert_answer_arrives(router);

    fs::rename(folder.join("in.pcap"), folder.join("away")).unwrap();
    let error = run(folder, PEARD, "r.toml").unwrap_err();
    assert!(error.contains("port \"lan\": ") && error.contains("in.pcap"), "{error}");
    fs::rename(folder.join("away"), folder.join("in.pcap")).unwrap();
    // A reboot takes the journal, which a clean stop does not need.
    fs::remove_file(folder.join(JOURNAL)).unwrap();
    drop(Router::start(folder));
    assert_answer_arrives(Router::start(folder));
}

#[test]
fn a_block_outlasts_a_kill() {
    let folder = folder();
    let folder = folder.path();
    let router = first_run(folder);
    let alias = router.show("drt")[0]["alias"].take();
    router.pearctl(&format!("block {} --to 198.18.0.2", alias.as_str().unwrap())).unwrap();
    let is_saved =
        || String::from_utf8_lossy(&fs::read(folder.join(TABLES)).unwrap()).contains("whom");
    router.wait_until("blocks", |_| is_saved());
    drop(router);

    feed(folder, &[frame(CLIENT, "100.64.0.2", "198.18.0.2")], &[]);
    let router = Router::start(folder);
    router.wait_until("drops", |drops| drops["blocked"] == 1);
    assert_eq!(router.show("blocks")[0]["alias"], alias);
}

/// It is from the stop after a first run and a block, in another boot.
#[test]
fn a_file_of_version_1_opens_whole() {
    let folder = folder();
    let folder = folder.path();
    fs::create_dir(folder.join("control.state")).unwrap();
    fs::write(folder.join(TABLES), include_bytes!("tables.v1")).unwrap();
    feed(folder, &[frame(SERVER, "198.18.0.2", "100.64.192.185")], &[]);
    let router = Router::start(folder);
    assert_eq!(router.show("blocks")[0]["alias"], "100.64.192.185");
    assert_answer_arrives(router);
}

/// The expected next hops are those that the first release chooses when it resumes from this file.
#[test]
fn after_an_upgrade_from_version_1_each_flow_keeps_its_equal_cost_next_hop() {
    let folder = folder();
    let folder = folder.path();
    let second = "\n[[neighbor]]\nname = 'j'\nport = 'core'\nmac = '02:00:00:00:01:02'\ninterval = '100.66.0.0/16'";
    change(folder.join("r.toml"), |config| config.extend(second.as_bytes()));
    fs::write(folder.join("routes"), "203.0.113.0/24 i,j 4").unwrap();
    fs::create_dir(folder.join("control.state")).unwrap();
    fs::write(folder.join(TABLES), include_bytes!("tables.v1")).unwrap();
    let question = |last| frame(CLIENT, "100.64.0.2", &format!("203.0.113.{last}"));
    feed(folder, &Vec::from_iter((1..=32).map(question)), &[]);

    let mut router = Router::start(folder);
    router.wait_until("ports", |ports| ports[0]["received"] == 32);
    router.stop();
    let macs = run(folder, "tshark", "-r out.pcap -Y ip.dst==203.0.113.0/24 -T fields -e eth.dst");
    let name = |mac: &str| if mac == NEIGHBOR.to_string() { 'i' } else { 'j' };
    let next_hops: String = macs.unwrap().lines().map(name).collect();
    assert_eq!(next_hops, "jjjijijijjjjjijijjjjiiiiiijiiijj");
}

#[test]
fn a_file_that_cannot_be_trusted_is_named_and_its_answers_are_dropped() {
    type Harm = fn(&Path);
    let harms: [(&str, Harm); 9] = [
        ("tables\": it is cut short", |at| change(at.join(TABLES), |it| it.truncate(it.len() - 1))),
        ("tables\": it is corrupt", |at| {
            change(at.join(TABLES), |it| *it.iter_mut().nth_back(40).unwrap() ^= 1)
        }),
        ("tables\": it is of the newer version 3", |at| change(at.join(TABLES), |it| it[8] = 3)),
        ("tables\" is missing", |at| fs::remove_dir_all(at.join("control.state")).unwrap()),
        ("journal\" is missing", |at| fs::remove_file(at.join(JOURNAL)).unwrap()),
        ("journal\": it is damaged", |at| change(at.join(JOURNAL), |it| it[2 * 64 + 20] ^= 1)),
        ("journal\": it is damaged", |at| change(at.join(JOURNAL), |it| it.truncate(4096))),
        ("journal\": it is of version 2", |at| change(at.join(JOURNAL), |it| it[8] = 2)),
        ("the saved tables are out of date", |at| {
            let older = fs::read(at.join(TABLES)).unwrap();
            Router::start(at).stop();
            fs::write(at.join(TABLES), older).unwrap();
        }),
    ];
    for (at, (says, harm)) in harms.into_iter().enumerate() {
        let folder = folder();
        drop(first_run(folder.path()));
        harm(folder.path());
        let harmed = fs::read(folder.path().join(TABLES)).ok();
        let router = Router::start(folder.path());
        assert!(
            router.log().contains("the saved state is lost")
                && router.log().contains(says)
                && !router.log().contains(r"\n"),
            "{}",
            router.log()
        );
        router.wait_until("drops", |drops| drops["no-drt-entry"] == 1);
        assert_eq!(router.show("neighbors")[0]["state"], "down");
        let kept = fs::read(folder.path().join("control.state/tables.rejected")).ok();
        assert_eq!(kept, harmed.filter(|_| at < 3));
    }
}

#[test]
fn after_a_rekey_a_static_neighbor_is_down_until_its_receipt() {
    let folder = folder();
    let folder = folder.path();
    let router = first_run(folder);
    let said = router.pearctl("rekey").unwrap();
    assert!(
        said.contains("aliases withdrawn 1, hosts with a new origin ID 2, neighbors told 1"),
        "{said}"
    );
    assert!(said.contains("Open connections through this router have ended"));
    drop(router);

    let router = Router::start(folder);
    router.wait_until("drops", |drops| drops["no-drt-entry"] == 1);
    assert!(router.show("neighbors")[0]["reason"].as_str().unwrap().contains("has not confirmed"));
    let given = sent_to_neighbor(router);
    let generation = &given[23..31];
    assert_eq!(given, notice(1, CORE, NEIGHBOR, generation));

    let mistaken = [notice(2, NEIGHBOR, CORE, &[7; 8]), notice(2, CLIENT, CORE, generation)];
    feed(folder, &[], &[&mistaken[..], &[notice(1, NEIGHBOR, CORE, &[9; 8])]].concat());
    let router = Router::start(folder);
    router.wait_until("hrt", |hrt| hrt[0]["forwarded_to"] == json!([]));
    assert_eq!(router.show("neighbors")[0]["state"], "down");
    drop(router);

    feed(folder, &[], &[notice(2, NEIGHBOR, CORE, generation)]);
    let mut router = Router::start(folder);
    router.wait_until("neighbors", |neighbors| neighbors[0]["state"] == "up");
    router.stop();
    feed(folder, &[], &[notice(1, NEIGHBOR, CORE, &[5; 8])]);
    assert_eq!(sent_to_neighbor(Router::start(folder)), notice(2, CORE, NEIGHBOR, &[5; 8]));
}

#[test]
fn a_second_start_leaves_the_socket_of_a_router_that_is_starting() {
    let folder = folder();
    let folder = folder.path();
    // Such a router holds the lock, and has a socket that does not listen yet.
    drop(Router::start(folder));
    let lock = fs::File::open(folder.join("control.state")).unwrap();
    lock.lock().unwrap();
    assert!(run(folder, PEARD, "r.toml").unwrap_err().contains("another peard is using"));
    assert!(folder.join("control").exists());
}

#[test]
fn another_interval_starts_afresh_and_two_routers_never_share_a_folder() {
    let folder = folder();
    let folder = folder.path();
    let router = first_run(folder);
    let config = fs::read_to_string(folder.join("r.toml")).unwrap();
    let other = config.replace("= 'control'", "= 'other'\nstate_dir = 'control.state'");
    fs::write(folder.join("other.toml"), other).unwrap();
    assert!(run(folder, PEARD, "other.toml").unwrap_err().contains("another peard is using"));
    drop(router);

    fs::write(folder.join("r.toml"), config.replace("100.64.", "100.66.")).unwrap();
    let router = Router::start(folder);
    assert!(router.log().contains("the interval has changed"), "{}", router.log());
    assert_eq!(
        (router.show("drt"), &router.show("neighbors")[0]["state"]),
        (json!([]), &json!("down"))
    );
}
