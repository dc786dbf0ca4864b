//! `net_af_packet` and `net_af_xdp` on a veth pair. These tests need root.

#![allow(unsafe_code)]

mod common;

use std::{
    env,
    process::Command,
    thread,
    time::{Duration, Instant},
};

use common::*;
use dpdk::{Pool, PortOptions, RxQueue};
use wire::{Be16, ipv4};

/// Moves this thread to a network namespace that holds only the pair `a` and `b`, and ends with it.
fn wire_up(mtu: u16) {
    // DPDK's own threads must not keep the first test's namespace.
    eal();
    // SAFETY: it takes no pointer.
    assert_eq!(unsafe { libc::unshare(libc::CLONE_NEWNET) }, 0, "this test needs root");
    ip(&format!("link add name a mtu {mtu} type veth peer name b mtu {mtu}"));
    for end in ["a", "b"] {
        ip(&format!("link set dev {end} addrgenmode none"));
        ip(&format!("link set dev {end} up"));
    }
}

fn ip(arguments: &str) -> String {
    let output = Command::new("ip").args(arguments.split(' ')).output().expect("needs iproute2");
    assert!(output.status.success(), "ip {arguments}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let deadline = Instant::now() + Duration::from_secs(10);
    while !holds() {
        assert!(Instant::now() < deadline, "never: {what}");
        thread::sleep(Duration::from_millis(2));
    }
}

fn receive(queues: &mut [RxQueue], count: usize) -> Vec<Vec<u8>> {
    let mut frames = vec![];
    eventually("all frames arrive", || {
        frames.extend(queues.iter_mut().flat_map(waiting));
        frames.len() >= count
    });
    frames
}

/// The six fragments of one datagram.
fn fragments() -> Vec<Vec<u8>> {
    let fragment = |number: u16| {
        let mut frame = frame(number as u8, 1514);
        let (header, _) = ipv4::split_mut(&mut frame[14..]).unwrap();
        let more = if number < 5 { ipv4::MORE_FRAGMENTS } else { 0 };
        header.fragment = Be16::new(more | (number * 1480 / 8));
        ipv4::seal(&mut frame[14..]);
        frame
    };
    (0..6).map(fragment).collect()
}

#[test]
fn fragments_arrive_as_they_were_sent() {
    wire_up(1500);
    let pool = pool(255);
    let (a, _, mut tx) = start("net_af_packet0,iface=a", pool);
    for queues in [1, 2] {
        let device = dpdk::Device::open(eal(), &format!("net_af_packet0,iface=b,qpairs={queues}"));
        let options = PortOptions { queues, ..Default::default() };
        let (_b, mut rx, _) = device.unwrap().start(&options, pool).unwrap();
        eventually("the link is up", || a.link_up());
        assert_eq!(tx.send(&mut burst_of(&fragments(), pool)), 6);
        assert_eq!(receive(&mut rx, 6), fragments(), "{queues} queues");
    }
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn jumbo_frames_arrive_in_one_mbuf() {
    wire_up(9000);
    let pool = Pool::new(eal(), 63, 9014, None).unwrap();
    let options = PortOptions { mtu: 9000, ..Default::default() };
    let (a, _, mut tx) = start_with("net_af_packet0,iface=a", &options, pool);
    let (_b, rx, _) = start_with("net_af_packet0,iface=b", &options, pool);
    eventually("the link is up", || a.link_up());
    let frames: Vec<_> = (0..9).map(|number| frame(number, 9014)).collect();
    tx.send(&mut burst_of(&frames, pool));
    assert_eq!(receive(&mut [rx], 9), frames);
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn frames_that_overflow_the_ring_are_counted_as_missed() {
    wire_up(1500);
    let pool = pool(255);
    let (a, _, mut tx) = start("net_af_packet0,iface=a", pool);
    let (b, mut rx, _) = start("net_af_packet0,iface=b,framecnt=16", pool);
    eventually("the link is up", || a.link_up());
    assert_eq!(tx.send(&mut burst_of(&vec![frame(0, 60); 50], pool)), 50);
    eventually("34 are missed", || b.missed() == 34);
    assert_eq!(waiting(&mut rx).len(), 16);
}

#[test]
fn the_link_follows_the_far_end() {
    wire_up(1500);
    let (a, ..) = start("net_af_packet0,iface=a", pool(63));
    eventually("the link is up", || a.link_up());
    ip("link set dev b down");
    eventually("the link is down", || !a.link_up());
}

#[test]
fn an_interface_that_is_made_again_is_not_the_ports() {
    wire_up(1500);
    let (a, ..) = start("net_af_packet0,iface=a", pool(63));
    ip("link delete dev a");
    ip("link add name a up type veth peer name b");
    ip("link set dev b up");
    eventually("the new link is up", || ip("link show dev a").contains("state UP"));
    assert!(!a.link_up());
}

#[test]
fn a_stuck_interface_refuses_frames_and_blocks_nobody() {
    wire_up(1500);
    let stuck = "qdisc add dev a root tbf rate 8bit burst 1600 limit 10m";
    assert!(Command::new("tc").args(stuck.split(' ')).status().unwrap().success());
    let pool = pool(255);
    let (a, _, mut tx) = start("net_af_packet0,iface=a,qdisc_bypass=0", pool);
    eventually("the link is up", || a.link_up());
    let frames = vec![frame(0, 1514); 32];
    let sender =
        thread::spawn(move || (0..1000).any(|_| tx.send(&mut burst_of(&frames, pool)) == 0));
    eventually("sending returns", || sender.is_finished());
    assert!(sender.join().unwrap(), "the ring never filled");
}

#[test]
fn a_closed_port_leaves_its_interface_as_it_was() {
    wire_up(1500);
    let settings = || ip("-details link show dev a").split_once("link/ether").unwrap().1.to_owned();
    let before = settings();
    let mac = Some([2, 0, 0, 0, 0, 9]);
    let options = PortOptions { mac, promiscuous: true, ..Default::default() };
    let started = start_with("net_af_packet0,iface=a", &options, pool(63));
    assert_eq!(Some(started.0.mac()), mac);
    assert!(settings().contains("promiscuity 1"));
    drop(started);
    assert_eq!(settings(), before);
}

#[test]
fn xdp_sockets_carry_frames_of_any_pool() {
    wire_up(1500);
    let (a, _, mut tx) = start("net_af_xdp0,iface=a", pool(4095));
    let (_b, rx, _) = start("net_af_xdp0,iface=b", pool(4095));
    eventually("the link is up", || a.link_up());
    let other = pool(63);
    assert_eq!(tx.send(&mut burst_of(&fragments(), other)), 6);
    assert_eq!(receive(&mut [rx], 6), fragments());
    assert_eq!(other.in_use(), 0);
}

#[test]
fn settings_that_would_lose_frames_are_refused() {
    wire_up(1500);
    let pool = Pool::new(eal(), 63, 9014, None).unwrap();
    let jumbo = PortOptions { mtu: 9000, ..Default::default() };
    for (spec, options, cure) in [
        ("net_af_packet0,iface=a", &jumbo, "ip link set dev a mtu 9000"),
        ("net_af_xdp0,iface=a", &jumbo, "its largest MTU is 2802"),
        ("net_af_packet0,iface=a,qpairs=2", &PortOptions::default(), "no more queues than"),
    ] {
        let message = refusal(spec, options, pool);
        assert!(message.contains(cure), "{message}");
    }
}

#[test]
fn xdp_never_leaves_a_queue_of_the_interface_unread() {
    wire_up(1500);
    ip("link add name c numrxqueues 2 up type veth peer name d");
    let message = refusal("net_af_xdp0,iface=c", &PortOptions::default(), pool(4095));
    let (_, cure) = message.split_once("ethtool ").expect(&message);
    assert!(Command::new("ethtool").args(cure.split(' ')).status().unwrap().success());
    start("net_af_xdp0,iface=c", pool(4095));
}

#[test]
fn an_interface_without_ethernet_headers_is_told_to_take_vxlan() {
    wire_up(1500);
    ip("tuntap add dev t mode tun");
    let message = refusal("net_af_packet0,iface=t", &PortOptions::default(), pool(63));
    assert!(message.contains("is not Ethernet\n  help: run VXLAN over it"), "{message}");
}

#[test]
fn a_missing_capability_is_named() {
    const CHILD: &str = "PEAR_TEST_WITHOUT_CAPABILITIES";
    if env::var_os(CHILD).is_some() {
        return println!("{}", refusal("net_af_packet0,iface=a", &Default::default(), pool(63)));
    }
    wire_up(1500);
    let mut child = Command::new("setpriv");
    child.arg("--bounding-set=-net_raw").arg(env::current_exe().unwrap()).env(CHILD, "");
    let output = child.args(["a_missing_capability_is_named", "--nocapture"]).output().unwrap();
    let text = String::from_utf8_lossy(&output.stdout);
    assert!(text.contains("not permitted") && text.contains("CAP_NET_RAW"), "{output:?}");
}
