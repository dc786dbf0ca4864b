//! Whether this process can have hugepages.

use std::{
    fs::File,
    path::Path,
    ptr, thread,
    time::{Duration, Instant},
};

use crate::Error;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Hugepages {
    /// Use them if enough are free.
    #[default]
    Auto,
    Always,
    Never,
}

/// Hold it until DPDK has taken its pages, so that processes which start together do not count on the
/// same ones.
pub(crate) struct Claim {
    _turn: Option<File>,
}

pub(crate) fn claim(wish: Hugepages, mib: usize) -> Result<Option<Claim>, Error> {
    if wish == Hugepages::Never {
        return Ok(None);
    }
    let claim = Claim { _turn: wait_for_turn() };
    // 2 MiB and 1 GiB.
    if [21, 30].into_iter().any(|page_bits| can_map(mib << 20, page_bits)) {
        return Ok(Some(claim));
    }
    match wish {
        Hugepages::Always => Err(Error::new(
            format!("cannot start DPDK: {mib} MiB of hugepages are not free"),
            cure(mib),
        )),
        _ => Ok(None),
    }
}

pub(crate) fn cure(mib: usize) -> String {
    format!(
        "reserve {} more pages of 2 MiB on each NUMA node: see `sysctl vm.nr_hugepages` and `grep Huge /proc/meminfo`",
        mib.div_ceil(2)
    )
}

/// Locks a file that every process sees and nobody has to create. Anyone may hold it, so the wait is bounded.
fn wait_for_turn() -> Option<File> {
    let file = File::open("/proc/meminfo").ok()?;
    let deadline = Instant::now() + Duration::from_secs(10);
    while file.try_lock().is_err() && Instant::now() < deadline {
        thread::sleep(Duration::from_millis(5));
    }
    Some(file)
}

/// Asks the kernel itself: counting free pages would miss reservations and a container's limit.
fn can_map(bytes: usize, page_bits: i32) -> bool {
    let page = 1usize << page_bits;
    let bytes = bytes.next_multiple_of(page);
    if !Path::new(&format!("/sys/kernel/mm/hugepages/hugepages-{}kB", page >> 10)).exists() {
        return false;
    }
    let flags = libc::MAP_PRIVATE
        | libc::MAP_ANONYMOUS
        | libc::MAP_HUGETLB
        | page_bits << libc::MAP_HUGE_SHIFT;
    // SAFETY: a new mapping, which nothing else refers to and which is gone on return.
    unsafe {
        let start =
            libc::mmap(ptr::null_mut(), bytes, libc::PROT_READ | libc::PROT_WRITE, flags, -1, 0);
        if start == libc::MAP_FAILED {
            return false;
        }
        // A cgroup's limit shows only on a fault. Kernels before 5.14 do not know this advice.
        let usable = libc::madvise(start, page, libc::MADV_POPULATE_WRITE) == 0
            || *libc::__errno_location() == libc::EINVAL;
        libc::munmap(start, bytes);
        usable
    }
}
