//! DPDK's log. It goes to the `log` crate, and what a failing call wrote becomes part of its error.

use std::{
    cell::RefCell,
    ffi::c_char,
    io::{self, Write},
    slice,
    sync::{
        OnceLock,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
};

/// The first lines name the cause; later ones only pass it up.
const KEPT_LINES: usize = 3;

static ECHO: AtomicBool = AtomicBool::new(false);

/// Unlike a thread's own lines, this can still be read while the process exits.
pub(crate) static FIRST_LINE: OnceLock<String> = OnceLock::new();

thread_local! {
    static RECENT: RefCell<Vec<String>> = const { RefCell::new(Vec::new()) };
}

/// With `echo`, every line is shown: in the program's log if it has one, or else on standard error.
pub(crate) fn capture(echo: bool) {
    ECHO.store(echo, Relaxed);
    // SAFETY: `sink` may be called from any thread, at any time.
    unsafe { dpdk_sys::pear_log_to(Some(sink)) }
}

/// What DPDK has logged on this thread since the last call.
pub(crate) fn take() -> Option<String> {
    Some(RECENT.take().join("; ")).filter(|text| !text.is_empty())
}

unsafe extern "C" fn sink(text: *const c_char, len: usize) {
    // SAFETY: stdio passes `len` bytes of its buffer.
    let text = String::from_utf8_lossy(unsafe { slice::from_raw_parts(text.cast(), len) });
    for line in text.lines().map(str::trim).filter(|line| !line.is_empty()) {
        let line = line.replace(char::is_control, " ");
        FIRST_LINE.get_or_init(|| line.clone());
        if ECHO.load(Relaxed) {
            match log::max_level() {
                log::LevelFilter::Off => _ = writeln!(io::stderr(), "{line}"),
                _ => log::info!(target: "dpdk", "{line}"),
            }
            continue;
        }
        log::debug!("{line}");
        let _ = RECENT.try_with(|recent| {
            let mut recent = recent.borrow_mut();
            if recent.len() < KEPT_LINES {
                recent.push(line);
            }
        });
    }
}
