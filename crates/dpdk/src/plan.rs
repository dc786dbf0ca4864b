//! What to ask of a device, given what it offers. No call to DPDK is made here.

use dpdk_sys::{self as sys, rte_eth_dev_info};

use crate::PortOptions;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub rx_queues: u16,
    pub tx_queues: u16,
    /// The packet types to spread over the RX queues; none with one queue.
    pub rss: u64,
    pub tx_offloads: u64,
}

impl Plan {
    pub fn new(driver: &str, is_pci: bool, info: &rte_eth_dev_info, options: &PortOptions) -> Self {
        // A memif peer with fewer rings leaves our other queues connected to nothing.
        let wanted = if driver == "net_memif" { 1 } else { options.queues.clamp(1, 1024) as u16 };
        let rss = rss_types(driver) & info.flow_type_rss_offloads;
        // Without RSS a NIC fills only its first queue. A hypervisor or the kernel spreads by itself.
        let spreads = rss != 0 || !is_pci || driver == "net_virtio";
        let rx_queues = if spreads { wanted.min(info.max_rx_queues) } else { 1 };
        let fast_free = if options.single_pool { sys::PEAR_TX_FAST_FREE } else { 0 };
        Self {
            rx_queues,
            tx_queues: wanted.min(info.max_tx_queues),
            rss: if rx_queues > 1 && is_pci { rss } else { 0 },
            tx_offloads: fast_free & info.tx_offload_capa,
        }
    }
}

/// Hashing addresses alone keeps fragments with their datagram.
fn rss_types(driver: &str) -> u64 {
    match driver {
        // These sort a packet into exactly one type, and leave on queue 0 the types not asked for.
        "net_i40e" | "net_iavf" | "net_ena" => sys::PEAR_RSS_IP | sys::PEAR_RSS_TRANSPORT,
        _ => sys::PEAR_RSS_IP,
    }
}
