//! Half an hour of traffic, while routes come and go and entries expire.

use std::{
    env, fs, thread,
    time::{Duration, Instant},
};

use api::stats::Stats;
use ipnet::IpNet;

use crate::support::{Crowd, Network, SQUARE, eventually};

const ROUTERS: [&str; 4] = ["a", "b", "c", "z"];
const IDLE_TIME: u64 = 10;
const CLIENTS: usize = 80;
const WRITERS: usize = 8;
/// A client writes for 8 of them, and is then silent for long enough that its entries are freed.
const STEP: Duration = Duration::from_secs(1);
/// Of each family, in each step.
const ROUTES: usize = 100;
const SLACK_KIB: u64 = 512;

#[test]
#[ignore = "takes 30 minutes, or $PEAR_SOAK_MINUTES: see docs/lab.md"]
fn memory_stays_flat_and_every_packet_is_accounted_for() {
    let minutes = env::var("PEAR_SOAK_MINUTES").map_or(30, |text| text.parse().unwrap());
    let network = Network::up(SQUARE);
    network.configure_all(&format!("domain.idle_time = {IDLE_TIME}"));
    // Late enough to find entries resting, and early enough that none may go astray.
    let crowd = Crowd::new(&network, &["h"], CLIENTS, Duration::from_secs(IDLE_TIME + 3));
    let routers = ROUTERS.map(|router| network.process(router, "peard"));
    let (start, mut memory, mut steps) = (Instant::now(), Vec::new(), 0);

    crowd.during(|| {
        for minute in 1..=minutes {
            while start.elapsed().as_secs() < 60 * minute {
                crowd.let_write(steps..steps + WRITERS);
                network.families().for_each(|network| churn(&network, steps));
                steps += 1;
                thread::sleep(STEP);
            }
            crowd.expect_answers(&format!("in minute {minute}"));
            memory.push(routers.map(resident_kib));
            println!("minute {minute}: {:?} KiB", memory[memory.len() - 1]);
        }
    });

    let (questions, answers) = (&crowd.questions, &crowd.answers);
    println!("{steps} steps, {questions:?} questions, {answers:?} answers");
    for router in ROUTERS {
        let stats = || serde_json::from_value::<Stats>(network.show(router, "stats")).unwrap();
        // A hello may be on its way through the router.
        eventually(&format!("the accounts of {router} add up"), || {
            let Stats { received, own, queued, tables, .. } = stats();
            println!("{router}: received {received:?}\n   own {own:?}\n   {tables:?}");
            (received.unaccounted(), own.unaccounted(), queued) == (0, 0, 0)
        });
    }
    assert!(network.drops("z", "no-drt-entry") > 0, "entries should have expired");
    // The first sixth is for tables and allocators to reach their size.
    let settled = memory[memory.len() / 6];
    for later in &memory[memory.len() / 6..] {
        let is_flat = later.iter().zip(settled).all(|(now, then)| *now <= then + SLACK_KIB);
        assert!(is_flat, "from {settled:?} to {later:?} KiB");
    }
}

/// Gives a new prefixes in place of those of ten steps ago, and moves the traffic to the other path.
fn churn(network: &Network, step: usize) {
    let (next, prefix) = (["b", "c"][step % 2], |nth: usize| {
        let [.., a, b, c] = nth.to_be_bytes();
        network
            .family
            .pick(format!("10.{a}.{b}.{c}/32"), format!("2001:db8:{a:x}:{b:x}{c:02x}::/64"))
    });
    let via = network.next_hop("a", next);
    let of_step = |step: usize| (step * ROUTES..(step + 1) * ROUTES).map(prefix);
    let new = of_step(step).map(|to| format!("route add {to} via {via} metric 3\n"));
    let old =
        step.checked_sub(10).into_iter().flat_map(of_step).map(|to| format!("route del {to}\n"));
    fs::write(network.folder().join("routes"), new.chain(old).collect::<String>()).unwrap();
    let server = IpNet::from(network.ip("d"));
    network
        .run("a", &format!("ip -batch routes; pearctl route add {server} via {next} distance 3"));
}

fn resident_kib(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:")).unwrap();
    line.trim().trim_end_matches(" kB").parse().unwrap()
}
