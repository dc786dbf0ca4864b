//! Traffic goes on while routes come and go and entries expire.

use std::{
    env, fs, thread,
    time::{Duration, Instant},
};

use api::stats::Stats;
use ipnet::IpNet;

use crate::support::{LoadGenerator, Network, SQUARE, eventually};

const ROUTERS: [&str; 4] = ["a", "b", "c", "z"];
/// Each step replaces one of the senders, and moves the others to another path.
const SENDERS: usize = 8;
/// Of each family, in each step.
const ROUTES: usize = 100;
const SLACK_KIB: u64 = 512;

#[test]
fn every_packet_is_accounted_for_after_churn_and_expiry() {
    let (network, load) = prepare(3, 20);
    load.during(|| {
        for step in 0..12 {
            advance(&network, &load, step);
            load.expect_answers(&format!("in step {step}"));
        }
    });
    settle_accounts(&network, &load);
}

#[test]
#[ignore = "takes 30 minutes, or $PEAR_SOAK_MINUTES: see docs/testing.md"]
fn memory_stays_flat_and_every_packet_is_accounted_for() {
    let minutes = env::var("PEAR_SOAK_MINUTES").map_or(30, |text| text.parse().unwrap());
    // A client writes for 8 s, and is then silent for many idle times.
    let (network, load) = prepare(10, 80);
    let routers = ROUTERS.map(|router| network.process(router, "peard"));
    let (start, mut memory, mut steps) = (Instant::now(), Vec::new(), 0);

    load.during(|| {
        for minute in 1..=minutes {
            while start.elapsed().as_secs() < 60 * minute {
                advance(&network, &load, steps);
                steps += 1;
                thread::sleep(Duration::from_secs(1));
            }
            load.expect_answers(&format!("in minute {minute}"));
            memory.push(routers.map(resident_kib));
            println!("minute {minute}, step {steps}: {:?} KiB", memory[memory.len() - 1]);
        }
    });

    settle_accounts(&network, &load);
    assert_eq!(network.drops("z", "no-drt-entry"), 0, "a proven ingress's entries should stay");
    // The first sixth is for tables and allocators to reach their size.
    let settled = memory[memory.len() / 6];
    for later in &memory[memory.len() / 6..] {
        let is_flat = later.iter().zip(settled).all(|(now, then)| *now <= then + SLACK_KIB);
        assert!(is_flat, "from {settled:?} to {later:?} KiB");
    }
}

fn prepare(idle_time: u64, clients: usize) -> (Network, LoadGenerator) {
    let network = Network::up(SQUARE);
    network.configure_all(&format!("domain.idle_time = {idle_time}"));
    // Later than the idle time, and early enough that none may go astray.
    let load =
        LoadGenerator::new(&network, &["h"], clients, Duration::from_secs(idle_time * 3 / 2));
    (network, load)
}

fn advance(network: &Network, load: &LoadGenerator, step: usize) {
    load.set_senders(step..step + SENDERS);
    network.families().for_each(|network| churn(&network, step));
}

/// Once the traffic has ended, the path that is out of use expires, and the aliases stay. Each router
/// knows the fate of every packet.
fn settle_accounts(network: &Network, load: &LoadGenerator) {
    println!("{load}");
    let aliases = || network.show("z", "drt").as_array().unwrap().len();
    let before = aliases();
    assert!(before > SENDERS, "those who have fallen silent should have aliases too");
    // Keep-alives go to any server that was written to, so none may be left with a route by b.
    for network in network.families() {
        for server in ["d", "e"].map(|server| IpNet::from(network.ip(server))) {
            network.run("a", &format!("pearctl route add {server} via c distance 3"));
        }
    }
    eventually("b is left with only its own HIP", || {
        network.show("b", "hrt").as_array().unwrap().iter().all(|row| row["neighbor"].is_null())
    });
    assert_eq!(aliases(), before);
    for router in ROUTERS {
        // A hello may be on its way through the router.
        eventually(&format!("the accounts of {router} add up"), || {
            let Stats { received, own, queued, .. } =
                serde_json::from_value(network.show(router, "stats")).unwrap();
            println!("{router}: received {received:?}\n   own {own:?}");
            assert!(received.sent > 0);
            (received.unaccounted(), own.unaccounted(), queued) == (0, 0, 0)
        });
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

/// Without pages of the program's files, which Linux takes and gives back as it likes.
fn resident_kib(process: u32) -> u64 {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let kib = |key| -> u64 {
        let line = status.lines().find_map(|line| line.strip_prefix(key)).unwrap();
        line.trim().trim_end_matches(" kB").parse().unwrap()
    };
    kib("RssAnon:") + kib("RssShmem:") + kib("VmSwap:")
}
