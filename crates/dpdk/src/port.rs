//! A running port and its queues.

use std::{
    path::Path,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use dpdk_sys as sys;

use crate::{Burst, Device, Error, Pool, af_packet, device, events, logging, plan::Plan};

/// In a virtual machine only the driver shows that a device is a virtual function.
const DRIVERS_OF_VIRTUAL_FUNCTIONS: [&str; 3] = ["net_iavf", "net_ixgbe_vf", "net_e1000_igb_vf"];
/// Intel's physical functions allow an untrusted virtual one 16 addresses or more, and some ignore the rest in silence.
const MOST_GROUPS: usize = 16;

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
    /// Set if fast free is on, so that the driver puts every mbuf into this pool without looking at it.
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

    /// Frames lost before any queue gave them out, for a full ring or an empty pool.
    pub fn missed(&self) -> u64 {
        let _control = device::control();
        let new: u64 =
            self.device.packet_sockets.iter().map(|&socket| af_packet::take_drops(socket)).sum();
        // `rx_nombuf` counts failed refills, not frames; a ring that runs dry shows in `imissed`.
        self.stats().imissed + self.kernel_drops.fetch_add(new, Relaxed) + new
    }

    /// Frames that the driver holds to be damaged. ena and ixgbe count a wrong transport checksum here, and still deliver
    /// the frame.
    #[doc(hidden)]
    pub fn errors(&self) -> u64 {
        let _control = device::control();
        self.stats().ierrors
    }

    /// Says whether the device has stopped working, as a virtual function does when its physical one is reset.
    /// The thread that started the port should ask several times a second.
    #[doc(hidden)]
    pub fn needs_reset(&self) -> bool {
        // SAFETY: this reads the thread's own state.
        if self.driver == "net_ena" && unsafe { sys::pear_thread_has_lcore() } {
            let _control = device::control();
            // SAFETY: the thread has an lcore, and the driver has set the timers up. Its watchdog is one of them.
            unsafe { sys::rte_timer_manage() };
        }
        events::needs_reset(self.device.id)
    }

    #[doc(hidden)]
    pub fn is_virtual_function(&self) -> bool {
        let folder = Path::new("/sys/bus/pci/devices").join(&self.device.spec.name);
        DRIVERS_OF_VIRTUAL_FUNCTIONS.contains(&self.driver()) || folder.join("physfn").exists()
    }

    /// Registers these multicast groups, in place of any earlier ones. An untrusted virtual function gets no others,
    /// although it accepts the request for all. If there are too many, the first are still registered.
    #[doc(hidden)]
    pub fn join(&self, groups: &[[u8; 6]]) -> Result<(), Error> {
        let (name, taken) = (&self.device.spec.name, groups.len().min(MOST_GROUPS));
        let mut list =
            Vec::from_iter(groups.iter().map(|&addr_bytes| sys::rte_ether_addr { addr_bytes }));
        let help = "on the machine that has its physical function: ip link set PF vf N trust on";
        let _control = device::control();
        logging::take();
        // SAFETY: the port is open, we hold the control lock, and DPDK copies no more addresses than the list has.
        match unsafe {
            sys::rte_eth_dev_set_mc_addr_list(self.device.id, list.as_mut_ptr(), taken as u32)
        } {
            errno @ ..0 => Err(Error::from_dpdk(
                format_args!("{name}: cannot register multicast groups"),
                errno,
                help,
            )),
            _ if taken < groups.len() => Err(Error::new(
                format!("{name}: only {taken} of {} multicast groups are registered", groups.len()),
                help,
            )),
            _ => Ok(()),
        }
    }

    /// The caller holds the control lock.
    fn stats(&self) -> sys::rte_eth_stats {
        let mut stats = sys::rte_eth_stats::default();
        // SAFETY: the port is open. On failure the counts stay zero.
        unsafe { sys::rte_eth_stats_get(self.device.id, &mut stats) };
        stats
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
    ///
    /// # Panics
    /// If the device makes use of [`single_pool`](crate::PortOptions::single_pool), and an mbuf breaks
    /// that promise. Nothing is sent then.
    #[inline]
    pub fn send(&mut self, burst: &mut Burst) -> usize {
        assert!(
            self.only_pool.is_none_or(|pool| burst.iter().all(|mbuf| mbuf.can_fast_free(pool))),
            "a port with `single_pool` cannot send an mbuf that is of another pool, chained, shared or \
            attached to another buffer\n  help: copy the frame into the port's pool, or turn `single_pool` off"
        );
        // SAFETY: the port runs and the queue is ours alone. The driver owns the mbufs that it counts. If it
        // frees them without looking, `only_pool` is set, and each was just checked to be fit for that.
        unsafe {
            burst.offer(|first, count| match count {
                0 => 0,
                _ => sys::pear_eth_tx_burst(self.port, self.queue, first, count as u16).into(),
            })
        }
    }
}

#[cfg(test)]
mod tests {
    use std::{
        ffi::{c_char, c_int, c_void},
        panic::{AssertUnwindSafe, catch_unwind},
        ptr::NonNull,
        sync::OnceLock,
    };

    use super::*;
    use crate::{Eal, EalOptions, Hugepages, Mbuf, PortOptions};

    // RTE_MBUF_F_* of rte_mbuf_core.h.
    const EXTERNAL: u64 = 1 << 61;
    const INDIRECT: u64 = 1 << 62;

    fn eal() -> Eal {
        static EAL: OnceLock<Eal> = OnceLock::new();
        let options = EalOptions { hugepages: Hugepages::Never, ..Default::default() };
        *EAL.get_or_init(|| Eal::init(&options).unwrap())
    }

    fn pool() -> Pool {
        Pool::new(eal(), 63, 1514, None).unwrap()
    }

    /// The `net_null` of DPDK 22.11 does not offer fast free, so its queue is told that it has it.
    fn fast_free_queue(pool: Pool) -> TxQueue {
        let device = Device::open(eal(), "net_null").unwrap();
        let (_, _, mut tx) = device.start(&PortOptions::default(), pool).unwrap();
        TxQueue { only_pool: Some(pool), ..tx.remove(0) }
    }

    /// Sends `unfit` behind a good mbuf, and expects that the driver gets neither.
    fn assert_refused(pool: Pool, unfit: Mbuf) -> Burst {
        let mut tx = fast_free_queue(pool);
        let mut burst = Burst::default();
        burst.push(pool.alloc(60).unwrap()).unwrap();
        burst.push(unfit).unwrap();
        let panic = catch_unwind(AssertUnwindSafe(|| tx.send(&mut burst))).unwrap_err();
        assert!(panic.downcast_ref::<&str>().unwrap().contains("`single_pool`"));
        assert_eq!(burst.len(), 2);
        burst
    }

    #[test]
    fn a_drivers_call_for_a_reset_is_seen_on_its_own_port_alone() {
        // These are what a driver calls.
        unsafe extern "C" {
            fn rte_eth_dev_allocated(name: *const c_char) -> *mut c_void;
            fn rte_eth_dev_callback_process(
                device: *mut c_void,
                event: u32,
                _: *mut c_void,
            ) -> c_int;
        }
        let start = |name| {
            Device::open(eal(), name).unwrap().start(&PortOptions::default(), pool()).unwrap().0
        };
        let ports = ["net_null_reset", "net_null_sound"].map(start);
        assert!(!ports[0].needs_reset());
        // SAFETY: the device is open.
        unsafe {
            let device = rte_eth_dev_allocated(c"net_null_reset".as_ptr());
            rte_eth_dev_callback_process(
                device,
                sys::RTE_ETH_EVENT_INTR_RESET,
                std::ptr::null_mut(),
            );
        }
        assert_eq!(ports.each_ref().map(Port::needs_reset), [true, false]);
    }

    #[test]
    fn fast_free_takes_the_mbufs_of_its_own_pool() {
        let pool = pool();
        let mut burst = Burst::default();
        assert!(pool.fill(&mut burst, 8));
        assert_eq!(fast_free_queue(pool).send(&mut burst), 8);
        assert_eq!(pool.in_use(), 0);
    }

    #[test]
    fn fast_free_never_gets_an_mbuf_of_another_pool() {
        let (own, other) = (pool(), pool());
        drop(assert_refused(own, other.alloc(60).unwrap()));
        assert_eq!((own.in_use(), other.in_use()), (0, 0));
    }

    #[test]
    fn fast_free_never_gets_an_mbuf_that_is_chained_shared_or_attached() {
        let marks: [fn(&mut sys::rte_mbuf); 4] = [
            |header| header.nb_segs = 2,
            |header| header.refcnt = 2,
            |header| header.ol_flags = INDIRECT,
            |header| header.ol_flags = EXTERNAL,
        ];
        let pool = pool();
        for mark in marks {
            // SAFETY: the pool lives for ever, and a new mbuf is ours alone.
            let unfit = unsafe {
                let mut raw = NonNull::new(sys::pear_pktmbuf_alloc(pool.as_ptr())).unwrap();
                mark(raw.as_mut());
                Mbuf::from_raw(raw)
            };
            // The mark is only pretended, so DPDK must not be asked to free the mbuf.
            std::mem::forget(assert_refused(pool, unfit));
        }
    }
}
