//! From a probed device to a running port.

use std::{ffi::CStr, ptr};

use dpdk_sys as sys;

use crate::{
    Burst, Device, Error, Pool, Port, RxQueue, TxQueue, af_packet, device, diagnose,
    error::MORE_LOG, events, interface::Interface, logging, plan::Plan, pool, port,
};

const ETHERNET_HEADER: usize = 14;
const STANDARD_MTU: u16 = 1500;
/// An XDP socket needs each mbuf, with its header, to fit a page of 4 KiB.
const XDP_MAX_MTU: u16 = (3072 - pool::SLACK - ETHERNET_HEADER) as u16;

#[derive(Clone, Debug)]
pub struct PortOptions {
    /// The most RX queues, and TX queues, that the caller can use.
    pub queues: usize,
    /// For each queue. It is moved into the device's limits.
    pub descriptors: u16,
    pub mtu: u16,
    /// `None` keeps the device's own.
    pub mac: Option<[u8; 6]>,
    pub promiscuous: bool,
    /// Promises that every mbuf sent is from the port's own pool, and is not chained, shared or attached to
    /// another buffer. All that [`Pool`] gives out is so. A device that offers fast free then need not look at
    /// an mbuf to free it, and on such a device [`TxQueue::send`] panics if the promise is broken.
    pub single_pool: bool,
}

impl Default for PortOptions {
    fn default() -> Self {
        Self {
            queues: 1,
            descriptors: 1024,
            mtu: STANDARD_MTU,
            mac: None,
            promiscuous: false,
            single_pool: false,
        }
    }
}

impl Device {
    /// Has RSS hash TCP, UDP and SCTP ports as well as addresses. That spreads the connections between two hosts, but a
    /// fragment may then take another queue than the rest of its flow.
    pub fn hash_ports(&mut self, is_on: bool) {
        self.hashes_ports = is_on;
    }

    /// Whether all that it receives is in plain mbufs of its own pool, as [`PortOptions::single_pool`] needs of every
    /// port that feeds another. A chained one may still come, and must not be sent.
    pub fn receives_into_its_pool(&self) -> bool {
        match self.spec.is_pci {
            // With multi-packet queues, mlx5 attaches mbufs to buffers of its own.
            true => self.spec.argument("mprq_en").is_none_or(|value| value == "0"),
            false => ["af_packet", "null", "pcap", "tap"].iter().any(|driver| self.spec.is(driver)),
        }
    }

    /// Starts the device with as many RX and TX queues as it can give: at least one of each, and at most
    /// `options.queues`. All multicast is received.
    pub fn start(
        mut self,
        options: &PortOptions,
        pool: Pool,
    ) -> Result<(Port, Vec<RxQueue>, Vec<TxQueue>), Error> {
        let max_frame = usize::from(options.mtu) + ETHERNET_HEADER;
        if pool::frame_room(max_frame) > pool.frame_room() {
            let why = format!("the pool's mbufs are too small for MTU {}", options.mtu);
            return Err(self.refusal(why, format!("make the pool for frames of {max_frame} bytes")));
        }
        // The driver would give its frames that length without looking at the buffer.
        let room = pool.frame_room();
        let fits = |size: &str| size.parse().is_ok_and(|size: usize| size <= room);
        if self.spec.is("null") && !self.spec.values("size").all(fits) {
            let why = "its frames do not fit the pool's mbufs".into();
            return Err(self.refusal(why, format!("give size= in decimal, and at most {room}")));
        }
        if let Some(spec) = af_packet::with_slots_for(&self.spec, max_frame) {
            let eal = self.eal;
            drop(self);
            self = Device::open(eal, &spec.to_string())?;
        }
        let (driver, plan, mac) = self.set_up(options, pool)?;
        let only_pool = (plan.tx_offloads & sys::PEAR_TX_FAST_FREE != 0).then_some(pool);
        let (port, mut rx, tx) = port::running(self, driver, mac, &plan, only_pool);
        if port.driver() == "net_af_packet" {
            // Until they were bound, its sockets took frames from every interface.
            for queue in &mut rx {
                (0..64).find(|_| queue.receive(&mut Burst::default()) == 0);
            }
        }
        Ok((port, rx, tx))
    }

    fn set_up(&self, options: &PortOptions, pool: Pool) -> Result<(String, Plan, [u8; 6]), Error> {
        let _control = device::control();
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the port is open.
        self.step("query it", MORE_LOG, || unsafe {
            sys::rte_eth_dev_info_get(self.id, &mut info)
        })?;
        // SAFETY: a driver's name is a constant string.
        let driver = unsafe { CStr::from_ptr(info.driver_name) }.to_string_lossy().into_owned();
        let plan = Plan::new(&driver, self.spec.is_pci, &info, options, self.hashes_ports);
        if self.interface.is_some() && plan.rx_queues < info.max_rx_queues {
            let why = format!(
                "it has {} queues, and only {} would be read",
                info.max_rx_queues, plan.rx_queues
            );
            let mut help = String::from("give it no more queues than there are workers");
            if let Some(interface) = self.interface.as_ref().filter(|_| self.spec.is("af_xdp")) {
                help += &format!(": {}", interface.command_for_queues(plan.rx_queues));
            }
            return Err(self.refusal(why, help));
        }
        self.configure(&plan, &info, options.mtu)?;
        self.set_up_queues(&plan, &info, options.descriptors, pool)?;
        let mac = match &self.interface {
            Some(interface) => self.filter_in_kernel(interface, options)?,
            None => self.filter(options)?,
        };
        let help = match self.interface {
            Some(_) => diagnose::PRIVILEGES,
            None if self.spec.is("memif") => {
                "start the end with role=server first, and give both the same socket= and id="
            }
            None => "the pool must hold more mbufs than all RX queues have descriptors",
        };
        events::watch(self.id);
        // SAFETY: the port is configured, and so are all its queues.
        self.step("start it", help, || unsafe { sys::rte_eth_dev_start(self.id) })?;
        Ok((driver, plan, mac))
    }

    fn configure(&self, plan: &Plan, info: &sys::rte_eth_dev_info, mtu: u16) -> Result<(), Error> {
        let mut config = sys::rte_eth_conf::default();
        // Most virtual devices carry whatever fits an mbuf, but claim a standard MTU.
        let tells_truth = self.spec.is_pci || self.spec.is("af_xdp");
        let max_mtu = if self.spec.is_pci { info.max_mtu } else { XDP_MAX_MTU };
        if tells_truth && mtu > max_mtu {
            let why = format!("MTU {mtu} is more than it can carry");
            return Err(self.refusal(why, format!("its largest MTU is {max_mtu}")));
        }
        config.rxmode.mtu = if tells_truth { mtu.max(STANDARD_MTU) } else { STANDARD_MTU }.into();
        config.txmode.offloads = plan.tx_offloads;
        if plan.rss != 0 {
            config.rxmode.mq_mode = sys::RTE_ETH_MQ_RX_RSS;
            config.rx_adv_conf.rss_conf.rss_hf = plan.rss;
        }
        // SAFETY: the port is open and stopped, and DPDK copies the configuration.
        self.step("configure it", MORE_LOG, || unsafe {
            sys::rte_eth_dev_configure(self.id, plan.rx_queues, plan.tx_queues, &config)
        })?;
        if self.spec.is_pci {
            // ena and mlx5 tell the hardware only on this call. One that lacks it has the MTU already.
            let mtu = mtu.max(STANDARD_MTU);
            // SAFETY: the port is configured and stopped.
            let set = || match unsafe { sys::rte_eth_dev_set_mtu(self.id, mtu) } {
                result if result == -libc::ENOTSUP || mtu == STANDARD_MTU => 0,
                result => result,
            };
            let help = "a virtual function cannot exceed the MTU of its physical one; \
                mlx5 needs CAP_NET_ADMIN";
            self.step(&format!("set MTU {mtu}"), help, set)?;
        }
        // SAFETY: no list is asked for. We parse for ourselves, so a driver may skip classifying.
        unsafe { sys::rte_eth_dev_set_ptypes(self.id, 0, ptr::null_mut(), 0) };
        Ok(())
    }

    fn set_up_queues(
        &self,
        plan: &Plan,
        info: &sys::rte_eth_dev_info,
        descriptors: u16,
        pool: Pool,
    ) -> Result<(), Error> {
        // The vector paths need a power of two.
        let descriptors = descriptors.clamp(64, 1 << 15).next_power_of_two();
        let (mut rx_ring, mut tx_ring) = (descriptors, descriptors);
        // SAFETY: the port is open.
        self.step("size its rings", MORE_LOG, || unsafe {
            sys::rte_eth_dev_adjust_nb_rx_tx_desc(self.id, &mut rx_ring, &mut tx_ring)
        })?;
        let socket = self.socket().unwrap_or(u32::MAX);
        let rx =
            sys::rte_eth_rxconf { rx_drop_en: plan.drops_when_full.into(), ..info.default_rxconf };
        let tx = sys::rte_eth_txconf { offloads: plan.tx_offloads, ..info.default_txconf };
        let help = if self.spec.is("af_xdp") { diagnose::XDP } else { MORE_LOG };
        for queue in 0..plan.rx_queues {
            // SAFETY: the port is configured with this queue, and the pool lives for ever.
            self.step("set up an RX queue", help, || unsafe {
                sys::rte_eth_rx_queue_setup(self.id, queue, rx_ring, socket, &rx, pool.as_ptr())
            })?;
        }
        for queue in 0..plan.tx_queues {
            // SAFETY: the port is configured with this queue.
            self.step("set up a TX queue", MORE_LOG, || unsafe {
                sys::rte_eth_tx_queue_setup(self.id, queue, tx_ring, socket, &tx)
            })?;
        }
        Ok(())
    }

    /// Chooses the frames to receive, and returns the port's MAC.
    fn filter(&self, options: &PortOptions) -> Result<[u8; 6], Error> {
        let own = self.own_mac()?;
        let mut mac = sys::rte_ether_addr { addr_bytes: options.mac.unwrap_or(own) };
        // SAFETY: the port is configured, and DPDK copies the address.
        let (has_mac, has_multicast) = unsafe {
            (
                mac.addr_bytes == own
                    || sys::rte_eth_dev_default_mac_addr_set(self.id, &mut mac) == 0,
                sys::rte_eth_allmulticast_enable(self.id) == 0,
            )
        };
        let needed = options.promiscuous || !has_mac;
        if needed || !has_multicast {
            // SAFETY: the port is configured.
            let enable = || unsafe { sys::rte_eth_promiscuous_enable(self.id) };
            // A virtual device that refuses has no filter.
            if needed && self.spec.is_pci {
                let help = "keep the device's own MAC; a virtual function needs `ip link set PF vf N trust on`";
                self.step("receive frames for other MACs", help, enable)?;
            } else {
                enable();
            }
        }
        Ok(mac.addr_bytes)
    }

    /// As [`filter`](Self::filter), but the driver would change the interface for good.
    fn filter_in_kernel(
        &self,
        interface: &Interface,
        options: &PortOptions,
    ) -> Result<[u8; 6], Error> {
        let name = &interface.name;
        let failed =
            |error| self.refusal(format!("interface {name:?}: {error}"), diagnose::PRIVILEGES);
        let mtu = interface.mtu().map_err(failed)?;
        if mtu < options.mtu.into() {
            let why = format!("interface {name:?} has MTU {mtu}, and the port {}", options.mtu);
            return Err(self.refusal(why, format!("ip link set dev {name} mtu {}", options.mtu)));
        }
        let own = self.own_mac()?;
        let mac = options.mac.unwrap_or(own);
        interface.admit(libc::PACKET_MR_ALLMULTI, None).map_err(failed)?;
        if options.promiscuous {
            interface.admit(libc::PACKET_MR_PROMISC, None).map_err(failed)?;
        } else if mac != own {
            interface.admit(libc::PACKET_MR_UNICAST, Some(mac)).map_err(failed)?;
        }
        if interface.has(libc::IFF_PROMISC) {
            // SAFETY: the port is configured. Unless told this, DPDK clears the user's flag as it starts.
            unsafe { sys::rte_eth_promiscuous_enable(self.id) };
        }
        Ok(mac)
    }

    fn own_mac(&self) -> Result<[u8; 6], Error> {
        let mut mac = sys::rte_ether_addr::default();
        // SAFETY: the port is open.
        self.step("read its MAC", MORE_LOG, || unsafe {
            sys::rte_eth_macaddr_get(self.id, &mut mac)
        })?;
        Ok(mac.addr_bytes)
    }

    fn step(&self, what: &str, help: &str, call: impl FnOnce() -> i32) -> Result<(), Error> {
        logging::take();
        match call() {
            0.. => Ok(()),
            errno => Err(Error::from_dpdk(
                format_args!("{}: cannot {what}", self.spec.name),
                errno,
                help,
            )),
        }
    }

    fn refusal(&self, why: String, help: impl Into<String>) -> Error {
        Error::new(format!("cannot start {}: {why}", self.spec.name), help)
    }
}
