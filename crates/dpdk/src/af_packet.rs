//! Makes `net_af_packet` fit for a router.
//!
//! The driver joins a fanout group that has the kernel reassemble IP fragments,
//! and then cuts the result to the size of a slot. The group's number, made from the process ID, can also
//! clash with another program's. DPDK 22.11 has no argument against this and a socket cannot leave its group, so this
//! module stands in for the C library's `setsockopt`, and amends that one call while a device is probed.

use std::{
    cell::RefCell,
    ffi::{c_int, c_void},
    os::fd::RawFd,
};

use libc::{PACKET_FANOUT, PACKET_RX_RING, PACKET_TX_RING, SOL_PACKET, socklen_t};

use crate::{pool, spec::Spec};

/// The size of the driver's slots unless it is told otherwise.
const DEFAULT_SLOT: usize = 2048;

struct Probe {
    one_queue: bool,
    sockets: Vec<RawFd>,
}

thread_local! {
    static PROBE: RefCell<Option<Probe>> = const { RefCell::new(None) };
}

/// Runs the probe of a device, and also returns the packet sockets that its driver opened.
pub(crate) fn watch<T>(spec: &Spec, probe: impl FnOnce() -> T) -> (T, Vec<RawFd>) {
    let one_queue = spec.argument("qpairs").is_none_or(|count| count == "1");
    PROBE.set(spec.is("af_packet").then_some(Probe { one_queue, sockets: vec![] }));
    (probe(), PROBE.take().map(|probe| probe.sockets).unwrap_or_default())
}

/// The device with slots for frames of `max_frame` bytes, if it needs larger ones and the user chose none.
pub(crate) fn with_slots_for(spec: &Spec, max_frame: usize) -> Option<Spec> {
    let slot = pool::frame_room(max_frame);
    let chosen = spec.argument("framesz").or(spec.argument("blocksz")).is_some();
    // The driver assumes that slots fill a block, and the kernel that pages do.
    let arguments = format!("{},framesz={slot},blocksz={}", spec.arguments, 4 * slot);
    (spec.is("af_packet") && slot > DEFAULT_SLOT && !chosen)
        .then(|| Spec { arguments, ..spec.clone() })
}

/// The frames that found a socket's ring full since the last call. The driver does not count them.
pub(crate) fn take_drops(socket: RawFd) -> u64 {
    let mut counts = libc::tpacket_stats { tp_packets: 0, tp_drops: 0 };
    let mut len = size_of_val(&counts) as socklen_t;
    // SAFETY: the kernel writes at most `len` bytes.
    unsafe {
        libc::getsockopt(
            socket,
            SOL_PACKET,
            libc::PACKET_STATISTICS,
            (&raw mut counts).cast(),
            &mut len,
        )
    };
    counts.tp_drops.into()
}

/// With its ring full, the driver waits for ever until half the send buffer is free, so a stuck interface
/// would stop the worker. A buffer that the ring cannot fill ends that wait at once.
fn lift_send_limit(socket: RawFd) {
    let size = c_int::MAX / 2;
    // The second overrides the first, but needs CAP_NET_ADMIN.
    for name in [libc::SO_SNDBUF, libc::SO_SNDBUFFORCE] {
        let len = size_of_val(&size) as socklen_t;
        // SAFETY: the kernel reads `len` bytes.
        unsafe { setsockopt(socket, libc::SOL_SOCKET, name, (&raw const size).cast(), len) };
    }
}

/// # Safety
/// As for the C library's function.
#[unsafe(no_mangle)]
unsafe extern "C" fn setsockopt(
    socket: c_int,
    level: c_int,
    name: c_int,
    value: *const c_void,
    len: socklen_t,
) -> c_int {
    // SAFETY: the kernel checks the arguments, and only reads through the pointer.
    let pass = |value: *const c_void| unsafe {
        libc::syscall(libc::SYS_setsockopt, socket, level, name, value, len) as c_int
    };
    if level != SOL_PACKET {
        return pass(value);
    }
    PROBE.with_borrow_mut(|probe| match (probe, name) {
        (Some(probe), PACKET_RX_RING) => {
            probe.sockets.push(socket);
            pass(value)
        }
        (Some(_), PACKET_TX_RING) => {
            lift_send_limit(socket);
            pass(value)
        }
        (Some(Probe { one_queue: true, .. }), PACKET_FANOUT) => 0,
        (Some(_), PACKET_FANOUT) if len == 4 => {
            // SAFETY: the caller passed four bytes.
            let group = unsafe { value.cast::<u32>().read_unaligned() };
            // Rolling over to another queue would reorder a flow.
            let group = group
                & !((libc::PACKET_FANOUT_FLAG_DEFRAG | libc::PACKET_FANOUT_FLAG_ROLLOVER) << 16);
            pass((&raw const group).cast())
        }
        _ => pass(value),
    })
}
