//! What to ask of a device, given what it offers. No call to DPDK is made here.

use dpdk_sys::{self as sys, rte_eth_dev_info};

use crate::{BURST, PortOptions};

/// The vector paths of ixgbe and i40e refill 32 descriptors a call. Asked for more, ixgbe gives only
/// those, and i40e runs its ring dry under load.
const NIC_STEP: usize = 32;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Plan {
    pub rx_queues: u16,
    pub tx_queues: u16,
    /// The packet types to spread over the RX queues; none with one queue.
    pub rss: u64,
    pub tx_offloads: u64,
    /// A full RX queue drops frames, and so holds up no other.
    pub drops_when_full: bool,
    /// The most frames to ask of an RX queue in one call.
    pub rx_step: usize,
}

impl Plan {
    pub fn new(
        driver: &str,
        is_pci: bool,
        info: &rte_eth_dev_info,
        options: &PortOptions,
        hashes_ports: bool,
    ) -> Self {
        let wanted = match driver {
            // A peer with fewer rings leaves our other queues connected to nothing.
            "net_memif" => 1,
            // It claims two for all its chips, but the 82540's second never sends.
            "net_e1000_em" => 1,
            _ => options.queues.clamp(1, 1024) as u16,
        };
        let rss = rss_types(driver, hashes_ports) & info.flow_type_rss_offloads;
        // Without RSS a NIC fills only its first queue. A hypervisor or the kernel spreads by itself.
        let spreads = rss != 0 || !is_pci || driver == "net_virtio";
        let rx_queues = if spreads { rss_reach(driver, wanted.min(info.max_rx_queues)) } else { 1 };
        let fast_free = if options.single_pool { sys::PEAR_TX_FAST_FREE } else { 0 };
        Self {
            rx_queues,
            tx_queues: wanted.min(info.max_tx_queues),
            rss: if rx_queues > 1 && is_pci { rss } else { 0 },
            tx_offloads: fast_free & info.tx_offload_capa,
            // sfc can do nothing else, and says so by its default.
            drops_when_full: rx_queues > 1 || info.default_rxconf.rx_drop_en != 0,
            rx_step: if is_pci { NIC_STEP } else { BURST },
        }
    }
}

fn rss_types(driver: &str, hashes_ports: bool) -> u64 {
    // These sort a packet into exactly one type, and leave on queue 0 the types not asked for.
    let needs_all_types = matches!(driver, "net_i40e" | "net_iavf" | "net_ena");
    sys::PEAR_RSS_IP | if hashes_ports || needs_all_types { sys::PEAR_RSS_TRANSPORT } else { 0 }
}

/// How many of `queues` the device can spread over.
fn rss_reach(driver: &str, queues: u16) -> u16 {
    match driver {
        // An entry of the 82599's redirection table has four bits.
        "net_ixgbe" => queues.min(16),
        // They refuse to start with any other number, vmxnet3 before its version 6.
        "net_ixgbe_vf" | "net_vmxnet3" => 1 << queues.max(1).ilog2(),
        _ => queues,
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    // RTE_ETH_RSS_* of rte_ethdev.h.
    const IPV4: u64 = 1 << 2;
    const FRAGMENTS: u64 = 1 << 3;
    const TCP: u64 = 1 << 4;
    const UDP: u64 = 1 << 5;
    const OTHER: u64 = 1 << 7;

    fn plan(driver: &str, max_queues: u16, rss: u64, queues: usize) -> Plan {
        let info = rte_eth_dev_info {
            max_rx_queues: max_queues,
            max_tx_queues: max_queues,
            flow_type_rss_offloads: rss,
            ..Default::default()
        };
        Plan::new(driver, true, &info, &PortOptions { queues, ..Default::default() }, false)
    }

    #[test]
    fn addresses_alone_are_hashed_where_that_spreads_all_traffic() {
        assert_eq!(plan("net_ixgbe", 128, IPV4 | TCP | UDP, 4).rss, IPV4);
        let i40e = FRAGMENTS | TCP | UDP | OTHER;
        assert_eq!(plan("net_i40e", 64, i40e, 4).rss, i40e);
        assert_eq!(plan("net_ena", 8, TCP | UDP, 4).rss, TCP | UDP);
        assert_eq!(plan("net_ice", 64, IPV4, 1).rss, 0);
    }

    #[test]
    fn ports_are_hashed_too_if_that_is_wanted_and_offered() {
        let rss = |driver, flow_type_rss_offloads| {
            let info =
                rte_eth_dev_info { max_rx_queues: 4, flow_type_rss_offloads, ..Default::default() };
            Plan::new(driver, true, &info, &PortOptions { queues: 4, ..Default::default() }, true)
                .rss
        };
        for driver in ["net_ixgbe", "net_ice", "mlx5_pci"] {
            assert_eq!(rss(driver, IPV4 | TCP | UDP), IPV4 | TCP | UDP);
        }
        assert_eq!(rss("net_vmxnet3", IPV4 | TCP), IPV4 | TCP);
    }

    #[test]
    fn no_queue_is_made_that_the_device_would_not_serve() {
        let queues = |plan: Plan| (plan.rx_queues, plan.tx_queues);
        assert_eq!(queues(plan("net_e1000_em", 2, 0, 4)), (1, 1));
        assert_eq!(queues(plan("net_without_rss", 8, 0, 4)), (1, 4));
        assert_eq!(queues(plan("net_virtio", 2, 0, 4)), (2, 2));
        assert_eq!(queues(plan("net_ixgbe", 128, IPV4, 24)), (16, 24));
        assert_eq!(queues(plan("net_ixgbe_vf", 4, IPV4, 3)), (2, 3));
        assert_eq!(queues(plan("net_vmxnet3", 16, IPV4, 6)), (4, 6));
    }

    #[test]
    fn one_queue_keeps_the_drivers_way_with_a_full_ring() {
        let mut info = rte_eth_dev_info { max_rx_queues: 1, ..Default::default() };
        let drops = |info: &_| {
            Plan::new("net_sfc_efx", true, info, &PortOptions::default(), true).drops_when_full
        };
        assert!(!drops(&info));
        info.default_rxconf.rx_drop_en = 1;
        assert!(drops(&info));
    }

    #[test]
    fn fast_free_needs_both_the_offer_and_a_single_pool() {
        let offloads = |tx_offload_capa, single_pool| {
            let info = rte_eth_dev_info { tx_offload_capa, ..Default::default() };
            let options = PortOptions { single_pool, ..Default::default() };
            Plan::new("net_ice", true, &info, &options, true).tx_offloads
        };
        assert_eq!(offloads(u64::MAX, true), sys::PEAR_TX_FAST_FREE);
        assert_eq!(offloads(u64::MAX, false), 0);
        assert_eq!(offloads(0, true), 0);
    }
}
