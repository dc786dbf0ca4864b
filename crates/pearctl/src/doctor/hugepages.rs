use std::collections::BTreeSet;

use super::{Finding, Patient, System, fail, ok, system::PCI, warn};

const POOLS: &str = "sys/kernel/mm/hugepages";
/// The sizes that DPDK is given, in MiB.
const SIZES: [(usize, &str); 2] = [(2, "hugepages-2048kB"), (1024, "hugepages-1048576kB")];

pub fn check(patient: &Patient, system: &System) -> Vec<Finding> {
    let nics: Vec<_> = patient.ports.iter().filter_map(|port| port.pci()).collect();
    let held = patient.pid.and_then(|pid| {
        let kib = system.field(&format!("proc/{pid}/status"), "HugetlbPages")?;
        Some(kib.strip_suffix(" kB")?.parse::<usize>().ok()? >> 10)
    });
    let (free, wanted) = (free_mib(system, POOLS), wanted_mib(patient));
    let mut findings = vec![match (patient.hugepages, held) {
        (Some(false), _) if nics.is_empty() => ok("turned off in the configuration"),
        (Some(false), _) => {
            fail("turned off, but PCI devices need them", "take hugepages = false out of [engine]")
        }
        (_, Some(held @ 1..)) => return vec![ok(format!("the router holds {held} MiB"))],
        (_, Some(0)) if free >= wanted => warn(
            format!("{free} MiB are free, but the router runs without"),
            "restart it, with no hugepages = false in [engine]",
        ),
        _ if free >= wanted => ok(format!("{free} MiB are free, and about {wanted} needed")),
        (wish, _) => {
            let finding = format!("{free} MiB are free, and about {wanted} needed");
            let cure = format!(
                "sysctl vm.nr_hugepages={}, and keep that in /etc/sysctl.d",
                pages_to_have(system, POOLS, wanted)
            );
            match wish == Some(true) || !nics.is_empty() {
                true => fail(finding, cure),
                false => warn(finding + "; virtual devices work without, but slower", cure),
            }
        }
    }];

    let node_of = |nic: &String| system.number(&format!("{PCI}/{nic}/numa_node"));
    let nodes: BTreeSet<_> = nics.iter().filter_map(node_of).collect();
    for node in nodes.into_iter().filter(|_| free >= wanted) {
        let pools = format!("sys/devices/system/node/node{node}/hugepages");
        let free = free_mib(system, &pools);
        if free < wanted {
            let pages = pages_to_have(system, &pools, wanted);
            findings.push(warn(
                format!("only {free} MiB are free on NUMA node {node}, which has a NIC"),
                format!("echo {pages} > /{pools}/{}/nr_hugepages", SIZES[0].1),
            ));
        }
    }
    findings
}

/// Rounded well up: only DPDK knows the size of its rings and mbufs.
fn wanted_mib(patient: &Patient) -> usize {
    let mtu = patient.ports.iter().map(|port| usize::from(port.mtu)).max().unwrap_or_default();
    let queues = patient.cores.len().max(1) * (patient.ports.len() + 1);
    64 + 12 * queues * mtu.div_ceil(1900)
}

fn free_pages(system: &System, pools: &str, size: &str) -> usize {
    let count = |name| system.number(&format!("{pools}/{size}/{name}_hugepages")).unwrap_or(0);
    count("free").saturating_sub(count("resv"))
}

/// The router's first allocation must fit pages of one size.
fn free_mib(system: &System, pools: &str) -> usize {
    SIZES.iter().map(|(mib, size)| mib * free_pages(system, pools, size)).max().unwrap_or(0)
}

/// Of 2 MiB, with those that others use.
fn pages_to_have(system: &System, pools: &str, wanted_mib: usize) -> usize {
    let (mib, size) = SIZES[0];
    let all = system.number(&format!("{pools}/{size}/nr_hugepages")).unwrap_or(0);
    all.saturating_sub(free_pages(system, pools, size)) + wanted_mib.div_ceil(mib)
}
