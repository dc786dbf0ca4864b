//! What the driver tests share.

#![allow(dead_code)]

use std::{net::Ipv4Addr, sync::OnceLock};

use dpdk::{Burst, Device, Eal, EalOptions, Hugepages, Pool, Port, PortOptions, RxQueue, TxQueue};
use wire::{Mac, build};

pub fn eal() -> Eal {
    static EAL: OnceLock<Eal> = OnceLock::new();
    let options = EalOptions { hugepages: Hugepages::Never, memory_mib: 256, ..Default::default() };
    *EAL.get_or_init(|| Eal::init(&options).unwrap())
}

pub fn pool(mbufs: u32) -> Pool {
    Pool::new(eal(), mbufs, 1514, None).unwrap()
}

pub fn start(spec: &str, pool: Pool) -> (Port, RxQueue, TxQueue) {
    start_with(spec, &PortOptions::default(), pool)
}

pub fn start_with(spec: &str, options: &PortOptions, pool: Pool) -> (Port, RxQueue, TxQueue) {
    let (port, mut rx, mut tx) = Device::open(eal(), spec).unwrap().start(options, pool).unwrap();
    (port, rx.remove(0), tx.remove(0))
}

/// The message of a device that must not open or start.
pub fn refusal(spec: &str, options: &PortOptions, pool: Pool) -> String {
    let started = Device::open(eal(), spec).and_then(|device| device.start(options, pool));
    started.err().unwrap_or_else(|| panic!("{spec} started")).to_string()
}

/// A UDP frame of `len` bytes, told from others by `number`.
pub fn frame(number: u8, len: usize) -> Vec<u8> {
    let end = |host| std::net::SocketAddrV4::new(Ipv4Addr::new(198, 18, 0, host), 9);
    let datagram = build::udp(end(1), end(2), &vec![number; len - 42]);
    build::frame(Mac([2, 0, 0, 0, 0, 1]), Mac([2, 0, 0, 0, 0, 2]), &datagram)
}

pub fn burst_of(frames: &[Vec<u8>], pool: Pool) -> Burst {
    let mut burst = Burst::default();
    frames.iter().for_each(|frame| burst.push(pool.copy(frame).unwrap()).unwrap());
    burst
}

/// Everything that waits in the queue.
pub fn waiting(rx: &mut RxQueue) -> Vec<Vec<u8>> {
    let (mut frames, mut burst) = (vec![], Burst::default());
    while rx.receive(&mut burst) != 0 {
        frames.extend(burst.drain().map(|mbuf| mbuf.data().to_vec()));
    }
    frames
}
