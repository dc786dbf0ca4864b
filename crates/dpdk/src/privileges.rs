//! Giving up capabilities. Each thread has its own, and DPDK starts threads that run no code of ours.

use std::{
    collections::HashSet,
    ffi::c_int,
    fs, io, mem, ptr,
    sync::{
        Mutex, PoisonError,
        atomic::{AtomicI32, AtomicU64, Ordering::SeqCst},
    },
    thread,
    time::{Duration, Instant},
};

pub const DAC_OVERRIDE: u64 = 1 << 1;
pub const SET_IDS: u64 = 1 << 6 | 1 << 7;
pub const NET_ADMIN: u64 = 1 << 12;

const VERSION_3: u32 = 0x2008_0522;
const PATIENCE: Duration = Duration::from_secs(20);

/// What a signalled thread is to keep, and the latest thread that has complied.
static KEPT: AtomicU64 = AtomicU64::new(0);
static COMPLIED: AtomicI32 = AtomicI32::new(0);

/// Leaves this thread, and those that it starts, at most `kept`, and no way to gain more.
pub fn limit_this_thread(kept: u64) -> io::Result<()> {
    // Each half holds the effective, permitted and inheritable sets.
    let (mut header, mut halves) = ([VERSION_3, 0], [[0u32; 3]; 2]);
    // SAFETY: the arrays have the layout of version 3, and the other calls take no pointer.
    let has_failed = unsafe {
        // Without CAP_SETPCAP these fail, and no_new_privs does the job alone.
        for capability in 0..64u64 {
            libc::prctl(libc::PR_CAPBSET_DROP, capability, 0u64, 0u64, 0u64);
        }
        libc::prctl(libc::PR_SET_NO_NEW_PRIVS, 1u64, 0u64, 0u64, 0u64) != 0
            || libc::syscall(libc::SYS_capget, &raw mut header, &raw mut halves) != 0
            || {
                for (half, kept) in halves.iter_mut().zip([kept as u32, (kept >> 32) as u32]) {
                    *half = [half[1] & kept, half[1] & kept, 0];
                }
                libc::syscall(libc::SYS_capset, &raw mut header, &raw const halves) != 0
            }
    };
    if has_failed { Err(io::Error::last_os_error()) } else { Ok(()) }
}

/// The same for all other threads of the process. It takes the signal `SIGRTMAX`.
pub fn limit_other_threads(kept: u64) -> io::Result<()> {
    static TURN: Mutex<()> = Mutex::new(());
    let _turn = TURN.lock().unwrap_or_else(PoisonError::into_inner);
    KEPT.store(kept, SeqCst);
    // SAFETY: all zeros is an action with an empty mask, and the handler only makes system calls.
    let mut done = unsafe {
        let mut action: libc::sigaction = mem::zeroed();
        (action.sa_sigaction, action.sa_flags) = (comply as *const () as usize, libc::SA_RESTART);
        libc::sigaction(libc::SIGRTMAX(), &action, ptr::null_mut());
        HashSet::from([libc::gettid()])
    };
    // A thread may start another before its turn comes.
    while let Some(thread) = threads()?.find(|thread| !done.contains(thread)) {
        limit(thread)?;
        done.insert(thread);
    }
    Ok(())
}

fn threads() -> io::Result<impl Iterator<Item = i32>> {
    let tasks = fs::read_dir("/proc/self/task")?;
    Ok(tasks.filter_map(|task| task.ok()?.file_name().to_str()?.parse().ok()))
}

fn limit(thread: i32) -> io::Result<()> {
    // SAFETY: it takes no pointer, and reaches only our own threads.
    let signal = |number: c_int| unsafe {
        libc::syscall(libc::SYS_tgkill, libc::getpid(), thread, number) == 0
    };
    let deadline = Instant::now() + PATIENCE;
    COMPLIED.store(0, SeqCst);
    signal(libc::SIGRTMAX());
    while COMPLIED.load(SeqCst) != thread && signal(0) {
        if Instant::now() > deadline {
            return Err(io::Error::other(format!("thread {thread} keeps its capabilities")));
        }
        thread::sleep(Duration::from_micros(200));
    }
    Ok(())
}

extern "C" fn comply(_: c_int) {
    // SAFETY: errno is this thread's own, and the code that was interrupted gets it back.
    unsafe {
        let errno = *libc::__errno_location();
        if limit_this_thread(KEPT.load(SeqCst)).is_ok() {
            COMPLIED.store(libc::gettid(), SeqCst);
        }
        *libc::__errno_location() = errno;
    }
}
