//! The workers on DPDK's own drivers.

use std::{
    collections::{HashMap, HashSet},
    net::{Ipv4Addr, SocketAddrV4},
    os::unix::process::ExitStatusExt,
    path::Path,
    process::Command,
    sync::{
        Mutex, OnceLock,
        atomic::{AtomicUsize, Ordering::SeqCst},
    },
    thread,
};

use api::Config;
use dpdk::{BURST, Burst, Eal, EalOptions, Hugepages, Pool, RxQueue, TxQueue};
use forward::{PortId, Reason};
use peard::{Engine, Probe};
use rand::prelude::*;
use wire::{Mac, build, ipv4, label::Label};

const CORE: PortId = PortId(0);
const LAN: PortId = PortId(1);
const OURS: Mac = Mac([2, 0, 0, 0, 0, 1]);
const SERVER: (Ipv4Addr, Mac) = (Ipv4Addr::new(198, 18, 0, 2), Mac([2, 0, 0, 0, 0, 9]));

fn eal() -> Eal {
    static EAL: OnceLock<Eal> = OnceLock::new();
    *EAL.get_or_init(|| {
        Eal::init(&EalOptions {
            hugepages: Hugepages::Never,
            memory_mib: 256,
            ..Default::default()
        })
        .unwrap()
    })
}

/// The neighbours have the MACs that end in 1 and 2, so the first is this router itself.
fn engine(cores: &str, core: &str, lan: &str) -> Engine {
    let text = format!(
        "interval = '100.64.0.0/16'
        engine.cores = {cores}
        port = [
            {{ name = 'core', faces = 'routers', mac = '{OURS}', {core} }},
            {{ name = 'lan', faces = 'hosts', mac = '{OURS}', addresses = ['198.18.0.1/24'], {lan} }},
        ]
        neighbor = [
            {{ name = 'a', port = 'core', mac = '02:00:00:00:00:01', interval = '100.64.0.0/16' }},
            {{ name = 'b', port = 'core', mac = '02:00:00:00:00:02', interval = '100.66.0.0/16' }},
        ]
        host = [{{ address = '{}', mac = '{}' }}]
        route = [{{ prefix = '203.0.113.0/24', via = 'a', distance = 5 }}]",
        SERVER.0, SERVER.1
    );
    Engine::new(eal(), &mut Config::parse(Path::new("test"), &text).unwrap()).unwrap()
}

const NULL: &str = "device = 'net_null'";

fn udp(from: Ipv4Addr, to: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    build::udp(SocketAddrV4::new(from, 9), SocketAddrV4::new(to, 9), payload)
}

fn from_neighbor(neighbor: u8, hip: u32, to: Ipv4Addr, payload: &[u8]) -> Vec<u8> {
    let hip = Ipv4Addr::from(0x6440_0000 + hip);
    let labelled =
        build::labelled(&udp(Ipv4Addr::UNSPECIFIED, to, payload), hip, Label::forward(hip, 0), 9);
    build::frame(Mac([2, 0, 0, 0, 0, neighbor]), OURS, &labelled)
}

type Frames = Mutex<Vec<Vec<u8>>>;

/// Gives a worker the frames that wait at each port, and keeps what it sends.
#[derive(Clone, Copy)]
struct Cable<'a> {
    pool: Pool,
    waiting: [&'a Frames; 2],
    sent: &'a [Frames; 2],
}

impl Probe for Cable<'_> {
    fn receive(&mut self, port: PortId, _: &mut RxQueue, burst: &mut Burst) {
        let mut waiting = self.waiting[port.index()].lock().unwrap();
        std::iter::from_fn(|| waiting.pop())
            .take(BURST)
            .for_each(|frame| burst.push(self.pool.copy(&frame).unwrap()).unwrap());
    }

    fn send(&mut self, port: PortId, queue: &mut TxQueue, burst: &mut Burst) {
        self.sent[port.index()]
            .lock()
            .unwrap()
            .extend(burst.iter().map(|mbuf| mbuf.data().to_vec()));
        queue.send(burst);
    }
}

fn drops(engine: &Engine) -> Vec<(&'static str, u64)> {
    Reason::ALL
        .iter()
        .map(|&reason| (reason.name(), engine.router.dropped(reason)))
        .filter(|drop| drop.1 != 0)
        .collect()
}

/// Runs one worker until it has nothing to do, and returns what it sent on each port.
fn run(engine: &mut Engine, frames: [Vec<Vec<u8>>; 2]) -> [Vec<Vec<u8>>; 2] {
    let (waiting, sent) = (frames.map(Mutex::new), Default::default());
    let mut cable = Cable { pool: engine.pool(CORE), waiting: waiting.each_ref(), sent: &sent };
    while engine.workers[0].poll(&mut cable, &mut forward::pin()) {}
    sent.map(|frames| frames.into_inner().unwrap())
}

#[test]
fn with_the_two_directions_on_different_workers_nothing_is_lost() {
    const KEYS: usize = 16_000;
    let mut engine = engine("[0, 1]", NULL, NULL);
    // Both neighbours use the same HIPs, and each key comes twice.
    let question = |key: usize| {
        from_neighbor(1 + key as u8 % 2, key as u32 / 2, SERVER.0, &(key as u16).to_be_bytes())
    };
    let questions = Mutex::new((0..2 * KEYS).map(|twice| question(twice / 2)).collect());
    let (answers, none, sent, answered) =
        (Frames::default(), Frames::default(), <[Frames; 2]>::default(), AtomicUsize::new(0));
    let (pool, router, mut aliases) = (engine.pool(CORE), &engine.router, HashSet::new());
    let is_over = || {
        sent[0].lock().unwrap().len() == 2 * KEYS
            || Reason::ALL.iter().any(|&reason| router.dropped(reason) != 0)
    };
    thread::scope(|scope| {
        for (worker, waiting) in
            engine.workers.iter_mut().zip([[&questions, &none], [&none, &answers]])
        {
            let mut cable = Cable { pool, waiting, sent: &sent };
            scope.spawn(move || {
                let _registered = eal().register_thread().unwrap();
                while !is_over() {
                    worker.poll(&mut cable, &mut forward::pin());
                    thread::yield_now();
                }
            });
        }
        while !is_over() {
            for frame in std::mem::take(&mut *sent[1].lock().unwrap()) {
                let alias = Ipv4Addr::from(ipv4::split(&frame[14..]).unwrap().0.source);
                aliases.insert((alias, frame[42..].to_vec()));
                answers.lock().unwrap().push(build::frame(
                    SERVER.1,
                    OURS,
                    &udp(SERVER.0, alias, &frame[42..]),
                ));
                answered.fetch_add(1, SeqCst);
            }
            thread::yield_now();
        }
    });
    assert_eq!((drops(&engine), answered.into_inner()), (vec![], 2 * KEYS));
    assert_eq!([aliases.len(), aliases.into_iter().collect::<HashMap<_, _>>().len()], [KEYS; 2]);
    assert_eq!([engine.router.hrt(0).count() - 1, engine.router.drt(0).count()], [KEYS; 2]);
    for frame in sent[0].lock().unwrap().iter() {
        let key = usize::from(u16::from_be_bytes([frame[50], frame[51]]));
        assert_eq!((&frame[..6], &frame[30..34]), (&question(key)[6..12], &question(key)[26..30]));
    }
}

#[test]
fn arbitrary_bytes_never_panic_a_worker_or_leak_an_mbuf() {
    let (mut engine, mut rng) = (engine("[0]", NULL, NULL), StdRng::seed_from_u64(1));
    let targets = [
        SERVER.0,
        [198, 18, 0, 1].into(),
        [198, 18, 0, 77].into(),
        [203, 0, 113, 1].into(),
        [192, 0, 2, 1].into(),
    ];
    let mut frame = |port| {
        let (to, payload) = (
            *targets.choose(&mut rng).unwrap(),
            vec![3; [0, 20, 1464, 1472][rng.random_range(0..4)]],
        );
        let mut frame = match port {
            CORE => from_neighbor(2, rng.random_range(0..99), to, &payload),
            _ => build::frame(SERVER.1, OURS, &udp(SERVER.0, to, &payload)),
        };
        for _ in 0..rng.random_range(0..4) {
            frame[rng.random_range(0..42)] = rng.random();
        }
        ipv4::seal(&mut frame[14..]);
        match rng.random_range(0..8) {
            0 => (0..rng.random_range(0..2000)).map(|_| rng.random()).collect(),
            1 => frame[..rng.random_range(0..42)].to_vec(),
            _ => frame,
        }
    };
    let sent = run(&mut engine, [CORE, LAN].map(|port| (0..50_000).map(|_| frame(port)).collect()));
    assert!(sent.iter().all(|frames| frames.len() > 5000));
    assert!(
        ["hold-full", "no-tap", "malformed"]
            .iter()
            .all(|&reason| drops(&engine).iter().any(|drop| drop.0 == reason))
    );
    let pool = engine.pool(CORE);
    assert!((1..=256).contains(&pool.in_use()), "only frames that wait for ARP are kept");
    drop(engine);
    assert_eq!(pool.in_use(), 0);
}

/// What is sent on a `net_ring` port comes in on it again.
#[test]
fn on_net_ring_a_router_that_is_its_own_next_hop_forwards_once() {
    struct First(Option<dpdk::Mbuf>);
    impl Probe for First {
        fn receive(&mut self, port: PortId, queue: &mut RxQueue, burst: &mut Burst) {
            match port {
                CORE => _ = queue.receive(burst),
                _ => self.0.take().into_iter().for_each(|mbuf| burst.push(mbuf).unwrap()),
            }
        }
    }
    let mut engine = engine("[0]", "device = 'net_ring'", NULL);
    let frame = build::frame(SERVER.1, OURS, &udp(SERVER.0, [203, 0, 113, 1].into(), b""));
    let mut first = First(engine.pool(LAN).copy(&frame));
    while engine.workers[0].poll(&mut first, &mut forward::pin()) {}
    assert_eq!(drops(&engine), [("tfr", 1)]);
}

#[test]
fn vlans_share_a_device_and_keep_their_ports_apart() {
    let mut engine =
        engine("[0]", "device = 'net_null', vlan = 10", "device = 'net_null', vlan = 300");
    let frame = from_neighbor(2, 7, SERVER.0, b"tagged");
    let tagged = |tag: [u8; 2]| [&frame[..12], &[0x81, 0], &tag, &frame[12..]].concat();
    let frames =
        vec![tagged([0, 10]), tagged([0, 11]), tagged([1, 44]), tagged([0xe0, 10]), frame.clone()];
    let [core, lan] = run(&mut engine, [frames, vec![]]);
    assert_eq!((core.len(), lan.len()), (0, 2));
    assert_eq!(
        (&lan[0][..6], &lan[0][12..18], &lan[0][46..]),
        (&SERVER.1.0[..], &[0x81, 0, 1, 44, 8, 0][..], &b"tagged"[..])
    );
    assert_eq!(drops(&engine), [("ip-options", 1), ("unknown-vlan", 2)]);
}

#[test]
fn a_held_frame_does_not_outlive_its_neighbors_hips() {
    let silent = Ipv4Addr::new(198, 18, 0, 3);
    for is_forgotten in [false, true] {
        let mut engine = engine("[0]", NULL, NULL);
        run(&mut engine, [vec![from_neighbor(2, 7, silent, b"")], vec![]]);
        if is_forgotten {
            engine.router.forget_neighbor(forward::NeighborId(1));
        }
        let own = (OURS, Ipv4Addr::new(198, 18, 0, 1));
        let reply = wire::arp::frame(wire::arp::REPLY, (Mac([6; 6]), silent), own);
        run(&mut engine, [vec![], vec![reply.to_vec()]]);
        let dropped = engine.router.dropped(Reason::NeighborDown);
        assert_eq!(
            (dropped, engine.router.hrt(0).count()),
            if is_forgotten { (1, 1) } else { (0, 2) }
        );
    }
}

#[test]
fn with_an_empty_pool_only_what_needs_a_new_mbuf_is_lost() {
    struct InHand(Burst, usize);
    impl Probe for InHand {
        fn receive(&mut self, port: PortId, queue: &mut RxQueue, burst: &mut Burst) {
            match port {
                CORE if self.0.is_empty() => {}
                CORE => assert_eq!(queue.receive(burst), 0),
                _ => std::mem::swap(burst, &mut self.0),
            }
        }

        fn send(&mut self, _: PortId, queue: &mut TxQueue, burst: &mut Burst) {
            self.1 += queue.send(burst);
        }
    }
    let mut engine = engine("[0]", NULL, NULL);
    // The second has no route, and so calls for an ICMP error.
    let frames = [[203, 0, 113, 1], [192, 0, 2, 1]]
        .map(|to| build::frame(SERVER.1, OURS, &udp(SERVER.0, to.into(), b"")));
    let (pool, mut in_hand) = (engine.pool(LAN), InHand(Burst::default(), 0));
    frames.iter().for_each(|frame| in_hand.0.push(pool.copy(frame).unwrap()).unwrap());
    let hoard: Vec<_> = std::iter::from_fn(|| pool.alloc(64)).collect();
    while engine.workers[0].poll(&mut in_hand, &mut forward::pin()) {}
    let mut dropped = drops(&engine);
    dropped.sort();
    assert_eq!((in_hand.1, dropped), (1, vec![("no-mbuf", 1), ("no-route", 1)]));

    drop(hoard);
    assert_eq!(run(&mut engine, [vec![], frames.into()]).map(|sent| sent.len()), [1, 1]);
}

/// It runs itself again, as the process that is to die.
#[test]
fn a_worker_that_panics_takes_the_process_down() {
    struct Faulty;
    impl Probe for Faulty {
        fn receive(&mut self, _: PortId, _: &mut RxQueue, _: &mut Burst) {
            panic!("a fault");
        }
    }
    if std::env::var_os("PEAR_TEST_DIES").is_some() {
        peard::logging::init().and_then(|()| peard::forbid_core_dumps()).unwrap();
        let mut worker = engine("[0]", NULL, NULL).workers.remove(0);
        let work = move || worker.poll(&mut Faulty, &mut forward::pin());
        let _ = thread::Builder::new().name("worker0".into()).spawn(work).unwrap().join();
        return;
    }
    let mut again = Command::new(std::env::current_exe().unwrap());
    let output = again.arg("a_worker_that_panics").env("PEAR_TEST_DIES", "1").output().unwrap();
    let log = String::from_utf8_lossy(&output.stderr);
    assert_eq!(output.status.signal(), Some(nix::libc::SIGABRT), "{log}");
    assert!(log.contains("error: the router stops, because thread worker0 panicked"), "{log}");
}
