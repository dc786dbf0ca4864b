//! Fuzz targets for the saved state: the state file, its entries and the journal.

use std::{
    collections::BTreeSet,
    fs::{self, File},
    hash::Hasher,
    path::Path,
    sync::{Arc, LazyLock},
    time::Duration,
};

use api::state_file::{self, Header};
use bytemuck::{cast_slice, cast_slice_mut, pod_read_unaligned};
use control::{Restart, Saved, Start};
use forward::{
    Kernels, NeighborId, PortId,
    saved::{Entry, Journal, Past},
};
use serde_json::json;
use sha2::{Digest, Sha256};
use siphasher::sip::SipHasher13;

use crate::{
    Parser,
    controlled_router::{CONTROL_CONFIG, ControlledRouter},
    files,
    frames::{proof_seeds, seeds},
    test_router::{SEPARATOR, TestRouter},
};

static CONVERSATIONS: LazyLock<Vec<Vec<u8>>> = LazyLock::new(seeds::conversations);

fn past(entries: Vec<Entry>) -> Past {
    let neighbors = (0..2).map(|id| Some(NeighborId(id))).collect();
    let ports = (0..5).map(|id| Some(PortId(id))).collect();
    Past { entries, neighbors, ports, now: 5, ..Past::default() }
}

fn resume_entries(entries: Vec<Entry>) -> bool {
    resume(past(entries), Start::first(&CONTROL_CONFIG))
}

/// Resumes from a whole file, whose ports are taken to be the router's.
fn resume_file(header: Header, entries: Vec<Entry>) -> bool {
    let past = past(entries);
    let saved =
        Saved { neighbors: header.neighbors, blocks: header.blocks, sessions: header.sessions };
    let ports = &past.ports[..CONTROL_CONFIG.ports.len()];
    let restart = Restart { ports, unchanged_ports: ports, age: Duration::ZERO, starts: 1 };
    let (start, neighbors) = Start::resume(&CONTROL_CONFIG, saved, restart);
    resume(Past { neighbors, ..past }, start)
}

/// A router that accepts the state must forward, run its control plane, resume from its own saved
/// copy, and expire every entry in time.
fn resume(from: Past, start: Start) -> bool {
    let Some(mut router) = ControlledRouter::new(&from, start) else { return false };
    // In between, keep-alives fall due, and the HIPs that have been challenged become their own senders.
    for _ in 0..2 {
        CONVERSATIONS.iter().step_by(3).for_each(|input| drop(router.forward(input)));
        router.wait(Duration::from_secs(1));
    }
    let again = Past { now: router.harness.now, ..past(router.harness.router.save()) };
    assert!(
        TestRouter::new(Kernels::best(), &again).is_some(),
        "it cannot resume from its own copy"
    );
    // Withdrawn entries and idle ones are freed by different rules.
    if from.entries.len().is_multiple_of(2) {
        router.rekey();
    }
    router.expire_entries();
    true
}

/// Returns a router that has forwarded a few conversations, first without proofs and then with them.
fn router_with_traffic(journal: Option<Arc<Journal>>, turn: usize) -> TestRouter {
    let mut harness = TestRouter::new(Kernels::best(), &Past { journal, ..past(vec![]) }).unwrap();
    let few = |all: &[Vec<u8>]| {
        all.iter().skip(turn).step_by(4).cloned().collect::<Vec<_>>().join(&SEPARATOR[..])
    };
    harness.run_input(&few(&CONVERSATIONS));
    harness.require_proofs();
    harness.run_input(&few(&proof_seeds::conversations()));
    harness
}

/// An entry as its bytes, which `docs/formats.md` lays out.
type RawEntry = [u8; size_of::<Entry>()];
const TABLE: usize = 1;
const SENDERS: u8 = 7;
const HORIZON: u8 = 8;

/// Only a router that is short of room saves a horizon, so this one is made up.
fn horizon() -> RawEntry {
    let mut entry = [0; _];
    entry[..12].copy_from_slice(&[1, HORIZON, 0, 0, 1, 0, 0, 0, 3, 0, 0, 0]);
    entry
}

/// Version 1 has no senders. Its DRT is in tables 1 and 2, and has the neighbour and the HIP in the sender's place.
fn as_version_1(mut entry: RawEntry) -> Option<RawEntry> {
    if matches!(entry[TABLE], 5 | 6) {
        let is_own_sender = entry[20..23] == entry[8..11];
        entry[TABLE] -= 4;
        entry.copy_within(8..12, 20);
        entry[8..16].fill(0);
        return is_own_sender.then_some(entry);
    }
    (entry[TABLE] < SENDERS).then_some(entry)
}

fn entry_seeds() -> Vec<Vec<u8>> {
    let mut seeds = Vec::new();
    for turn in 0..4 {
        let saved: Vec<RawEntry> =
            cast_slice(&router_with_traffic(None, turn).router.save()).into();
        seeds.push(saved.iter().copied().filter_map(as_version_1).collect());
        seeds.push([saved, vec![horizon()]].concat());
    }
    let tables: BTreeSet<_> = seeds.iter().flatten().map(|entry: &RawEntry| entry[TABLE]).collect();
    assert_eq!(tables, (0..=HORIZON).collect(), "the seeds leave out a table");
    seeds.into_iter().map(Vec::into_flattened).collect()
}

/// The input is a state file without its checksum. It is read as it is, and then with the right
/// checksum appended.
pub const FILE: Parser = Parser {
    name: "file",
    feed: |bytes| {
        let read = |bytes: &[u8]| state_file::read(bytes, bytes.len() as u64);
        let _ = read(bytes);
        let Ok((header, entries)) = read(&[bytes, &Sha256::digest(bytes)].concat()) else {
            return false;
        };
        let mut again = Vec::new();
        state_file::write(&mut again, &header, &entries).unwrap();
        assert_eq!(read(&again).unwrap().1, entries);
        resume_file(header, entries)
    },
    seeds: || {
        let time = json!({ "secs": 1, "nanos": 2 });
        let names = json!({ "hip": "100.64.0.9", "origin_id": "100.64.1.9" });
        let flow = json!({ "from": 1, "names": names, "server": "198.18.0.2" });
        let block = json!({
            "key": [null, 5], "flow": flow, "whom": "Host", "whole_router": false, "alias": "100.64.2.9",
            "left": time, "onward": 6, "is_stale": false,
        });
        let neighbor = json!({
            "name": "n", "port": 2, "mac": "02:00:00:00:01:01", "interval": "100.65.0.0/22",
            "address": "10.0.0.2", "address6": null, "generation": 8, "has_confirmed": true,
        });
        let sessions = ["198.19.0.2", "2001:db8:19::2"].map(|server| {
            json!({ "subject": { "origin": 100, "server": server }, "egress": vec![9; 32], "until": 90 })
        });
        let header = json!({
            "interval": "100.64.0.0/22",
            "identity": {
                "secret": vec![1; 16], "seed": vec![2; 16], "starts": 1, "loss": { "count": 1, "until": 9 }
            },
            "moment": { "boot": "b", "since_boot": time, "second": 5 },
            "is_final": false, "journal": 7, "position": 3, "ports": [["lan", "02:00:00:00:00:01"]],
            "neighbors": { "generation": 9, "is_new_until": 20, "list": [null, neighbor] },
            "blocks": { "records": [block], "lifted": [[4, flow, time]], "generations": [[1, 8]] },
            "sessions": sessions,
        });
        let header = serde_json::from_value(header).unwrap();
        let mut whole = Vec::new();
        state_file::write(&mut whole, &header, &router_with_traffic(None, 0).router.save()[..2])
            .unwrap();
        vec![whole[..whole.len() - Sha256::output_size()].into()]
    },
};

pub const ENTRIES: Parser = Parser {
    name: "entries",
    feed: |bytes| {
        resume_entries(bytes.chunks_exact(size_of::<Entry>()).map(pod_read_unaligned).collect())
    },
    seeds: entry_seeds,
};

/// One slot of a journal. It holds the header, or a sequence number and an entry, and ends with a
/// checksum.
type Slot = [u64; 8];
const UNUSED: Slot = [u64::MAX; 8];

fn open(path: &Path) -> File {
    File::options().read(true).write(true).open(path).unwrap()
}

/// The input is the journal position of the saved copy, followed by the slots that are in use. A
/// checksum of 0 is replaced by the right one.
pub const JOURNAL: Parser = Parser {
    name: "journal",
    feed: |bytes| {
        let Some((&position, bytes)) = bytes.split_first_chunk() else { return false };
        let mut slots = vec![UNUSED; Journal::BYTES / size_of::<Slot>()];
        let given = bytes.chunks_exact(size_of::<Slot>()).map(pod_read_unaligned::<Slot>);
        for (number, mut slot) in given.enumerate() {
            let (at, id) = match number {
                0 => (0, slot[2]),
                _ => (1 + slot[0] % Journal::NOTES, slots[0][2]),
            };
            if slot[7] == 0 {
                let mut hasher = SipHasher13::new_with_keys(id, 1);
                hasher.write(cast_slice(&slot[..7]));
                slot[7] = hasher.finish();
            }
            slots[at as usize] = slot;
        }
        let journal = files::as_file(cast_slice(&slots), |path| Journal::open(&open(path)));
        journal
            .and_then(|it| it.replay(vec![], u64::from_le_bytes(position), 5))
            .is_ok_and(resume_entries)
    },
    seeds: || {
        (0..4)
            .map(|turn| files::as_file(&vec![0; Journal::BYTES], |it| journal_seed(it, turn)))
            .collect()
    },
};

fn journal_seed(path: &Path, turn: usize) -> Vec<u8> {
    let harness =
        router_with_traffic(Some(Arc::new(Journal::create(&open(path), 7, 0).unwrap())), turn);
    harness.router.forget_neighbor(NeighborId(1));
    let mut slots = vec![UNUSED; Journal::BYTES / size_of::<Slot>()];
    cast_slice_mut(&mut slots).copy_from_slice(&fs::read(path).unwrap());
    slots.retain(|slot| slot[0] != UNUSED[0]);
    slots.iter_mut().for_each(|slot| slot[7] = 0);
    [&0u64.to_le_bytes()[..], cast_slice(&slots)].concat()
}
