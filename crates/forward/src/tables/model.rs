//! Two workers on the tables under loom, which tries their interleavings and the stale loads that the
//! orderings allow. See `make test-model`.

use std::{
    collections::BTreeSet,
    fmt::Debug,
    sync::{Arc, Mutex},
};

use lockfree::atomic::AtomicU32;
use loom::{sync::mpsc, thread};

use super::{
    bindings::Bindings,
    chains::Chains,
    drt::{ClientFlow, Drt, Rules, Way},
    hrt::{Hrt, Owned},
    reach::Reach,
    records::{
        CHOSEN, Entry, GIVEN, Keys, Records, Remarks, Slab, Words, address, batch::BatchKeys,
    },
    refusal::Refusal,
    senders::Senders,
};
use crate::{
    clock::Clock,
    family::Family,
    ids::{Hip, NeighborId, OriginId, PortId, SenderId, Station, Upstream},
    journal::{Notes, Past, table},
    reason::Reason,
    secret::{Mixer, Purpose, Secret},
    settings::{Faces, Limits, Port, Settings},
    simd::{Addresses, Column, Mask, One, V6},
};

const START: Clock = Clock { now: 1, idle_time: 10 };
/// What was last used at the start has rested by now.
const LATER: Clock = Clock { now: 100, idle_time: 10 };

/// Runs every schedule. Together they must have just these outcomes: one that never comes is no test.
#[track_caller]
fn check<T: Ord + Debug + Send + 'static>(
    outcomes: impl IntoIterator<Item = T>,
    model: impl Fn() -> T + Send + Sync + 'static,
) {
    let mut builder = loom::model::Builder::new();
    builder.preemption_bound.get_or_insert(2);
    builder.max_branches = 100_000;
    let seen = Arc::new(Mutex::new(BTreeSet::new()));
    let (noted, model) = (Arc::clone(&seen), Arc::new(model));
    builder.check(move || {
        let model = Arc::clone(&model);
        let outcome = spawn(move || model()).join().unwrap();
        noted.lock().unwrap().insert(outcome);
    });
    assert_eq!(*seen.lock().unwrap(), outcomes.into_iter().collect());
}

/// A batch does not fit loom's usual stack.
fn spawn<T: Send + 'static>(job: impl FnOnce() -> T + Send + 'static) -> thread::JoinHandle<T> {
    thread::Builder::new().stack_size(1 << 15).spawn(job).unwrap()
}

/// Runs two jobs on one table at once.
fn race<S: Send + Sync + 'static, A: Send + 'static, B>(
    table: &Arc<S>,
    first: impl FnOnce(&S) -> A + Send + 'static,
    second: impl FnOnce(&S) -> B,
) -> (A, B) {
    let shared = Arc::clone(table);
    let first = spawn(move || first(&shared));
    let second = second(table);
    (first.join().unwrap(), second)
}

fn has_rested(entry: Entry) -> bool {
    LATER.has_rested(entry.stamp())
}

fn secret() -> Secret {
    Secret::new([1; 16], [1; 16])
}

fn mixer() -> Mixer {
    secret().mixer(Purpose::DrtBuckets)
}

fn settings() -> Settings {
    let mut settings = Settings::new("100.64.0.0/29".parse().unwrap(), [1; 16]);
    let subnet = "198.18.0.1/24".parse().unwrap();
    settings.ports.push(Port::new(Faces::Hosts, wire::Mac([2; 6]), vec![subnet]));
    settings.shards = 2;
    settings.limits = Limits::new(settings.interval, 4);
    let limits = &mut settings.limits;
    (limits.hrt_per_neighbor, limits.drt_per_router, limits.drt_per_host) = (4, 4, 4);
    settings
}

#[test]
fn an_item_is_found_while_the_one_before_it_moves_to_another_chain() {
    check([Some(())], || {
        // With a shard for each bucket, keys of one owner are of one chain.
        let (chains, links) = (Chains::new(1, 128, mixer()), <[AtomicU32; 3]>::default());
        let key = [0; 2];
        let other = (1..).map(|word| [word, 0]).find(|&it| chains.owner(it) != chains.owner(key));
        (1..=2).for_each(|item| chains.insert(key, item, |item| &links[item as usize]));
        let (_, found) = race(
            &Arc::new((chains, links)),
            move |(chains, links)| {
                chains.remove(key, 2, |item| &links[item as usize]);
                chains.insert(other.unwrap(), 2, |item| &links[item as usize]);
            },
            |(chains, links)| {
                chains.find(key, |item| &links[item as usize], |item| (item == 1).then_some(()))
            },
        );
        found
    });
}

/// The address is given, and the word above it chosen.
struct Layout;

impl Keys for Layout {
    const MASKS: [Words; 2] = [[0, u32::MAX as u64, !0, !0], [0, (u32::MAX as u64) << 32, 0, 0]];
    const TABLE: u8 = table::BINDINGS;
}

/// Two records for one address, which differ in all else.
const OLD: Words = [1, 1 << 32 | 7, 7, 7];
const NEW: Words = [2, 2 << 32 | 7, 7, 7];

/// A table with room for one record.
fn records(first: Option<Words>) -> (Arc<Records<Layout>>, Slab) {
    let records = Records::new(Family::V6, 1, 1, mixer(), Notes(None));
    let mut slab = records.slab(0);
    assert_eq!(records.insert(&mut slab, first.into_iter(), START.now, Remarks::default()), first);
    slab.begin_sweep();
    (Arc::new(records), slab)
}

/// The words and stamp of the record for the address, as the scalar path or the kernels read them.
fn look_up(records: &Records<Layout>, in_batch: bool) -> Option<(Words, u32)> {
    if !in_batch {
        return records.find(GIVEN, OLD).map(|entry| (entry.words, entry.stamp()));
    }
    let (mut addresses, any) = (Addresses::<V6>::default(), &Column::default());
    addresses.put(0, address(OLD));
    let keys = BatchKeys { first: [any; 2], other: any, addresses: &addresses };
    let found = records.find_all::<One, V6, GIVEN>(Mask::of(0), keys);
    let first = u64::from(found.first[1][0]) << 32 | u64::from(found.first[0][0]);
    let words = super::records::words(first, found.other[0], found.addresses.get(0));
    found.lanes.has(0).then_some((words, found.stamps[0]))
}

#[test]
fn a_record_that_is_used_again_is_never_read_half_old_and_half_new() {
    for in_batch in [false, true] {
        check([Some((OLD, START.now)), None, Some((NEW, LATER.now))], move || {
            let (records, mut slab) = records(Some(OLD));
            let reuse = move |records: &Records<_>| {
                records.sweep(&mut slab, 1, has_rested, drop);
                records
                    .insert(&mut slab, [NEW].into_iter(), LATER.now, Remarks::default())
                    .unwrap();
            };
            race(&records, reuse, |records| look_up(records, in_batch)).1
        });
    }
}

#[test]
fn whoever_finds_a_new_record_by_its_given_key_finds_it_by_the_chosen_one() {
    for in_batch in [false, true] {
        check([None, Some(true)], move || {
            let (records, mut slab) = records(None);
            race(
                &records,
                move |records| {
                    records.insert(&mut slab, [OLD].into_iter(), START.now, Remarks::default())
                },
                |records| look_up(records, in_batch).map(|_| records.find(CHOSEN, OLD).is_some()),
            )
            .1
        });
    }
}

#[test]
fn a_record_is_revived_or_freed_but_not_both() {
    check([(true, true), (false, false)], || {
        let (records, mut slab) = records(Some(OLD));
        let (_, revived) = race(
            &records,
            move |records| records.sweep(&mut slab, 1, has_rested, drop),
            |records| records.find(GIVEN, OLD).is_some_and(|entry| records.refresh(entry, LATER)),
        );
        (revived, records.find(CHOSEN, OLD).is_some())
    });
}

#[test]
fn a_record_is_refreshed_or_retired_but_not_both() {
    check([(true, false), (false, true)], || {
        let (records, _) = records(Some(OLD));
        let entry = records.find(GIVEN, OLD).unwrap();
        race(&records, move |it| it.retire(entry), |it| it.refresh(entry, LATER))
    });
}

/// Two neighbours that send the same HIP, so that the second is displaced.
fn upstream(neighbor: u8) -> Upstream {
    Upstream::new(NeighborId(neighbor), Hip(1))
}

/// What the relay does for a frame that missed.
fn enter(hrt: &Hrt, owned: &mut Owned, upstream: Upstream) -> Result<u32, Refusal> {
    let found = hrt.find(upstream, START);
    found.map_or_else(|| hrt.insert(owned, upstream, Reach(0), START), Ok).map(|hip| hip.0)
}

/// An HRT with the entries of two neighbours, and the shard that made them.
fn hrt() -> (Arc<Hrt>, Owned, [Hip; 2]) {
    let hrt = Hrt::new(&Settings { shards: 1, ..settings() }, &secret(), &Past::default());
    let mut owned = hrt.owned(0);
    let hips = [0, 1].map(|from| Hip(enter(&hrt, &mut owned, upstream(from)).unwrap()));
    owned.begin_sweep();
    (Arc::new(hrt), owned, hips)
}

#[test]
fn an_hrt_entry_is_revived_or_freed_but_not_both() {
    for from in [0, 1] {
        check([(true, true, 1), (false, false, 0)], move || {
            let (hrt, mut owned, _) = hrt();
            let (_, revived) = race(
                &hrt,
                move |hrt| hrt.sweep(&mut owned, LATER, 2),
                |hrt| hrt.find(upstream(from), LATER).is_some(),
            );
            (revived, hrt.find(upstream(from), LATER).is_some(), hrt.entries_of(NeighborId(from)))
        });
    }
}

#[test]
fn two_workers_that_extend_an_entry_are_charged_once_and_keep_both_next_hops() {
    check([(true, vec![5, 6])], || {
        let (hrt, mut owned, [hip, _]) = hrt();
        // There is room for two entries that reach so far.
        let (from, far) = (NeighborId(0), Reach(3));
        let forward = |next| {
            move |hrt: &Hrt| {
                hrt.extend(hip, from, far).unwrap();
                hrt.forward_to(hip, NeighborId(next));
            }
        };
        race(&hrt, forward(5), forward(6));
        let second = hrt.insert(&mut owned, Upstream::new(from, Hip(2)), far, START);
        (second.is_ok(), hrt.next_hops(hip).take(2).map(|next| next.0).collect())
    });
}

/// Each of two workers gets a frame. One that is refused for another shard is handed to that, over a
/// queue, and run again. Returns what the frames came to, and how many were handed off.
fn hand_off<T, S, F>(
    table: &Arc<T>,
    shard: impl Fn(&T, usize) -> S,
    frames: [F; 2],
    run: fn(&T, &mut S, F) -> Result<u32, Refusal>,
) -> (Vec<Result<u32, Reason>>, usize)
where
    T: Send + Sync + 'static,
    S: Send + 'static,
    F: Copy + Send + 'static,
{
    let ((to_first, firsts), (to_second, seconds)) = (mpsc::channel(), mpsc::channel());
    let worker = |id: usize, inbox: mpsc::Receiver<Option<F>>, other: mpsc::Sender<Option<F>>| {
        let (mut shard, frame) = (shard(table, id), frames[id]);
        move |table: &T| {
            let first = run(table, &mut shard, frame);
            other.send((first == Err(Refusal::Owner(1 - id))).then_some(frame)).unwrap();
            let parcel = inbox.recv().unwrap();
            (first, parcel.map(|frame| run(table, &mut shard, frame)))
        }
    };
    let (one, other) = race(table, worker(0, firsts, to_second), worker(1, seconds, to_first));
    let last = [other.1.unwrap_or(one.0), one.1.unwrap_or(other.0)].map(|outcome| {
        outcome.map_err(|refusal| match refusal {
            Refusal::Drop(reason) => reason,
            other => panic!("the owner gave {other:?}"),
        })
    });
    (last.into(), one.1.iter().chain(&other.1).count())
}

#[test]
fn a_hip_that_reaches_two_workers_gets_one_entry() {
    check([0, 1], || {
        let hrt = Arc::new(Hrt::new(&settings(), &secret(), &Past::default()));
        let (hips, handed_off) = hand_off(&hrt, Hrt::owned, [upstream(0); 2], enter);
        assert!(hips[0].is_ok() && hips[0] == hips[1] && hrt.entries_of(NeighborId(0)) == 1);
        handed_off
    });
}

#[test]
fn two_neighbors_with_one_hip_never_share_an_entry() {
    check([1], || {
        let hrt = Arc::new(Hrt::new(&settings(), &secret(), &Past::default()));
        let (hips, handed_off) = hand_off(&hrt, Hrt::owned, [0, 1].map(upstream), enter);
        assert_ne!(hips[0].unwrap(), hips[1].unwrap());
        handed_off
    });
}

fn flow((drt, senders): &(Drt, Senders), slab: &mut Slab, origin: u32) -> Result<u32, Refusal> {
    let flow =
        ClientFlow { sender: SenderId(1), origin: OriginId(origin), destination: 0xc612_0002 };
    let way = Way { neighbor: NeighborId(0), hip: Hip(1), rank: 0 };
    let rules = Rules::new(Family::V4, &settings(), &secret(), None);
    let known = drt.refresh(flow, way.hip, senders, START);
    known.map_or_else(|| drt.insert((slab, &rules), flow, way, senders, START), Ok)
}

#[test]
fn a_flow_that_reaches_two_workers_gets_one_alias() {
    check([0, 1], || {
        let drt = Drt::new(Family::V4, &settings(), &secret(), &Past::default());
        let tables = Arc::new((drt, Senders::new(settings().interval.into(), Notes(None))));
        let slab = |(drt, _): &(Drt, Senders), shard| drt.slab(shard);
        let (aliases, handed_off) = hand_off(&tables, slab, [3, 3], flow);
        assert!(aliases[0].is_ok() && aliases[0] == aliases[1] && tables.0.iter().count() == 1);
        handed_off
    });
}

#[test]
fn two_shards_that_would_like_one_name_take_two() {
    check([true], || {
        let records = Arc::new(Records::<Layout>::new(Family::V4, 2, 2, mixer(), Notes(None)));
        let insert = |shard| {
            move |records: &Records<_>| {
                let given = (1..).find(|&given| records.owner([0, given, 0, 0]) == shard).unwrap();
                let candidates = (1..99).map(|chosen| [0, chosen << 32 | given, 0, 0]);
                records
                    .insert(&mut records.slab(shard), candidates, START.now, Remarks::default())
                    .unwrap()[1]
                    >> 32
            }
        };
        let (one, other) = race(&records, insert(0), insert(1));
        one != other
    });
}

#[test]
fn of_two_stations_that_claim_an_address_one_gets_it() {
    check([(1, 1)], || {
        let bindings =
            Arc::new(Bindings::new(Family::V4, &settings(), &secret(), &Past::default()));
        let stations = [4, 6].map(|byte| Station::new(PortId(0), wire::Mac([byte; 6])));
        let (origins, _) = hand_off(&bindings, Bindings::slab, stations, |it, slab, station| {
            it.learn(slab, (0xc612_0002, true), station, START).map(|origin| origin.0)
        });
        let refused = origins.iter().filter(|&&it| it == Err(Reason::SpoofedSource));
        (refused.count(), bindings.iter().count())
    });
}
