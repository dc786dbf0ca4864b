//! The baselines in `baseline.c`, made safe to call.

use std::{
    ffi::{CStr, CString, c_char, c_int, c_void},
    ptr::NonNull,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use anyhow::{Context, Result, ensure};
use dpdk::{BURST, Device, Eal, Pool, Port, PortOptions};

use crate::table::Table;

const DEVICE: &CStr = c"net_null_baseline";
/// For prefixes past /24.
const GROUPS: u32 = 8192;

#[derive(Clone, Copy)]
#[repr(C)]
pub enum Mode {
    StampOnly,
    PlainIpv4,
    StockSwap,
}

#[repr(C)]
struct Route {
    address: u32,
    length: u8,
    hop: u8,
}

#[repr(C)]
struct Run {
    fib: *mut c_void,
    sources: *mut c_void,
    destinations: *const u32,
    mask: u64,
    at: u64,
    port: u16,
    queue: u16,
}

unsafe extern "C" {
    fn baseline_fib(
        name: *const c_char,
        routes: *const Route,
        count: usize,
        groups: u32,
    ) -> *mut c_void;
    fn baseline_fib_free(fib: *mut c_void);
    fn baseline_select(fib: *mut c_void, avx512: bool) -> bool;
    fn baseline_look_up(fib: *mut c_void, addresses: *const u32, hops: *mut u64);
    fn baseline_sources() -> *mut c_void;
    fn baseline_port(name: *const c_char) -> c_int;
    fn baseline_forward(run: *mut Run, mode: Mode, bursts: c_int) -> u64;
}

/// An `rte_fib`, whose hops are ours plus one.
pub struct Fib(NonNull<c_void>);

impl Fib {
    pub fn load(_eal: Eal, table: &Table) -> Result<Self> {
        static COUNT: AtomicU32 = AtomicU32::new(0);
        let name = CString::new(format!("fib{}", COUNT.fetch_add(1, Relaxed)))?;
        let route = |&(prefix, hop): &(ipnet::Ipv4Net, u8)| Route {
            address: prefix.addr().into(),
            length: prefix.prefix_len(),
            hop: hop + 1,
        };
        let routes: Vec<_> = table.routes.iter().map(route).collect();
        // SAFETY: DPDK has started, and the name and routes outlive the call.
        let fib = unsafe { baseline_fib(name.as_ptr(), routes.as_ptr(), routes.len(), GROUPS) };
        let full = || {
            format!(
                "rte_fib has no room for the table, or for more than {GROUPS} /24s with longer prefixes"
            )
        };
        NonNull::new(fib).map(Self).with_context(full)
    }

    /// False if there is no such path here.
    pub fn select(&mut self, avx512: bool) -> bool {
        // SAFETY: the table is ours alone.
        unsafe { baseline_select(self.0.as_ptr(), avx512) }
    }

    #[inline]
    pub fn look_up(&self, addresses: &[u32; BURST], hops: &mut [u64; BURST]) {
        // SAFETY: it reads and writes a burst's worth.
        unsafe { baseline_look_up(self.0.as_ptr(), addresses.as_ptr(), hops.as_mut_ptr()) }
    }
}

impl Drop for Fib {
    fn drop(&mut self) {
        // SAFETY: it is not used again.
        unsafe { baseline_fib_free(self.0.as_ptr()) }
    }
}

/// A port of the same kind as the router's, and the hash table of `stock-swap`.
pub struct Baseline {
    pub fib: Fib,
    sources: NonNull<c_void>,
    port: u16,
    places: [u64; 2],
    _device: Port,
}

/// One queue of the port.
pub struct Loop<'a> {
    run: Run,
    place: &'a mut u64,
}

// SAFETY: lookups only read the tables, and each loop has a queue of its own.
unsafe impl Send for Loop<'_> {}

impl Baseline {
    pub fn new(eal: Eal, fib: Fib) -> Result<Self> {
        let options = PortOptions { queues: 2, ..Default::default() };
        let (device, ..) = Device::open(eal, DEVICE.to_str()?)?
            .start(&options, Pool::new(eal, 4095, 1514, None)?)?;
        // SAFETY: DPDK has started. A second call fails, because the table's name is taken.
        let (sources, port) = unsafe { (baseline_sources(), baseline_port(DEVICE.as_ptr())) };
        let sources = NonNull::new(sources).context("cannot make an rte_hash")?;
        Ok(Self { fib, sources, port: port.try_into()?, places: [0, 1 << 21], _device: device })
    }

    pub fn loops<'a>(&'a mut self, table: &'a Table) -> [Loop<'a>; 2] {
        let (fib, sources, port) = (self.fib.0.as_ptr(), self.sources.as_ptr(), self.port);
        let (destinations, mask) =
            (table.destinations.as_ptr(), table.destinations.len() as u64 - 1);
        let [first, second] = &mut self.places;
        [(0, first), (1, second)].map(|(queue, place)| Loop {
            run: Run { fib, sources, destinations, mask, at: *place, port, queue },
            place,
        })
    }
}

impl Loop<'_> {
    /// Returns how many frames were sent.
    pub fn forward(&mut self, mode: Mode, bursts: usize) -> Result<u64> {
        // SAFETY: the port and tables are borrowed, and `mask` keeps it among the destinations.
        let sent = unsafe { baseline_forward(&mut self.run, mode, bursts as c_int) };
        *self.place = self.run.at;
        ensure!(sent == (bursts * BURST) as u64, "a baseline dropped frames");
        Ok(sent)
    }
}

/// Gives our stamping the instructions that the baselines' has.
#[inline(always)]
pub fn with_wide_vectors(work: impl FnOnce()) {
    #[target_feature(enable = "avx2")]
    fn wide(work: impl FnOnce()) {
        work();
    }
    // SAFETY: the processor has the feature.
    if is_x86_feature_detected!("avx2") { unsafe { wide(work) } } else { work() }
}

/// Fetches a frame past the outer caches. A NIC's frames would not push the tables out of them either.
#[inline(always)]
pub fn fetch_once<T>(pointer: *const T) {
    // SAFETY: a prefetch is a hint, and faults on no address.
    unsafe { std::arch::x86_64::_mm_prefetch(pointer.cast(), std::arch::x86_64::_MM_HINT_NTA) }
}
