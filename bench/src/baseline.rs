//! The baseline forwarders. They get their frames from the generator that PEAR has, and rewrite them in `baseline.c`.

use std::{
    ffi::{c_int, c_void},
    ptr::NonNull,
};

use anyhow::{Context, Result, ensure};
use dpdk::{BURST, Burst, Device, Eal, Mbuf, Pool, Port, PortOptions, RxQueue, TxQueue};
use peard::Probe;

use crate::{
    generator::{Feed, Generator},
    scenario::{CORE, Scenario},
    stock::{DpdkFib, Fib, Fib6},
    table::Tables,
    testbed::only,
};

#[derive(Clone, Copy)]
#[repr(C)]
pub enum Mode {
    StampOnly,
    PlainIpv4,
    StockSwap,
}

unsafe extern "C" {
    fn baseline_sources() -> *mut c_void;
    fn baseline_forward(
        fib: *mut c_void,
        sources: *mut c_void,
        mode: Mode,
        mbufs: *mut c_void,
        count: c_int,
    ) -> bool;
    fn baseline_forward6(fib: *mut c_void, mbufs: *mut c_void, count: c_int) -> bool;
}

/// What the baselines run on: a port of the same kind as the router's, DPDK's FIBs, and the hash
/// table of `stock-swap`.
pub struct Baseline {
    eal: Eal,
    pub fib: Fib,
    fib6: Option<Fib6>,
    sources: NonNull<c_void>,
    queues: [(RxQueue, TxQueue); 2],
    /// These two have a frame for each of as many sources as PEAR has HIPs.
    feeds: [Feed; 2],
    feeds6: [Feed; 2],
    _device: Port,
}

/// Frames on one queue of the port.
struct Traffic<'a> {
    generator: Generator<'a>,
    queues: &'a mut (RxQueue, TxQueue),
}

/// A baseline's forwarding loop for IPv4.
pub struct Loop<'a> {
    traffic: Traffic<'a>,
    fib: *mut c_void,
    sources: *mut c_void,
}

// SAFETY: lookups only read the tables, and each loop has a queue of its own.
unsafe impl Send for Loop<'_> {}

impl Baseline {
    /// Returns the memory for one `rte_fib`, plus either the `rte_fib6` or the second `rte_fib`
    /// that the `load` case makes.
    pub fn memory_mib(tables: &Tables) -> usize {
        let fib = Fib::memory_mib(&tables.ipv4);
        fib + fib.max(Fib6::memory_mib(&tables.ipv6))
    }

    pub fn new(eal: Eal, tables: &Tables) -> Result<Self> {
        let mut fib = Fib::load(eal, &Fib::list(&tables.ipv4))?;
        fib.select_fastest(&tables.ipv4.destinations)?;
        let options = PortOptions { queues: 2, ..Default::default() };
        let pool = Pool::new(eal, 4095, 1514, None)?;
        let (device, rx, tx) = Device::open(eal, "net_null_baseline")?.start(&options, pool)?;
        let queues = Vec::from_iter(rx.into_iter().zip(tx)).try_into().ok();
        // SAFETY: DPDK has started. A second call fails, because the table's name is taken.
        let sources = unsafe { baseline_sources() };
        let [feeds, feeds6] =
            [false, true].map(|is_ipv6| only(CORE, &Scenario::new(1, is_ipv6).ingress()));
        Ok(Self {
            eal,
            fib,
            fib6: None,
            sources: NonNull::new(sources).context("cannot make an rte_hash")?,
            queues: queues.context("net_null should have two queues")?,
            feeds,
            feeds6,
            _device: device,
        })
    }

    pub fn loops<'a>(&'a mut self, tables: &'a Tables) -> [Loop<'a>; 2] {
        let (fib, sources) = (self.fib.as_ptr(), self.sources.as_ptr());
        let [first, second] = &mut self.queues;
        [(0, first), (1, second)].map(|(worker, queues)| {
            let generator = Generator::new(&self.feeds, tables, worker);
            Loop { traffic: Traffic { generator, queues }, fib, sources }
        })
    }

    /// Returns the `rte_fib6`, and loads it when it is first needed.
    pub fn fib6(&mut self, tables: &Tables) -> Result<&Fib6> {
        let load = || {
            let mut fib = Fib6::load(self.eal, &tables.ipv6)?;
            fib.select_fastest(&tables.octets).map(|()| fib)
        };
        let fib = self.fib6.take().map_or_else(load, Ok)?;
        Ok(self.fib6.insert(fib))
    }

    pub fn free_fib6(&mut self) {
        self.fib6 = None;
    }

    /// Returns the `plain-ipv6` forwarder. Each call of it forwards `bursts`, and returns how many
    /// frames were sent.
    pub fn plain_ipv6<'a>(
        &'a mut self,
        tables: &'a Tables,
        bursts: usize,
    ) -> Result<impl FnMut() -> Result<u64> + 'a> {
        let fib = self.fib6(tables)?.as_ptr();
        let generator = Generator::new(&self.feeds6, tables, 0);
        let mut traffic = Traffic { generator, queues: &mut self.queues[0] };
        Ok(move || {
            // SAFETY: the table is borrowed. A burst has at most 64 mbufs, and each holds a whole header.
            traffic.forward(bursts, |mbufs| unsafe {
                baseline_forward6(fib, mbufs.as_mut_ptr().cast(), mbufs.len() as c_int)
            })
        })
    }
}

impl Traffic<'_> {
    /// Returns how many frames were sent.
    #[inline(always)]
    fn forward(&mut self, bursts: usize, rewrite: impl Fn(&mut [Mbuf]) -> bool) -> Result<u64> {
        let ((rx, tx), before) = (&mut *self.queues, self.generator.sent);
        let mut burst = Burst::default();
        for _ in 0..bursts {
            self.generator.receive(CORE, rx, &mut burst);
            ensure!(rewrite(&mut burst), "a baseline cannot forward a frame");
            self.generator.send(CORE, tx, &mut burst);
        }
        let sent = self.generator.sent - before;
        ensure!(sent == (bursts * BURST) as u64, "a baseline dropped frames");
        Ok(sent)
    }
}

impl Loop<'_> {
    /// Returns how many frames were sent.
    pub fn forward(&mut self, mode: Mode, bursts: usize) -> Result<u64> {
        // SAFETY: the tables are borrowed. A burst has at most 64 mbufs, and each holds a whole header.
        self.traffic.forward(bursts, |mbufs| unsafe {
            baseline_forward(
                self.fib,
                self.sources,
                mode,
                mbufs.as_mut_ptr().cast(),
                mbufs.len() as c_int,
            )
        })
    }
}
