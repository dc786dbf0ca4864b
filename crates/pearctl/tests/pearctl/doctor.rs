//! Tests of `pearctl doctor`. Each breaks one thing about a well-prepared server.

use std::{fs, os::unix::fs::symlink, path::PathBuf};

use serde_json::json;

use crate::{configure, pearctl, problems, serve, stats};

const NIC: &str = "sys/bus/pci/devices/0000:3b:00.0";
const CPU: &str = "sys/devices/system/cpu";
const PAGES: &str = "sys/kernel/mm/hugepages/hugepages-2048kB";
const NODE_PAGES: &str = "sys/devices/system/node/node1/hugepages/hugepages-2048kB";
const GROUP: &str = "sys/kernel/iommu_groups/7";
const PLUGINS: &str = "usr/lib/x86_64-linux-gnu/dpdk/pmds-23.0";

struct Server(tempfile::TempDir);

impl Server {
    fn new() -> Self {
        let server = Self(tempfile::tempdir().unwrap());
        let driver = |name, ids| {
            format!("\x7fELF\0PMD_INFO_STRING= {{\"name\": \"{name}\", \"pci_ids\": {ids}}}\0")
        };
        for (folder, file, text) in [
            (NIC, "class", "0x020000"),
            (NIC, "vendor", "0x8086"),
            (NIC, "device", "0x10fb"),
            (NIC, "numa_node", "1"),
            (NIC, "local_cpulist", "2-5"),
            (CPU, "online", "0-7"),
            (CPU, "isolated", "2-3"),
            (CPU, "nohz_full", "2-3"),
            (PAGES, "nr_hugepages", "1024"),
            (PAGES, "free_hugepages", "1024"),
            (NODE_PAGES, "free_hugepages", "512"),
            (GROUP, "type", "DMA"),
            (GROUP, "devices/0000:3b:00.0", ""),
            ("sys/class/iommu", "dmar0", ""),
            (PLUGINS, "librte_mempool_ring.so.23", ""),
            (
                PLUGINS,
                "librte_net_ixgbe.so.23",
                &driver("net_ixgbe", "[[32902, 4347, 65535, 65535]]"),
            ),
            (PLUGINS, "librte_net_mlx5.so.23", &driver("mlx5_eth", "[[5555, 4347, 65535, 65535]]")),
            (PLUGINS, "librte_net_null.so.23", &driver("net_null", "[]")),
        ] {
            server.put(folder, file, text);
        }
        server
            .link(NIC, "iommu_group", "7")
            .link(NIC, "driver", "vfio-pci")
            .engine("cores = [2, 3]");
        server
    }

    fn clear_path(&self, folder: &str, file: &str) -> PathBuf {
        let path = self.0.path().join(folder).join(file);
        fs::create_dir_all(path.parent().unwrap()).unwrap();
        let _ = fs::remove_file(&path);
        path
    }

    fn put(&self, folder: &str, file: &str, text: &str) -> &Self {
        fs::write(self.clear_path(folder, file), format!("{text}\n")).unwrap();
        self
    }

    fn link(&self, folder: &str, file: &str, target: &str) -> &Self {
        symlink(format!("../../{target}"), self.clear_path(folder, file)).unwrap();
        self
    }

    fn remove(&self, folder: &str, file: &str) -> &Self {
        self.clear_path(folder, file);
        self
    }

    fn engine(&self, lines: &str) -> &Self {
        configure(self.0.path(), "3B:00.0", &format!("[engine]\n{lines}"));
        self
    }

    fn device(&self, device: &str) -> &Self {
        configure(self.0.path(), device, "[engine]\ncores = [2]");
        self
    }

    fn problems(&self, config: Option<&str>) -> Vec<(String, String)> {
        problems(pearctl(self.0.path()).args(["doctor", "--root=."]).args(config))
    }

    #[track_caller]
    fn passes(&self) {
        assert_eq!(self.problems(Some("router.toml")), []);
    }

    #[track_caller]
    fn has_only(&self, problem: &str, in_cure: &str) {
        let found = self.problems(Some("router.toml"));
        assert!(
            matches!(&found[..], [(it, cure)] if it == problem && cure.contains(in_cure)),
            "{found:?}"
        );
    }
}

#[test]
fn a_prepared_server_passes_every_check() {
    Server::new().passes();
    Server::new().device("net_null3,size=64").passes();
}

#[test]
fn a_virtual_function_without_trust_gets_the_command_that_gives_it() {
    let parent = "sys/bus/pci/devices/0000:3a:00.0";
    Server::new()
        .link(NIC, "physfn", "0000:3a:00.0")
        .link(parent, "virtfn3", "0000:3b:00.0")
        .put(parent, "net/pf-of-a-test", "")
        .has_only("warn multicast", "ip link set dev pf-of-a-test vf 3 trust on");
}

#[test]
fn a_nic_needs_hugepages_that_nobody_has_reserved() {
    let server = Server::new();
    server.put(PAGES, "resv_hugepages", "1024").has_only("fail hugepages", "vm.nr_hugepages=1080");
    server.device("net_null").has_only("warn hugepages", "vm.nr_hugepages");
    server.put("sys/kernel/mm/hugepages/hugepages-1048576kB", "free_hugepages", "1").passes();
    Server::new().engine("cores = [2]\nhugepages = false").has_only("fail hugepages", "[engine]");
    Server::new().put(NODE_PAGES, "free_hugepages", "0").has_only("warn hugepages", NODE_PAGES);
}

#[test]
fn a_device_needs_dpdks_driver_and_the_right_one_of_linux() {
    Server::new()
        .link(NIC, "driver", "ixgbe")
        .has_only("fail driver", "--bind=vfio-pci 0000:3b:00.0");
    Server::new().remove(PLUGINS, "librte_net_ixgbe.so.23").has_only("fail driver", "librte-net-");
    Server::new()
        .remove(PLUGINS, "librte_mempool_ring.so.23")
        .has_only("fail driver", "mempool-ring");
    Server::new().device("eth0").has_only("fail driver", "net_af_packet0,iface=");
    Server::new().device("0000:3c:00.0").has_only("fail driver", "--status-dev");
}

#[test]
fn nobody_is_told_to_give_vfio_a_disk_or_a_mellanox_card() {
    Server::new()
        .put(NIC, "class", "0x010802")
        .link(NIC, "driver", "nvme")
        .has_only("fail driver", "--status-dev");
    let server = Server::new();
    server.put(NIC, "vendor", "0x15b3").has_only("fail driver", "--bind=mlx5_core");
    server.link(NIC, "driver", "mlx5_core").remove(NIC, "iommu_group").passes();
}

#[test]
fn vfio_needs_an_iommu_group_to_itself() {
    let server = Server::new();
    server.remove(NIC, "iommu_group").has_only("fail iommu", "intel_iommu=on");
    server
        .put("sys/module/vfio/parameters", "enable_unsafe_noiommu_mode", "Y")
        .has_only("warn iommu", "VT-d");

    let server = Server::new();
    let other_function = "sys/bus/pci/devices/0000:3b:00.1";
    server
        .put(GROUP, "devices/0000:3b:00.1", "")
        .link(other_function, "driver", "vfio-pci")
        .passes();
    server.link(other_function, "driver", "ixgbe").has_only("fail iommu", "--unbind 0000:3b:00.1");
}

#[test]
fn uio_fails_behind_an_iommu_that_translates() {
    let server = Server::new();
    server.link(NIC, "driver", "uio_pci_generic").has_only("fail iommu", "--bind=vfio-pci");
    server.put(GROUP, "type", "identity").has_only("warn iommu", "--bind=vfio-pci");
}

#[test]
fn workers_want_whole_isolated_cores_near_their_nic() {
    Server::new().engine("cores = [8]").has_only("fail cores", "from 0-7");
    Server::new()
        .engine("cores = [2, 3, 5]")
        .has_only("warn cores", "isolcpus=2-3,5 nohz_full=2-3,5");
    Server::new().put(CPU, "nohz_full", "(null)").has_only("warn cores", "add nohz_full=2-3");
    Server::new()
        .put(CPU, "cpu2/topology/thread_siblings_list", "2-3")
        .has_only("warn cores", "lscpu");
    Server::new().put(NIC, "local_cpulist", "3,6-7").has_only("warn cores", "from 3,6-7");
}

#[test]
fn the_default_core_is_not_among_the_isolated() {
    let server = Server::new();
    server.put("proc/self", "status", "Cpus_allowed_list:\t0-1,4").engine("");
    server.has_only("warn cores", "the isolated ones, 2-3");
}

#[test]
fn a_running_router_says_what_it_needs_and_holds_its_own_pages() {
    let server = Server::new();
    server.put(PAGES, "free_hugepages", "0").link(NIC, "driver", "ixgbe");
    server.put(&format!("proc/{}", std::process::id()), "status", "HugetlbPages:\t  65536 kB");
    serve(server.0.path(), |command| match command {
        "show-stats" => stats(1),
        _ => {
            json!([{"name": "lan", "device": "0000:3b:00.0", "faces": "hosts", "mac": "02:00:00:00:00:01",
            "mtu": 1500, "addresses": [], "link_up": true, "received": 0, "sent": 0, "made": 0,
            "to_kernel": 0, "from_kernel": 0, "missed": 0}])
        }
    });
    server.has_only("fail driver", "--bind");
    assert_eq!(server.problems(None), server.problems(Some("router.toml")));
}

#[test]
fn with_no_router_the_machine_is_still_checked() {
    let server = Server::new();
    server.remove("sys/class/iommu", "dmar0").put(PAGES, "free_hugepages", "0");
    let found: Vec<_> = server.problems(None).into_iter().map(|it| it.0).collect();
    assert_eq!(found, ["warn router", "warn hugepages", "warn cores", "warn iommu"]);
}
