//! Whether a NIC can reach DPDK's memory, and only that.

use super::{
    Finding, Patient, System, fail, ok,
    patient::Port,
    system::{PCI, on_command_line},
    warn,
};

const GROUPS: &str = "sys/kernel/iommu_groups";
/// With these, a group's other devices do not stand in VFIO's way.
const HARMLESS: [&str; 3] = ["vfio-pci", "pci-stub", "pcieport"];

fn turn_on() -> String {
    let boot = on_command_line("intel_iommu=on iommu=pt");
    format!("turn on VT-d or AMD-Vi in the firmware (or give the VM an IOMMU); {boot}")
}

/// For a router without NICs, or no router.
pub fn of_machine(patient: &Patient, system: &System) -> Finding {
    match system.entries("sys/class/iommu").is_empty() {
        false => ok("on"),
        true if patient.ports.is_empty() => warn("off, and vfio-pci needs it for NICs", turn_on()),
        true => ok("off, and virtual devices need none"),
    }
}

pub fn of_port(port: &Port, system: &System) -> Option<Finding> {
    let address = port.pci().filter(|address| system.path(&format!("{PCI}/{address}")).exists())?;
    let group = system.link(&format!("{PCI}/{address}/iommu_group"));
    let of_group = |name| system.text(&format!("{GROUPS}/{}/{name}", group.as_ref()?));
    let unguarded = || warn(format!("none keeps {address} out of other memory"), turn_on());
    let may_do_without = || {
        system.text("sys/module/vfio/parameters/enable_unsafe_noiommu_mode").as_deref() == Some("Y")
    };
    Some(match (system.pci_driver(&address).unwrap_or_default().as_str(), &group) {
        ("mlx5_core" | "mlx4_core", _) => ok("the kernel's driver looks after it"),
        ("uio_pci_generic" | "igb_uio", Some(_)) => {
            let cure = format!("modprobe vfio-pci && dpdk-devbind.py --bind=vfio-pci {address}");
            match of_group("type").as_deref() {
                Some("identity") => warn("there is one, but UIO does not use it", cure),
                _ => fail("it blocks the physical addresses that UIO needs", cure),
            }
        }
        ("uio_pci_generic" | "igb_uio", None) => unguarded(),
        (_, None) if may_do_without() => unguarded(),
        (_, None) => fail(format!("{address} has none, and vfio-pci needs one"), turn_on()),
        _ if of_group("name").as_deref() == Some("vfio-noiommu") => unguarded(),
        (_, Some(group)) => companions(&address, group, system),
    })
}

/// VFIO hands out a group only whole.
fn companions(address: &str, group: &str, system: &System) -> Finding {
    let mut others = Vec::from_iter(system.entries(&format!("{GROUPS}/{group}/devices")));
    others.retain(|other| {
        other != address && system.pci_driver(other).is_some_and(|it| !HARMLESS.contains(&&*it))
    });
    if others.is_empty() {
        return ok(format!("Linux uses nothing else in group {group}"));
    }
    let others = others.join(" ");
    fail(
        format!("Linux still drives {others}, in the same group ({group})"),
        format!(
            "move the card to another slot; or, if Linux can spare them: dpdk-devbind.py --unbind {others}"
        ),
    )
}
