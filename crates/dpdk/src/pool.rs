//! Pools of packet buffers.

use std::{
    ffi::CString,
    ptr::NonNull,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use dpdk_sys as sys;

use crate::{BURST, Burst, Eal, Error, Mbuf, hugepages, logging};

const HEADROOM: usize = sys::RTE_PKTMBUF_HEADROOM as usize;
const MAX_FRAME: usize = 16_128;
const MAX_MBUFS: u32 = 1 << 24;
const CACHE: u32 = 256;

/// Lives as long as the process, so that no mbuf outlives it.
#[derive(Clone, Copy, Debug)]
pub struct Pool {
    raw: NonNull<sys::rte_mempool>,
    frame_room: u16,
}

// SAFETY: a pool is a multi-producer, multi-consumer ring, and each cache belongs to one lcore.
unsafe impl Send for Pool {}
// SAFETY: as above.
unsafe impl Sync for Pool {}

impl Pool {
    /// A pool on NUMA node `socket` whose mbufs each hold `max_frame` bytes, at most 16,128.
    pub fn new(eal: Eal, mbufs: u32, max_frame: usize, socket: Option<u32>) -> Result<Pool, Error> {
        static POOLS: AtomicU32 = AtomicU32::new(0);
        let what = format!("cannot make a pool of {mbufs} mbufs for frames of {max_frame} bytes");
        if max_frame > MAX_FRAME || !(1..=MAX_MBUFS).contains(&mbufs) {
            return Err(Error::new(
                what,
                format!("ask for 1 to {MAX_MBUFS} mbufs of at most {MAX_FRAME} bytes"),
            ));
        }
        let name = CString::new(format!("pear{}", POOLS.fetch_add(1, Relaxed))).unwrap_or_default();
        let frame_room = frame_room(max_frame) as u16;
        // A cache holds up to one and a half times its size, and other threads need mbufs too.
        let cache = CACHE.min(mbufs / 3);
        let create = |socket: i32| {
            logging::take();
            // SAFETY: DPDK has started, and copies the name.
            NonNull::new(unsafe {
                sys::pear_pool_create(
                    name.as_ptr(),
                    mbufs,
                    cache,
                    frame_room + HEADROOM as u16,
                    socket,
                    eal.dense_pools,
                )
            })
        };
        let local = socket.and_then(|socket| create(socket as i32));
        let Some(raw) = local.or_else(|| create(-1)) else {
            let mib = Self::memory_needed(mbufs, max_frame).div_ceil(1 << 20);
            let help = match eal.uses_hugepages() {
                true => hugepages::cure(mib),
                false => format!("it needs {mib} MiB; give DPDK more with the EAL argument -m MIB"),
            };
            return Err(Error::new(format!("{what}: out of memory"), help));
        };
        if let (Some(socket), None) = (socket, local) {
            log::warn!(
                "NUMA node {socket} has too few hugepages, so its ports use slower memory of another"
            );
        }
        Ok(Pool { raw, frame_room })
    }

    /// The bytes of DPDK's memory that such a pool takes at most.
    pub fn memory_needed(mbufs: u32, max_frame: usize) -> usize {
        // The mbuf itself, its header and padding, and up to two slots of the ring.
        const PER_MBUF: usize = 128 + 64 + 192 + 16;
        // A cache for every possible lcore.
        const FIXED: usize = 2 << 20;
        let mbufs = mbufs as usize * (PER_MBUF + HEADROOM + frame_room(max_frame.min(MAX_FRAME)));
        mbufs + mbufs / 128 + FIXED
    }

    /// An mbuf that holds `frame`. `None` if the pool is empty or the frame too long.
    #[inline]
    pub fn copy(&self, frame: &[u8]) -> Option<Mbuf> {
        let mut mbuf = self.alloc(frame.len())?;
        mbuf.data_mut().copy_from_slice(frame);
        Some(mbuf)
    }

    /// An mbuf of `len` bytes, which are whatever its last user left there.
    #[inline]
    pub fn alloc(&self, len: usize) -> Option<Mbuf> {
        // SAFETY: the pool lives for ever, and a new mbuf is ours alone.
        let mut mbuf =
            unsafe { Mbuf::from_raw(NonNull::new(sys::pear_pktmbuf_alloc(self.as_ptr()))?) };
        mbuf.reframe(0, len).then_some(mbuf)
    }

    /// Appends `count` empty mbufs, or none if the pool or the burst cannot do that.
    #[inline]
    pub fn fill(&self, burst: &mut Burst, count: usize) -> bool {
        if count == 0 || count > BURST - burst.len() {
            return count == 0;
        }
        // SAFETY: there is room for `count`, and DPDK writes all of them or fails.
        let added = unsafe {
            burst.append(|free, _| {
                match sys::pear_pktmbuf_alloc_bulk(self.as_ptr(), free, count as u32) {
                    0 => count,
                    _ => 0,
                }
            })
        };
        added == count
    }

    /// How many mbufs the program and the devices hold. Exact only while no other thread uses the pool.
    pub fn in_use(&self) -> u32 {
        // SAFETY: the pool lives for ever.
        unsafe { sys::rte_mempool_in_use_count(self.as_ptr()) }
    }

    #[inline]
    pub(crate) fn as_ptr(&self) -> *mut sys::rte_mempool {
        self.raw.as_ptr()
    }

    /// The bytes after the headroom: a multiple of 1,024.
    pub(crate) fn frame_room(&self) -> usize {
        self.frame_room.into()
    }
}

/// Drivers chain mbufs unless one also holds two VLAN tags and the CRC. This much covers those, the
/// header of a packet socket's slot, and the headroom that XDP adds.
pub(crate) const SLACK: usize = 256;

/// ixgbe and igb count in whole KiB.
pub(crate) fn frame_room(max_frame: usize) -> usize {
    (max_frame + SLACK).next_multiple_of(1024).max(2048)
}
