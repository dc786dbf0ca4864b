//! Why a device did not open, and the cure.

use std::{
    fs::{self, File},
    io::{self, ErrorKind},
    path::Path,
};

use crate::{Error, error::MORE_LOG, hugepages, spec::Spec};

pub(crate) const PRIVILEGES: &str =
    "run as root, or with the capabilities CAP_NET_RAW, CAP_NET_ADMIN and CAP_IPC_LOCK";
pub(crate) const XDP: &str = "net_af_xdp needs root, an interface without an XDP program \
    (`ip link set NAME xdp off`), and a pool with 2,048 spare mbufs for each queue";
const DRIVERS: &str = "on Debian and Ubuntu each driver is a package: see `apt search librte-net-`";

fn cannot_open(spec: &Spec, why: impl std::fmt::Display, help: impl Into<String>) -> Error {
    Error::new(format!("cannot open {}: {why}", spec.name), help)
}

pub(crate) fn interface(spec: &Spec, name: &str, error: &io::Error) -> Error {
    match error.raw_os_error() {
        Some(libc::ENODEV) => cannot_open(
            spec,
            format_args!("there is no interface {name:?}"),
            "`ip link` lists the interfaces of this network namespace",
        ),
        _ => cannot_open(spec, format_args!("interface {name:?}: {error}"), PRIVILEGES),
    }
}

pub(crate) fn not_ethernet(spec: &Spec, name: &str) -> Error {
    let help = "run VXLAN over it, and give the port that interface: \
        ip link add vx0 type vxlan id 1 remote ADDRESS dstport 4789";
    cannot_open(spec, format_args!("interface {name:?} is not Ethernet"), help)
}

/// What stands between DPDK and a PCI device. `root` is where `sys` and `dev` are.
pub(crate) fn pci(root: &Path, spec: &Spec, has_hugepages: bool) -> Result<(), Error> {
    let address = &spec.name;
    let device = root.join("sys/bus/pci/devices").join(address);
    let link =
        |name| Some(fs::read_link(device.join(name)).ok()?.file_name()?.to_str()?.to_owned());
    let Ok(class) = fs::read_to_string(device.join("class")) else {
        let help = "`dpdk-devbind.py --status-dev net` lists the network devices";
        return Err(cannot_open(spec, "there is no such PCI device", help));
    };
    if !class.starts_with("0x02") {
        let help = "`dpdk-devbind.py --status-dev net` lists those that are";
        return Err(cannot_open(spec, "it is not a network device", help));
    }
    match link("driver").as_deref() {
        Some("vfio-pci") => {
            let group = link("iommu_group").unwrap_or_default();
            let node = root.join("dev/vfio").join(&group);
            match File::options().read(true).write(true).open(node).map_err(|error| error.kind()) {
                Err(ErrorKind::PermissionDenied) => {
                    let help =
                        format!("run as root, or own /dev/vfio/{group} and raise `ulimit -l`");
                    return Err(cannot_open(spec, "no permission to use it", help));
                }
                Err(ErrorKind::ResourceBusy) if !is_open_here(&group) => {
                    let help = format!("`fuser -v /dev/vfio/{group}` names it");
                    return Err(cannot_open(spec, "another process has its IOMMU group", help));
                }
                _ => {}
            }
        }
        // Mellanox devices stay with their kernel driver.
        Some("uio_pci_generic" | "igb_uio" | "mlx5_core" | "mlx4_core") => {}
        other => {
            let why = format!("it is bound to {}, not to vfio-pci", other.unwrap_or("no driver"));
            let help = format!("modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci {address}");
            return Err(cannot_open(spec, why, help));
        }
    }
    match has_hugepages {
        true => Ok(()),
        false => Err(cannot_open(
            spec,
            "a PCI device needs hugepages, and none are in use",
            hugepages::cure(1024),
        )),
    }
}

/// Two ports of one card may share an IOMMU group.
fn is_open_here(group: &str) -> bool {
    let node = Path::new("/dev/vfio").join(group);
    let mut open = fs::read_dir("/proc/self/fd").into_iter().flatten().flatten();
    open.any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target == node))
}

/// A probe that failed for a reason that only DPDK knows.
pub(crate) fn probe(spec: &Spec, errno: i32) -> Error {
    let what = format!("cannot open {}", spec.name);
    if spec.is_pci {
        let help = format!(
            "bind all devices of its IOMMU group to vfio-pci, and check that DPDK has its driver; {DRIVERS}; {MORE_LOG}"
        );
        Error::from_dpdk(what, errno, help)
    } else if errno.abs() == libc::EFAULT {
        // No bus knew the name.
        let help = format!("a kernel interface is given as net_af_packet0,iface=NAME; {DRIVERS}");
        cannot_open(spec, "DPDK has no driver of that name", help)
    } else {
        let help =
            format!("check its arguments against https://doc.dpdk.org/guides/nics/; {MORE_LOG}");
        Error::from_dpdk(what, errno, help)
    }
}

#[cfg(test)]
mod tests {
    use std::os::unix::fs::symlink;

    use super::*;

    fn verdict(class: &str, driver: Option<&str>, has_hugepages: bool) -> String {
        let root = tempfile::tempdir().unwrap();
        let device = root.path().join("sys/bus/pci/devices/0000:03:00.0");
        fs::create_dir_all(&device).unwrap();
        fs::write(device.join("class"), class).unwrap();
        if let Some(driver) = driver {
            symlink(format!("../../drivers/{driver}"), device.join("driver")).unwrap();
        }
        let result = pci(root.path(), &Spec::parse("03:00.0").unwrap(), has_hugepages);
        result.map_or_else(|error| error.to_string(), |()| "usable".into())
    }

    #[test]
    fn a_nic_that_the_kernel_drives_gets_the_command_that_binds_it() {
        assert_eq!(
            verdict("0x020000\n", Some("ixgbe"), true),
            "cannot open 0000:03:00.0: it is bound to ixgbe, not to vfio-pci\n  \
             help: modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci 0000:03:00.0"
        );
        assert!(verdict("0x020000\n", None, true).contains("bound to no driver"));
    }

    #[test]
    fn nobody_is_told_to_unbind_a_disk_or_a_mellanox_card() {
        assert!(verdict("0x010802\n", Some("nvme"), true).contains("not a network device"));
        assert_eq!(verdict("0x020000\n", Some("mlx5_core"), true), "usable");
    }

    #[test]
    fn a_bound_nic_needs_hugepages() {
        assert!(verdict("0x020000\n", Some("vfio-pci"), false).contains("vm.nr_hugepages"));
        assert_eq!(verdict("0x020000\n", Some("vfio-pci"), true), "usable");
    }
}
