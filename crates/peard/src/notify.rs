//! Tells the service manager how the router is doing, as sd_notify(3) describes.

use std::{
    env, io,
    os::{
        linux::net::SocketAddrExt,
        unix::{
            ffi::OsStrExt,
            net::{SocketAddr, UnixDatagram},
        },
    },
    time::Duration,
};

use nix::time::{ClockId, clock_gettime};

/// Without a service manager it does nothing.
pub struct Notifier(Option<SocketAddr>);

impl Notifier {
    pub fn open() -> Self {
        let Some(name) = env::var_os("NOTIFY_SOCKET") else { return Self(None) };
        let address = match name.as_bytes() {
            [b'@', name @ ..] => SocketAddr::from_abstract_name(name),
            _ => SocketAddr::from_pathname(&name),
        };
        let warn = |error: &io::Error| log::warn!("cannot use NOTIFY_SOCKET {name:?}: {error}");
        Self(address.inspect_err(warn).ok())
    }

    pub fn ready(&self) {
        self.send("READY=1");
    }

    /// [`ready`](Self::ready) must follow, whatever the outcome.
    pub fn reloading(&self) {
        let now = clock_gettime(ClockId::CLOCK_MONOTONIC).map_or(Duration::ZERO, Duration::from);
        self.send(&format!("RELOADING=1\nMONOTONIC_USEC={}", now.as_micros()));
    }

    pub fn stopping(&self) {
        self.send("STOPPING=1");
    }

    pub fn alive(&self) {
        if env::var_os("WATCHDOG_USEC").is_some() {
            self.send("WATCHDOG=1");
        }
    }

    fn send(&self, state: &str) {
        // The manager makes its socket anew when it is restarted, so no connection is kept.
        let send = |address| {
            let socket = UnixDatagram::unbound()?;
            socket.set_write_timeout(Some(Duration::from_secs(1)))?;
            socket.send_to_addr(state.as_bytes(), address)
        };
        if let Some(Err(error)) = self.0.as_ref().map(send) {
            log::warn!("cannot notify the service manager: {error}");
        }
    }
}
