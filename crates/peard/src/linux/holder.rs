//! Keeps the TAPs for a while after the daemon has ended, so that a restart goes unseen by Linux and the routing daemon.
//!
//! Linux takes a TAP's carrier away with its last open file, even if the TAP is persistent. So a small process holds a
//! detached queue of each. It waits for the daemon to end, however that comes about, and then for [`LINGER`].

use std::{
    io::{self, IoSlice},
    os::{
        fd::{AsRawFd, BorrowedFd, OwnedFd},
        unix::{net::UnixDatagram, process::CommandExt},
    },
    process::{Child, Command, Stdio},
    time::Duration,
};

use nix::{
    sys::socket::{ControlMessage, MsgFlags, sendmsg},
    unistd::{User, geteuid},
};

/// It is well above the time that a start takes.
const LINGER: Duration = Duration::from_secs(15);

pub struct Holder {
    /// The process ends once its input has closed.
    process: Child,
    /// The process has the other end, and never reads it. A file stays open while it waits in a socket.
    files: UnixDatagram,
}

impl Holder {
    /// It must be started before DPDK opens any device, or it would inherit that.
    pub fn start(user: Option<&User>) -> io::Result<Self> {
        let (files, theirs) = UnixDatagram::pair()?;
        let mut command = Command::new("/bin/sh");
        command.arg("-c").arg(format!("read -r _; exec sleep {}", LINGER.as_secs()));
        command.arg("pear-tap-holder").current_dir("/").env_remove("LD_PRELOAD");
        command.stdin(Stdio::piped()).stdout(OwnedFd::from(theirs)).stderr(Stdio::null());
        if let Some(user) = user.filter(|_| geteuid().is_root()) {
            command.uid(user.uid.as_raw()).gid(user.gid.as_raw());
        }
        // A signal to the daemon's process group, as from a terminal, must not end it.
        command.process_group(0);
        // A child gets the capabilities of the thread that starts it.
        let spawn = || {
            if user.is_none() || !geteuid().is_root() {
                dpdk::privileges::limit_this_thread(0)?;
            }
            command.spawn()
        };
        let process = std::thread::scope(|scope| scope.spawn(spawn).join())
            .map_err(|_| io::Error::other("a thread failed"))??;
        Ok(Self { process, files })
    }

    pub fn hold(&self, files: &[BorrowedFd]) -> io::Result<()> {
        let files: Vec<_> = files.iter().map(AsRawFd::as_raw_fd).collect();
        let (socket, rights) = (self.files.as_raw_fd(), [ControlMessage::ScmRights(&files)]);
        sendmsg::<()>(socket, &[IoSlice::new(b"TAPs")], &rights, MsgFlags::MSG_DONTWAIT, None)?;
        Ok(())
    }

    /// Returns true if somebody has ended the process.
    pub fn has_ended(&mut self) -> bool {
        matches!(self.process.try_wait(), Ok(Some(_)))
    }
}
