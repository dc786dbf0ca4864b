//! tshark, with our dissector, reads from a link what the routers' own tables say.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs::{self, File, Permissions},
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    os::unix::{fs::PermissionsExt, process::CommandExt},
    path::Path,
    process::Command,
    thread,
    time::Duration,
};

use serde_json::Value;
use wire::{
    ethernet,
    proof::{self, Message, Proof},
};

use crate::support::{Network, eventually, succeed};

const DISSECTOR: &str = include_str!("../../../../packaging/wireshark/pear.lua");
const NOBODY: u32 = 65534;
const SCOPE6: Ipv6Addr = Ipv6Addr::new(0xfd70, 0x6561, 0x7200, 0, 0, 0, 0, 0);
/// This is time for three keep-alives.
const KEEP_ALIVE_WAIT: Duration = Duration::from_millis(1500);

/// Frames, each as those of the wanted fields that it has, with spaces between.
type Rows = BTreeSet<String>;

/// The fields are ours, without `pear.`. No frame may make the dissector fail.
fn dissect(capture: &Path, options: &[&str], fields: &str) -> Rows {
    let plugins = tempfile::tempdir().unwrap();
    fs::write(plugins.path().join("pear.lua"), DISSECTOR).unwrap();
    for path in [plugins.path(), &plugins.path().join("pear.lua")] {
        fs::set_permissions(path, Permissions::from_mode(0o755)).unwrap();
    }
    // As root, tshark would ignore the variable, and might load an installed copy.
    let mut tshark = Command::new("tshark");
    tshark.uid(NOBODY).gid(NOBODY).env("WIRESHARK_PLUGIN_DIR", plugins.path());
    tshark.env("HOME", plugins.path()).current_dir(&plugins).stdin(File::open(capture).unwrap());
    tshark.args(["-n", "-r", "-", "-T", "fields", "-e", "_ws.lua.error"]).args(options);
    tshark.args(fields.split(' ').flat_map(|field| ["-e".into(), format!("pear.{field}")]));
    let row = |line: &str| {
        assert!(line.starts_with('\t'), "the dissector failed: {line}");
        // Since version 4.2, tshark prints a flag as a word.
        let line = line.replace("True", "1").replace("False", "0");
        line.split_whitespace().collect::<Vec<_>>().join(" ")
    };
    succeed(&mut tshark).lines().map(row).filter(|row| !row.is_empty()).collect()
}

fn words(entry: &Value, keys: &str) -> String {
    keys.split(' ').map(|key| entry[key].as_str().unwrap()).collect::<Vec<_>>().join(" ")
}

fn rows<const N: usize>(rows: [impl Into<String>; N]) -> Rows {
    rows.map(Into::into).into()
}

#[test]
fn labels_and_aliases_read_as_the_egress_shows_them() {
    for network in Network::up("paper").families() {
        let mut captures = [network.capture("y", "n"), network.capture("y", "d")];
        let alias = network.udp_flow("h", "d").exchange(b"there and back").ip();
        captures.iter_mut().for_each(|capture| drop(capture.finish().unwrap()));
        let [link, servers] = captures.each_ref().map(|capture| capture.path());

        let drt = network.show("y", "drt");
        let entry = drt.as_array().unwrap().iter().find(|it| it["alias"] == alias.to_string());
        let names = words(entry.unwrap(), "hip origin_id");
        // n is two hops from d. The filter leaves out keep-alives, of which q sends some too.
        assert_eq!(
            dissect(link, &["-Y", "udp"], "version reverse by_gateway hip origin_id distance"),
            rows([format!("1 0 0 {names} 2"), format!("1 1 0 {names}")])
        );
        if let IpAddr::V6(alias) = alias {
            let name = Ipv4Addr::from_bits(alias.to_bits() as u32);
            assert_eq!(dissect(servers, &[], "alias"), rows([name.to_string()]));
            let other_scope = ["-Y", "ipv6", "-o", "pear.scope6:fd00:1::/48"];
            assert_eq!(dissect(link, &other_scope, "hip"), Rows::new());
        }
    }
}

#[test]
fn all_that_routers_say_to_each_other_is_read_and_no_cut_makes_the_dissector_fail() {
    let network = Network::up("paper");
    let mut capture = network.capture("y", "n");
    // So that the hellos which the block rests on are captured.
    network.shell("pear-lab restart n");
    network.expect_path("h", "d");
    let (alias, server) = (network.udp_flow("h", "d").exchange(b"hi").ip(), network.ip("d"));
    network.run("y", &format!("pearctl block {alias} --to {server} --for 1h"));
    eventually("n confirms", || network.show("y", "blocks")[0]["upstream"] == "confirmed");
    let subject = words(&network.show("y", "blocks")[0], "hip origin_id server");
    let traceback = format!("pearctl traceback {alias} --to {server} --json | jq -r .end");
    eventually("n reports", || network.run("y", &traceback) == "host\n");
    network.run("p", "pearctl traceroute $d");
    network.run("n", "pearctl rekey");
    network.expect_adjacency("n", "y");
    let frames = capture.finish().unwrap();

    let read = |filter: &str, fields| dissect(capture.path(), &["-Y", filter], fields);
    let of_n = words(&network.show("y", "neighbors")[0], "interval").replace('/', " ");
    assert_eq!(
        read(
            r#"pear.hello.name == "n""#,
            "hello.interval hello.interval_len hello.scope6 hello.mtu hello.idle_time"
        ),
        rows([format!("{of_n} fd7065617200 1492 600")])
    );
    let said =
        read("pear.message.kind", "message.kind hip origin_id message.server message.outcome");
    let wanted = rows([format!("1 {subject}"), "2 0".into(), format!("3 {subject}"), "4".into()]);
    assert!(said.is_superset(&wanted), "{said:?} lacks some of {wanted:?}");
    let probes = read(
        "pear.message.kind >= 5",
        "message.kind message.server message.distance message.hops_left",
    );
    assert_eq!(probes, rows([format!("5 {server} 2 0"), "6".into()]));
    let [n, y] = [network.mac("n", "y"), network.mac("y", "n")];
    let notices = read("pear.notice.kind", "notice.kind notice.to");
    assert!(notices.is_superset(&rows([format!("1 {y}"), format!("2 {n}")])), "{notices:?}");
    assert_eq!(read("pear.malformed || pear.unknown", "tag"), Rows::new());

    let cuts = network.folder().join("cuts.pcap");
    let by_length: BTreeMap<_, _> = frames.iter().map(|frame| (frame.len(), frame)).collect();
    let ours = by_length.into_values().filter(|frame| frame[12..14] == [0x88, 0xb5]);
    write_pcap(&cuts, ours.flat_map(|frame| (15..frame.len()).map(|len| &frame[..len])));
    assert_eq!(dissect(&cuts, &["-e", "_ws.col.Info"], "tag"), rows(["Cut short"]));
}

#[test]
fn challenges_proofs_and_keep_alives_are_read_with_no_complaint_and_damage_is_shown() {
    for network in Network::up("paper").families() {
        let mut capture = network.capture("y", "n");
        // Both ends forget the other family's proof, so that this one's datagrams draw a challenge.
        network.run("p", "pearctl rekey");
        network.run("y", "pearctl rekey");
        network.expect_path("h", "d");
        thread::sleep(KEEP_ALIVE_WAIT);
        let frames = capture.finish().unwrap();

        let read = |filter: &str, fields| dissect(capture.path(), &["-Y", filter], fields);
        assert_eq!(
            read("pear.proof.kind", "proof.kind reverse proof.len proof.checksum_status"),
            rows(["1 1 56 1", "2 0 160 1", "3 0 56 1"])
        );
        let complaints = "pear.proof.kind && (_ws.malformed || _ws.expert.severity >= warning)";
        assert_eq!(read(complaints, "proof.kind"), Rows::new());
        let messages: Vec<_> = frames.iter().filter(|frame| proof::is_in_frame(frame)).collect();
        let family = if network.ip("d").is_ipv6() { ethernet::IPV6 } else { ethernet::IPV4 };
        assert!(messages.iter().any(|frame| frame[12..14] == family.to_be_bytes()));
        let fields = "proof.egress_key proof.nonce proof.lease proof.ephemeral_key proof.pseudonym \
            proof.grant proof.claim_nonce proof.claim proof.tag";
        assert_eq!(read("pear.proof.kind", fields), messages.iter().map(|it| body(it)).collect());

        let damaged = network.folder().join("damaged.pcap");
        let by_length: BTreeMap<_, _> = messages.iter().map(|it| (it.len(), it.to_vec())).collect();
        let mut samples: Vec<_> = by_length.into_values().collect();
        samples.iter_mut().for_each(|frame| *frame.last_mut().unwrap() ^= 1);
        write_pcap(&damaged, samples.iter().map(Vec::as_slice));
        assert_eq!(dissect(&damaged, &[], "proof.checksum_status"), rows(["0"]));
        write_pcap(&damaged, samples.iter().flat_map(|it| (15..it.len()).map(|len| &it[..len])));
        let cut =
            |filter| dissect(&damaged, &["-Y", filter], "proof.version proof.checksum_status");
        assert_eq!(cut("pear.proof.version && pear.malformed"), rows(["1"]));
        assert_eq!(cut("pear.proof.version && !pear.malformed"), Rows::new());
    }
}

/// Returns the fields of a message's body as a router reads them, and as tshark should print them.
fn body(frame: &[u8]) -> String {
    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let datagram = proof::Datagram::parse(&frame[ethernet::LEN..], SCOPE6).unwrap();
    let fields = match datagram.message {
        Message::Challenge(it) => vec![hex(&it.egress), hex(&it.nonce), it.lease.get().to_string()],
        Message::Proof(Proof { nonce, handshake }) => {
            [&nonce, &handshake[..32], &handshake[32..80], &handshake[80..]].map(hex).into()
        }
        Message::KeepAlive(it) => vec![hex(&it.nonce), hex(&it.claim), hex(&it.tag)],
    };
    fields.join(" ")
}

fn write_pcap<'a>(path: &Path, frames: impl Iterator<Item = &'a [u8]>) {
    let bytes =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut file = bytes(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 0xffff, 1]);
    for frame in frames {
        file.extend(bytes(&[0, 0, frame.len() as u32, frame.len() as u32]).iter().chain(frame));
    }
    fs::write(path, file).unwrap();
}
