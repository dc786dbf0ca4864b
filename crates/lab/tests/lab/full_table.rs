//! A gateway takes a full Internet table from its upstream, by BGP.

use std::{
    collections::HashSet,
    fs, thread,
    time::{Duration, Instant},
};

use ipnet::Ipv4Net;

use crate::support::{Network, documented};

const TIMEOUT: Duration = Duration::from_secs(600);
const UPSTREAM: &str = r#"
    log stderr all;
    router id 198.51.100.2;
    protocol device {}
    protocol bgp b {
        local as 64496;
        neighbor 198.51.100.1 as 65000;
        ipv4 { import none; export all; };
    }
    protocol static world { ipv4;
"#;

#[test]
#[ignore = "a measurement: see docs/testing.md"]
fn a_full_table_arrives_whole() {
    let prefixes: Vec<Ipv4Net> = testdata::full_table();
    let network = Network::with_bird("gateway");
    let routes: String = prefixes.iter().map(|to| format!("route {to} blackhole;\n")).collect();
    fs::write(network.folder().join("upstream.conf"), format!("{UPSTREAM}{routes}}}")).unwrap();
    network.run("nat", "bird -c upstream.conf -s $BIRD_SOCKET 2>upstream.log");
    wait(|| imported(&network, "nat", "world") == prefixes.len());

    let daemons = ["peard", "bird"].map(|name| (name, network.process("b", name)));
    let report = |when| daemons.map(|(name, id)| println!("{when}: {name} {}", usage(id)));
    report("before");
    network.shell("sed -i 's/scan time 2;/scan time 600;/' /run/pear-lab/$PEAR_LAB/ospf.conf");
    let config = network.lab.file("b", "bird.conf");
    fs::write(&config, fs::read_to_string(&config).unwrap() + documented("upstream.conf")).unwrap();
    network.birdc("b", "configure");
    wait(|| imported(&network, "b", "upstream") > 0);
    let start = Instant::now();
    wait(|| imported(&network, "b", "upstream") == prefixes.len());
    println!("in BIRD and the kernel after {:.1?}", start.elapsed());
    // peard takes events in order, so it has the rest when it has this.
    network.run("b", "ip route add blackhole 192.0.2.1");
    wait(|| network.route("b", "192.0.2.1") == "blackhole 1 kernel");
    println!("in peard after {:.1?}", start.elapsed());
    report("after");
    println!(
        "{} prefixes, {} overruns",
        prefixes.len(),
        network.log("b").matches("overrun").count()
    );

    let shown = network.run("b", "pearctl show routes | grep 198.51.100.2 | cut -d ' ' -f 1");
    let shown: HashSet<Ipv4Net> = shown.lines().map(|prefix| prefix.parse().unwrap()).collect();
    let missing: Vec<_> = prefixes.iter().filter(|prefix| !shown.contains(*prefix)).collect();
    assert!(missing.is_empty(), "{} are missing, such as {}", missing.len(), missing[0]);
    network.shell("pear-lab link a c down");
    network.expect_route("a", "$w", "b 2 kernel");
    network.udp_flow("h", "w").exchange(b"still forwarding");
}

fn imported(network: &Network, node: &str, protocol: &str) -> usize {
    let said = network.birdc(node, &format!("show protocols all {protocol}"));
    let count = said.split_once("Routes:").and_then(|(_, rest)| rest.split_whitespace().next());
    count.map_or(0, |count| count.parse().unwrap())
}

/// The memory of a process, now and at most, and the CPU time of its threads.
fn usage(process: u32) -> String {
    let status = fs::read_to_string(format!("/proc/{process}/status")).unwrap();
    let memory =
        status.lines().filter(|line| line.starts_with("VmRSS") || line.starts_with("VmHWM"));
    let nanoseconds = |task: fs::DirEntry| {
        fs::read_to_string(task.path().join("schedstat"))
            .ok()?
            .split(' ')
            .next()?
            .parse::<u64>()
            .ok()
    };
    let tasks = fs::read_dir(format!("/proc/{process}/task")).unwrap().flatten();
    let cpu = Duration::from_nanos(tasks.filter_map(nanoseconds).sum());
    format!(
        "{}, CPU {cpu:.1?}",
        memory.flat_map(str::split_whitespace).collect::<Vec<_>>().join(" ")
    )
}

#[track_caller]
fn wait(holds: impl Fn() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "waited in vain");
        thread::sleep(Duration::from_millis(100));
    }
}
