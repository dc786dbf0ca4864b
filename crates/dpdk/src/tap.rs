//! The one request about a TAP that no safe crate makes.

use std::{
    io,
    os::fd::{AsRawFd, BorrowedFd},
};

/// Takes one queue of a multi-queue TAP out of use. While its file is open, the TAP and its carrier stay.
pub fn detach_queue(queue: BorrowedFd) -> io::Result<()> {
    // SAFETY: an `ifreq` is plain data, of which all zeros is a value.
    let mut request: libc::ifreq = unsafe { std::mem::zeroed() };
    request.ifr_ifru.ifru_flags = libc::IFF_DETACH_QUEUE as i16;
    // SAFETY: the file is open, and this request only reads an `ifreq`.
    match unsafe { libc::ioctl(queue.as_raw_fd(), libc::TUNSETQUEUE, &request) } {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}
