//! A running port and its queues.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use dpdk_sys as sys;

use crate::{Burst, Device, Pool, af_packet, device, plan::Plan};

/// The device stops and closes when the port and all its queues are dropped.
pub struct Port {
    device: Arc<Device>,
    driver: String,
    mac: [u8; 6],
    kernel_drops: AtomicU64,
}

pub struct RxQueue {
    port: u16,
    queue: u16,
    /// The most frames to ask for in one call.
    step: usize,
    _device: Arc<Device>,
}

pub struct TxQueue {
    port: u16,
    queue: u16,
    /// Set if the driver frees everything into this pool.
    only_pool: Option<Pool>,
    _device: Arc<Device>,
}

/// Makes the one handle that each queue of a started device has.
pub(crate) fn running(
    device: Device,
    driver: String,
    mac: [u8; 6],
    plan: &Plan,
    only_pool: Option<Pool>,
) -> (Port, Vec<RxQueue>, Vec<TxQueue>) {
    let (port, device) = (device.id, Arc::new(device));
    let rx = (0..plan.rx_queues)
        .map(|queue| RxQueue { port, queue, step: plan.rx_step, _device: device.clone() })
        .collect();
    let tx = (0..plan.tx_queues)
        .map(|queue| TxQueue { port, queue, only_pool, _device: device.clone() })
        .collect();
    (Port { device, driver, mac, kernel_drops: AtomicU64::new(0) }, rx, tx)
}

impl Port {
    pub fn mac(&self) -> [u8; 6] {
        self.mac
    }

    /// Such as `net_ice` or `net_af_packet`.
    pub fn driver(&self) -> &str {
        &self.driver
    }

    pub fn link_up(&self) -> bool {
        match &self.device.interface {
            // These drivers always say "up".
            Some(interface) => interface.has(libc::IFF_UP | libc::IFF_RUNNING),
            None => self.link().is_some(),
        }
    }

    /// `None` while the link is down, and for virtual devices, which only make a figure up.
    pub fn speed_mbps(&self) -> Option<u32> {
        self.link().filter(|&mbps| mbps != 0 && self.device.spec.is_pci)
    }

    /// Frames lost before any queue gave them out: for a full ring, an empty pool, or damage.
    pub fn missed(&self) -> u64 {
        let _control = device::control();
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open, and we hold the control lock. On failure the counts stay zero.
        unsafe { sys::rte_eth_stats_get(self.device.id, &mut stats) };
        let new: u64 =
            self.device.packet_sockets.iter().map(|&socket| af_packet::take_drops(socket)).sum();
        // `rx_nombuf` counts failed refills, not frames; a ring that runs dry shows in `imissed`.
        stats.imissed + stats.ierrors + self.kernel_drops.fetch_add(new, Relaxed) + new
    }

    fn link(&self) -> Option<u32> {
        let _control = device::control();
        let mut mbps = 0;
        // SAFETY: the port is open, and we hold the control lock.
        unsafe { sys::pear_eth_link(self.device.id, &mut mbps) }.then_some(mbps)
    }
}

impl RxQueue {
    /// Appends the frames that have arrived, and returns their number.
    ///
    /// Vector drivers work in groups of up to 8 frames, and give none to a burst with less room.
    #[inline]
    pub fn receive(&mut self, burst: &mut Burst) -> usize {
        let before = burst.len();
        while !burst.is_full() {
            // SAFETY: the port runs and the queue is ours alone. The driver gives up the mbufs that
            // it counts, and writes to no more than `room` slots.
            let received = unsafe {
                burst.append(|free, room| {
                    let count = room.min(self.step) as u16;
                    sys::pear_eth_rx_burst(self.port, self.queue, free, count).into()
                })
            };
            if received < self.step {
                break;
            }
        }
        burst.len() - before
    }
}

impl TxQueue {
    /// Sends from the front, and returns how many the device took. The rest stay in the burst, in order.
    #[inline]
    pub fn send(&mut self, burst: &mut Burst) -> usize {
        debug_assert!(
            self.only_pool
                .is_none_or(|pool| burst.iter().all(|mbuf| mbuf.header().pool == pool.as_ptr())),
            "an mbuf from another pool was sent on a port with `single_pool`"
        );
        // SAFETY: the port runs and the queue is ours alone. The driver owns the mbufs that it counts.
        unsafe {
            burst.offer(|first, count| match count {
                0 => 0,
                _ => sys::pear_eth_tx_burst(self.port, self.queue, first, count as u16).into(),
            })
        }
    }
}
