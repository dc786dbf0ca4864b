//! Two whole control planes on one link, stepped by hand. The simulator runs many more.

#![expect(clippy::disallowed_methods, reason = "nothing else makes an instant")]

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use control::{
    Action, Config, Control, Now, Rejected, Start, Target,
    config::{self, Peers, Quotas},
    message::{End, Upstream},
};
use forward::{
    Arrival, Forwarder, Frames, HEADROOM, NeighborId, PortId, Router, Settings, Verdict, WINDOW,
    proofs::{Change, Hip, Path},
    settings::{Faces, Port},
};
use wire::{Mac, build, control::Layout, label::Label};

const CORE: PortId = PortId(0);
const SERVER: [u8; 4] = [198, 18, 0, 2];

struct Node {
    control: Control,
    router: Arc<Router>,
    forwarder: Forwarder,
}

struct Pair {
    egress: Node,
    upstream: Node,
    now: Now,
}

fn mac(number: u8) -> Mac {
    Mac([2, 0, 0, 0, 0, number])
}

impl Node {
    fn new(number: u8, now: Now) -> Self {
        let interval = format!("100.{}.0.0/16", 64 + number).parse().unwrap();
        let mut settings = Settings::new(interval, [number; 16]);
        settings.ports = vec![
            Port::new(Faces::Routers, mac(number), Vec::new()),
            Port::new(Faces::Hosts, mac(number), vec!["198.18.0.1/24".parse().unwrap()]),
        ];
        settings.hosts.push((SERVER.into(), mac(9)));
        let (router, _, mut forwarders) = Router::new(&settings);
        let port = |name: &str, key: Option<&[u8]>| config::Port {
            name: name.into(),
            key: key.map(Vec::from),
        };
        let config = Config {
            name: format!("r{number}"),
            settings,
            ports: vec![port("core", Some(b"key")), port("servers", None)],
            neighbors: Vec::new(),
            hello_interval: Duration::from_secs(1),
            accept_blocks: Peers::all(),
            trust_traceback: Peers::all(),
            accept_traceroute: Peers::all(),
            quotas: Quotas { blocks: 8, blocks_per_neighbor: 4 },
        };
        let start = Start::first(&config);
        let control = Control::new(config, Arc::clone(&router), start, [number; 32], now);
        Self { control, router, forwarder: forwarders.remove(0) }
    }

    /// Returns the frames that it sends.
    fn poll(&mut self, now: Now) -> Vec<Vec<u8>> {
        let mut frames = Vec::new();
        for action in self.control.poll(now) {
            match action {
                Action::Send { frame, .. } => frames.push(frame),
                Action::Update(update) => update.apply(&self.router),
                _ => {}
            }
        }
        frames
    }

    fn is_adjacent(&self) -> bool {
        self.control.neighbors().get(NeighborId(0)).is_some_and(|neighbor| neighbor.is_up())
    }
}

impl Pair {
    fn new() -> Self {
        let now = Now { instant: Instant::now(), second: 0 };
        let mut pair = Self { egress: Node::new(0, now), upstream: Node::new(1, now), now };
        pair.exchange(|_| true);
        pair
    }

    /// Carries frames both ways until none is left, while the time stands still. Returns those that were not
    /// to pass.
    fn exchange(&mut self, passes: impl Fn(&[u8]) -> bool) -> Vec<Vec<u8>> {
        let mut held = Vec::new();
        loop {
            let frames = [self.upstream.poll(self.now), self.egress.poll(self.now)];
            if frames.iter().all(Vec::is_empty) {
                return held;
            }
            for (to, frames) in [&mut self.egress, &mut self.upstream].into_iter().zip(frames) {
                for frame in frames {
                    match passes(&frame) {
                        true => _ = to.control.receive(self.now, CORE, &frame),
                        false => held.push(frame),
                    }
                }
            }
        }
    }

    /// Sends a datagram from upstream to the server, and returns what the operator would block.
    fn flow(&mut self) -> Target {
        let name = [100, 64, 0, 7].into();
        let udp = build::udp(([0; 4], 9), (SERVER, 9), b"");
        let frame =
            build::frame(mac(1), mac(0), &build::labelled(&udp, name, Label::forward(name, 0), 9));
        let mut buffer = [&[0; HEADROOM], &frame[..], &[0; WINDOW]].concat();
        let mut frames = Frames::default();
        frames.fill([(frame.len(), Some(&mut buffer[..]))]);
        let (guard, hip) = (forward::pin(), Hip(7));
        let path = Change::Path(hip, Path::own(hip));
        // The HIP is admitted without a proof, once its first datagram has made its HRT entry.
        self.egress.forwarder.run(Arrival::new(CORE, 0), &mut frames, &guard, &mut |_, _| {});
        self.egress.router.proofs().take_reports().for_each(drop);
        self.egress.router.proofs().apply(path);
        let verdicts =
            self.egress.forwarder.run(Arrival::new(CORE, 0), &mut frames, &guard, &mut |_, _| {});
        assert_eq!(verdicts.get(0), Verdict::Send(PortId(1)));
        let alias = self.egress.router.drt(0).next().unwrap().alias;
        Target { alias, server: SERVER.into(), whole_router: false }
    }
}

fn is_for_group(frame: &[u8]) -> bool {
    Layout::of(frame) != Some(Layout::Unicast)
}

#[test]
fn neighbors_come_up_at_once_and_go_down_three_and_a_half_intervals_after_the_last_hello() {
    let mut pair = Pair::new();
    assert!(pair.egress.is_adjacent() && pair.upstream.is_adjacent());
    let start = pair.now.instant;
    let mut wakes = Vec::new();
    while pair.egress.is_adjacent() {
        pair.now.instant = pair.egress.control.poll_at();
        pair.egress.poll(pair.now);
        wakes.push((pair.now.instant - start).as_millis());
    }
    assert_eq!(wakes, [1000, 2000, 3000, 3500]);
}

#[test]
fn a_block_that_was_sent_before_a_rekey_does_not_count_after_it() {
    let mut pair = Pair::new();
    let target = pair.flow();
    pair.egress.control.block(pair.now, target, Duration::from_secs(60)).unwrap();
    let late = pair.exchange(is_for_group);
    pair.upstream.control.rekey(pair.now, [7; 16]);
    pair.exchange(|_| true);
    assert!(pair.upstream.is_adjacent());
    assert_eq!(pair.upstream.control.receive(pair.now, CORE, &late[0]), Err(Rejected));
    let block = pair.egress.control.blocks(pair.now).next().unwrap();
    assert_eq!(block.upstream, Some(Upstream::Restarted));
}

#[test]
fn a_traceback_ends_when_the_neighbor_that_it_asks_gets_new_names() {
    let mut pair = Pair::new();
    let Target { alias, server, .. } = pair.flow();
    let id = pair.egress.control.start_traceback(pair.now, alias, server).unwrap();
    pair.exchange(is_for_group);
    assert_eq!(pair.egress.control.traceback_report(id), None);
    pair.upstream.control.rekey(pair.now, [7; 16]);
    pair.exchange(is_for_group);
    let report = pair.egress.control.traceback_report(id).unwrap();
    assert_eq!((report.hops[0].router.as_str(), report.end), ("r1", End::UnknownFlow));
}
