//! The drivers that need no privileges: `net_null`, `net_ring` and `net_pcap`.

mod common;

use std::fs;

use common::*;
use dpdk::{BURST, Burst, Device, Eal, EalOptions, PortOptions};

#[test]
fn null_gives_full_bursts_on_every_queue_and_leaks_none() {
    let pool = pool(255);
    let options = PortOptions { queues: 3, ..Default::default() };
    let device = Device::open(eal(), "net_null0,size=100").unwrap();
    let (port, mut rx, mut tx) = device.start(&options, pool).unwrap();
    assert_eq!((port.driver(), port.link_up(), port.speed_mbps()), ("net_null", true, None));
    let mut burst = Burst::default();
    for queue in (0..3).cycle().take(1000) {
        assert_eq!(rx[queue].receive(&mut burst), BURST);
        assert_eq!(rx[queue].receive(&mut burst), 0);
        assert!(burst.iter().all(|mbuf| mbuf.len() == 100));
        assert_eq!(tx[queue].send(&mut burst), BURST);
    }
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_full_ring_leaves_the_rest_of_a_burst_in_order() {
    let pool = pool(2047);
    let (_port, mut rx, mut tx) = start("net_ring0", pool);
    let frames: Vec<_> = (0..1024).map(|number| frame(number as u8, 60 + number)).collect();
    let mut left = Burst::default();
    for chunk in frames.chunks(BURST) {
        left = burst_of(chunk, pool);
        tx.send(&mut left);
    }
    // A ring of 1,024 slots holds one less.
    assert_eq!(left.len(), 1);
    let mut arrived = waiting(&mut rx);
    assert_eq!(tx.send(&mut left), 1);
    arrived.extend(waiting(&mut rx));
    assert_eq!(arrived, frames);
    assert_eq!(pool.in_use(), 0);
}

#[test]
fn a_port_sends_mbufs_of_another_ports_pool() {
    let (first, second) = (pool(127), pool(127));
    let (_from, mut rx, _) = start("net_null0", first);
    let (_to, _, mut tx) = start("net_null0", second);
    let mut burst = Burst::default();
    rx.receive(&mut burst);
    assert_eq!(tx.send(&mut burst), BURST);
    assert_eq!((first.in_use(), second.in_use()), (0, 0));
}

#[test]
fn pcap_reads_back_what_it_wrote_and_marks_a_frame_that_spans_mbufs() {
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("frames.pcap");
    let frames = [frame(1, 60), frame(2, 1514), frame(3, 5000)];
    let large = dpdk::Pool::new(eal(), 63, 9014, None).unwrap();
    let (port, rx, mut tx) = start(&format!("net_pcap0,tx_pcap={}", file.display()), large);
    assert_eq!(tx.send(&mut burst_of(&frames, large)), 3);
    drop((port, rx, tx));
    // The file header is 24 bytes, and a record's 16.
    assert_eq!(fs::read(&file).unwrap()[40..100], frames[0]);

    let small = pool(63);
    let (_port, mut rx, _) = start(&format!("net_pcap0,rx_pcap={}", file.display()), small);
    let mut burst = Burst::default();
    assert_eq!(rx.receive(&mut burst), 3);
    assert_eq!([burst[0].data(), burst[1].data()], frames[..2]);
    assert!(burst[2].is_chained() && burst[2].with_room(0, 0).is_none());
    burst.clear();
    assert_eq!((large.in_use(), small.in_use()), (0, 0));
}

#[test]
fn a_closed_device_frees_its_place() {
    let pool = pool(63);
    // More times than DPDK has ports.
    for _ in 0..40 {
        assert!(start("net_null_again", pool).0.link_up());
    }
}

#[test]
fn what_cannot_start_names_the_cause_and_the_cure() {
    let pool = pool(63);
    for (spec, cause, cure) in [
        ("net_nothing0", "no driver of that name", "apt search librte-net-"),
        ("eth1", "no driver of that name", "net_af_packet0,iface=NAME"),
        ("fffe:ff:1f.7", "no such PCI device", "dpdk-devbind.py"),
        ("net_af_packet0,iface=pear-absent", "no interface \"pear-absent\"", "ip link"),
        ("net_pcap9,rx_pcap=/nonexistent/a.pcap", "No such file", "check its arguments"),
        ("net_null9,colour=red", "cannot open net_null9", "check its arguments"),
        ("net_null9,size=64,size=9000", "do not fit", "at most 2048"),
        ("net_memif9,socket=pear-absent", "Failed to connect", "role=server first"),
    ] {
        let message = refusal(spec, &PortOptions::default(), pool);
        let (problem, help) = message.split_once("\n  help: ").unwrap();
        assert!(problem.contains(cause) && help.contains(cure), "{spec}: {message}");
    }
    let jumbo = PortOptions { mtu: 9000, ..Default::default() };
    assert!(refusal("net_null9", &jumbo, pool).contains("pool for frames of 9014 bytes"));
}

#[test]
fn a_second_start_is_an_error() {
    eal();
    let options = EalOptions { hugepages: dpdk::Hugepages::Never, ..Default::default() };
    assert!(Eal::init(&options).unwrap_err().to_string().contains("started twice"));
}
