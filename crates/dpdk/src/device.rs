//! Finding a device, and letting it go.

use std::{
    collections::BTreeSet,
    ffi::{CStr, CString},
    os::fd::RawFd,
    path::Path,
    sync::{Mutex, MutexGuard, PoisonError},
};

use dpdk_sys as sys;

use crate::{
    Eal, Error, af_packet, diagnose, error::MORE_LOG, interface::Interface, logging, spec::Spec,
};

/// The names of the open devices. DPDK's control calls are not thread-safe, so it is also their lock.
static OPEN: Mutex<BTreeSet<String>> = Mutex::new(BTreeSet::new());

pub(crate) fn control() -> MutexGuard<'static, BTreeSet<String>> {
    OPEN.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A device that is probed but not started. It closes when dropped.
pub struct Device {
    pub(crate) eal: Eal,
    pub(crate) id: u16,
    pub(crate) spec: Spec,
    pub(crate) interface: Option<Interface>,
    /// The driver's, and open until the device stops.
    pub(crate) packet_sockets: Vec<RawFd>,
    pub(crate) hashes_ports: bool,
}

impl Device {
    /// Opens a PCI address or a virtual device, each with optional `,key=value` arguments. A virtual
    /// device whose name is taken gets another.
    pub fn open(eal: Eal, spec: &str) -> Result<Device, Error> {
        let mut spec = Spec::parse(spec)?;
        let mut open = control();
        let given = spec.name.clone();
        for number in 1.. {
            match (open.contains(&spec.name), spec.is_pci) {
                (false, _) => break,
                (true, false) => spec.name = format!("{given}_{number}"),
                (true, true) => {
                    let problem = format!("cannot open {given}: it is open already");
                    return Err(Error::new(problem, "give each port a device of its own"));
                }
            }
        }
        if open.len() >= sys::RTE_MAX_ETHPORTS as usize {
            let problem =
                format!("cannot open {given}: this DPDK has room for {} ports", open.len());
            return Err(Error::new(problem, "use fewer, or build DPDK with a larger max_ethports"));
        }
        let interface = spec.interface().map(|name| {
            Interface::open(name).map_err(|error| diagnose::interface(&spec, name, &error))
        });
        let interface = interface.transpose()?;
        if let Some(interface) = interface.as_ref().filter(|it| !it.has_ethernet_headers()) {
            return Err(diagnose::not_ethernet(&spec, &interface.name));
        }
        let (id, packet_sockets) = match (find(&spec.name), &interface) {
            (Some(id), _) => (id, vec![]),
            (None, Some(interface)) if spec.is("af_xdp") => probe_xdp(eal, &mut spec, interface)?,
            (None, _) => probe(eal, &spec)?,
        };
        open.insert(spec.name.clone());
        Ok(Device { eal, id, spec, interface, packet_sockets, hashes_ports: false })
    }

    /// The NUMA node that the device is attached to, if it is hardware and that is known.
    pub fn socket(&self) -> Option<u32> {
        // SAFETY: the port is open.
        u32::try_from(unsafe { sys::rte_eth_dev_socket_id(self.id) })
            .ok()
            .filter(|_| self.spec.is_pci)
    }
}

impl Drop for Device {
    fn drop(&mut self) {
        let mut open = control();
        let bus = if self.spec.is_pci { c"pci" } else { c"vdev" };
        let name = CString::new(self.spec.name.as_str()).unwrap_or_default();
        // SAFETY: every queue keeps its device alive, so none is left to use the port.
        unsafe {
            sys::rte_eth_dev_stop(self.id);
            sys::rte_eth_dev_close(self.id);
            sys::rte_eal_hotplug_remove(bus.as_ptr(), name.as_ptr());
        }
        open.remove(&self.spec.name);
    }
}

/// An XDP socket reads one of the interface's queues, and the driver opens only the first unless it is told of more.
fn probe_xdp(eal: Eal, spec: &mut Spec, interface: &Interface) -> Result<(u16, Vec<RawFd>), Error> {
    let queues = interface.receive_queues();
    if queues == 1 || ["queue_count", "start_queue"].iter().any(|key| spec.argument(key).is_some())
    {
        return probe(eal, spec);
    }
    spec.arguments += &format!(",queue_count={queues}");
    // Before DPDK 25.11, the driver counts only the queues that are combined with one for sending.
    probe(eal, spec).map_err(|error| {
        let cure = interface.command_for_queues(1);
        Error::new(
            error.problem(),
            format!(
                "if the driver cannot read all {queues} queues of the interface, leave one: {cure}"
            ),
        )
    })
}

fn probe(eal: Eal, spec: &Spec) -> Result<(u16, Vec<RawFd>), Error> {
    if spec.is_pci {
        diagnose::pci(Path::new("/"), spec, eal.uses_hugepages())?;
    }
    let text = CString::new(spec.to_string()).unwrap_or_default();
    logging::take();
    // SAFETY: DPDK has started and copies the text, and the caller holds the control lock.
    let (result, sockets) = af_packet::watch(spec, || unsafe { sys::rte_dev_probe(text.as_ptr()) });
    if result < 0 {
        return Err(diagnose::probe(spec, result));
    }
    if spec.is("af_packet") && sockets.is_empty() {
        log::warn!("{}: this build cannot keep the kernel from merging IP fragments", spec.name);
    }
    let id = find(&spec.name).ok_or_else(|| {
        Error::new(format!("cannot open {}: it has no Ethernet port", spec.name), MORE_LOG)
    })?;
    Ok((id, sockets))
}

/// The first port of the device of that name. Ports have names of their own, which need not be the same.
fn find(name: &str) -> Option<u16> {
    (0..sys::RTE_MAX_ETHPORTS as u16).find(|&id| {
        let mut info = sys::rte_eth_dev_info::default();
        // SAFETY: the caller holds the control lock, so a valid port's device and its name stay.
        unsafe {
            sys::rte_eth_find_next(id) == id
                && sys::rte_eth_dev_info_get(id, &mut info) == 0
                && !info.device.is_null()
                && CStr::from_ptr(sys::rte_dev_name(info.device)).to_bytes() == name.as_bytes()
        }
    })
}
