//! Notes the devices that have stopped working until they are set up again.

use std::{
    ffi::{c_int, c_void},
    ptr,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use dpdk_sys as sys;

const EVENTS: [sys::rte_eth_event_type; 2] =
    [sys::RTE_ETH_EVENT_INTR_RESET, sys::RTE_ETH_EVENT_RECOVERY_FAILED];

/// By DPDK's number of the port.
static NEEDS_RESET: [AtomicBool; sys::RTE_MAX_ETHPORTS as usize] =
    [const { AtomicBool::new(false) }; _];

/// The port must be open, and the caller must hold the control lock.
pub(crate) fn watch(port: u16) {
    NEEDS_RESET[usize::from(port)].store(false, Relaxed);
    for event in EVENTS {
        // SAFETY: the function lives for ever. DPDK keeps one registration, however often it is made.
        unsafe { sys::rte_eth_dev_callback_register(port, event, Some(note), ptr::null_mut()) };
    }
}

pub(crate) fn needs_reset(port: u16) -> bool {
    NEEDS_RESET[usize::from(port)].load(Relaxed)
}

/// It runs on DPDK's interrupt thread, which may not call the driver.
extern "C" fn note(port: u16, _: sys::rte_eth_event_type, _: *mut c_void, _: *mut c_void) -> c_int {
    NEEDS_RESET.get(usize::from(port)).inspect(|flag| flag.store(true, Relaxed));
    0
}
