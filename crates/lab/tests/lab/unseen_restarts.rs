//! Neither the routing daemon nor the neighbours see a restart.

use std::{fs, thread, time::Duration};

use rand::{Rng, SeedableRng, rngs::StdRng};

use crate::support::{
    Network, SQUARE, eventually, receive,
    traffic::{Traffic, Workload},
};

const ROUTERS: [&str; 5] = ["r1", "r2", "r3", "r4", "r5"];

#[test]
fn a_kill_and_a_stop_of_each_router_go_unseen_under_bird() {
    restart_under_traffic(
        ROUTERS.into_iter().flat_map(|router| [(router, "--kill"), (router, "")]),
    );
}

#[test]
#[ignore = "measures time, and takes minutes: see docs/testing.md"]
fn a_hundred_random_restarts_and_kills_stall_no_connection_for_two_seconds() {
    let mut random = StdRng::seed_from_u64(1);
    let draw = |_| {
        (
            ROUTERS[random.random_range(..ROUTERS.len())],
            ["--kill", ""][random.random_range(..2usize)],
        )
    };
    // A frame that waits through a restart inflates TCP's estimate of the round trip, and so its wait in the next one.
    let let_tcp_settle = |_: &_| thread::sleep(Duration::from_secs(1));
    let mut stalls = restart_under_traffic((0..100).map(draw).inspect(let_tcp_settle));
    stalls.sort();
    println!(
        "the longest stall of each restart: median {:.2?}, most {:.2?}",
        stalls[50], stalls[99]
    );
    assert!(stalls[99] < Duration::from_secs(2));
}

/// Returns the longest stall of any workload at each restart.
fn restart_under_traffic(
    restarts: impl Iterator<Item = (&'static str, &'static str)>,
) -> Vec<Duration> {
    let (network, traffic) = (Network::with_bird("ring"), Traffic::new());
    for network in network.families() {
        for workload in Workload::TALKING.into_iter().chain(Workload::SILENT) {
            traffic.add(&network, workload, "h", "d");
        }
    }
    // A TAP that is made anew has another index, and BIRD sees each change of its carrier.
    let taps = || {
        ROUTERS.map(|it| {
            network.run(it, "grep . /sys/class/net/{pear,??-[rhgd]*}/{ifindex,carrier_changes}")
        })
    };
    let routes =
        || ROUTERS.map(|it| network.birdc(it, "show protocols all | grep 'Import withdraws'"));
    traffic.expect_progress("at first");
    let before = (taps(), routes());

    let restart = |(router, how)| {
        traffic.take_stalls();
        network.shell(&format!("pear-lab restart {router} {how}"));
        traffic.expect_progress(&format!("after restart {router} {how}"));
        for router in ROUTERS {
            assert!(!network.log(router).contains("is down"), "{router} has seen a neighbour go");
        }
        let (workload, stall) = traffic.take_stalls().into_iter().max_by_key(|it| it.1).unwrap();
        println!("restart {router} {how}: {workload:?} stalled for {stall:.2?}");
        stall
    };
    let stalls = restarts.map(restart).collect();
    assert_eq!((taps(), routes()), before);
    traffic.finish();
    stalls
}

#[test]
fn a_restart_just_after_another_change_loses_no_route() {
    let network = Network::with_bird("gateway");
    network.shell("pear-lab link c nat down; pear-lab restart b");
    for network in network.families() {
        network.expect_path("w", "d");
        network.expect_route("b", "$d", "a 2 kernel");
    }
}

#[test]
fn a_changed_number_of_workers_keeps_every_connection_and_the_log_says_what_is_lost() {
    let network = Network::with_bird(SQUARE);
    let mut flows = Vec::new();
    let mut add_flows = |first: u32| {
        for network in network.families() {
            for address in network.subnet("h").hosts().skip(first as usize).take(12) {
                network.add_address("h", "to-a", address);
                let mut flow = network.udp_flow("h", "d");
                flow.client = network.socket_at("h", (address, 0).into());
                flow.client.connect(flow.server.local_addr().unwrap()).unwrap();
                flows.push((flow.exchange(b"first"), flow));
            }
        }
        for (alias, flow) in &flows {
            flow.server.send_to(b"unasked", alias).unwrap();
            assert_eq!(receive(&flow.client).0, b"unasked");
            assert_eq!(flow.exchange(b"again"), *alias);
        }
    };
    add_flows(10);
    for (first, cores) in [(30, "[0, 1]"), (50, "[0]"), (70, "[0, 1]")] {
        for router in ["a", "b", "c", "z"] {
            network.configure(router, &format!("engine.cores = {cores}"));
            assert!(!network.log(router).contains("no longer allows"));
        }
        network.families().for_each(|network| network.expect_path("h", "d"));
        add_flows(first);
    }

    network.run("z", "pearctl route add 192.0.2.0/24 via b distance 9");
    network.configure("z", "port.to-d.learn = false");
    network.expect_log("z", "their connections may have ended: bindings 2,");
    network
        .expect_log("z", "routes that were added with pearctl are not saved, and so are gone: 1");
}

#[test]
fn the_taps_of_a_router_that_stays_stopped_go_by_themselves() {
    let network = Network::up("paper");
    let process = format!("/proc/{}/ns/net", network.process("i", "peard"));
    network.signal("i", "KILL");
    eventually("peard ends", || fs::metadata(&process).is_err());
    assert!(network.run("i", "ip link show rt-n").contains("LOWER_UP"));
    eventually("the TAPs go", || network.run("i", "ip tuntap list").is_empty());
    eventually("their holder ends", || network.shell("ip netns pids pear.$PEAR_LAB.i").is_empty());
}
