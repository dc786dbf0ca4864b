//! The kernel interface under a virtual device. Nothing here changes it for longer than the process lives.

use std::{
    io, mem,
    os::fd::{AsRawFd, FromRawFd, OwnedFd},
};

/// `struct ethtool_channels` of Linux.
#[derive(Default)]
#[repr(C)]
struct Channels {
    command: u32,
    most: [u32; 4],
    rx: u32,
    tx: u32,
    other: u32,
    combined: u32,
}

const ETHTOOL_GCHANNELS: u32 = 0x3c;

pub(crate) struct Interface {
    pub name: String,
    /// A packet socket that receives nothing. The kernel undoes its memberships when it closes.
    socket: OwnedFd,
    index: i32,
}

impl Interface {
    /// Fails with `ENODEV` if there is none of that name, and else with `EPERM` without `CAP_NET_RAW`.
    pub fn open(name: &str) -> io::Result<Self> {
        let terminated = std::ffi::CString::new(name)?;
        // SAFETY: the name is terminated, and a new descriptor is ours alone.
        unsafe {
            let index = libc::if_nametoindex(terminated.as_ptr()) as i32;
            if index == 0 || name.len() >= libc::IFNAMSIZ {
                return Err(io::Error::from_raw_os_error(libc::ENODEV));
            }
            let socket =
                check(libc::socket(libc::AF_PACKET, libc::SOCK_RAW | libc::SOCK_CLOEXEC, 0))?;
            Ok(Self { name: name.into(), socket: OwnedFd::from_raw_fd(socket), index })
        }
    }

    pub fn mtu(&self) -> io::Result<u32> {
        // SAFETY: this request sets that member.
        self.ask(libc::SIOCGIFMTU).map(|answer| unsafe { answer.ifr_ifru.ifru_mtu } as u32)
    }

    /// A tunnel of IP packets, such as WireGuard, has none.
    pub fn has_ethernet_headers(&self) -> bool {
        // SAFETY: this request sets that member.
        let kind = self
            .ask(libc::SIOCGIFHWADDR)
            .map(|answer| unsafe { answer.ifr_ifru.ifru_hwaddr.sa_family });
        matches!(kind, Ok(libc::ARPHRD_ETHER | libc::ARPHRD_LOOPBACK) | Err(_))
    }

    pub fn receive_queues(&self) -> u32 {
        let Channels { rx, combined, .. } = self.channels();
        (rx + combined).max(1)
    }

    /// Returns the command that leaves it `count` receive queues.
    pub fn command_for_queues(&self, count: u16) -> String {
        let kind = if self.channels().combined == 0 { "rx" } else { "combined" };
        format!("ethtool -L {} {kind} {count}", self.name)
    }

    /// They stay zero if the driver does not tell.
    fn channels(&self) -> Channels {
        let mut channels = Channels { command: ETHTOOL_GCHANNELS, ..Channels::default() };
        let mut request = self.request();
        request.ifr_ifru.ifru_data = (&raw mut channels).cast();
        // SAFETY: for this command the kernel reads and writes one such structure.
        unsafe { libc::ioctl(self.socket.as_raw_fd(), libc::SIOCETHTOOL, &mut request) };
        channels
    }

    /// Whether it has all of `flags`. One that has vanished has none, even if another has taken its name.
    pub fn has(&self, flags: i32) -> bool {
        // SAFETY: this request sets that member.
        let index =
            self.ask(libc::SIOCGIFINDEX).map(|answer| unsafe { answer.ifr_ifru.ifru_ifindex });
        // SAFETY: this request sets that member.
        let all = self.ask(libc::SIOCGIFFLAGS).map(|answer| unsafe { answer.ifr_ifru.ifru_flags });
        index.is_ok_and(|index| index == self.index)
            && all.is_ok_and(|all| i32::from(all) & flags == flags)
    }

    /// Lets more frames in: `kind` is a `PACKET_MR_` constant, and `mac` the address if it takes one.
    pub fn admit(&self, kind: i32, mac: Option<[u8; 6]>) -> io::Result<()> {
        let [a, b, c, d, e, f] = mac.unwrap_or_default();
        let request = libc::packet_mreq {
            mr_ifindex: self.index,
            mr_type: kind as u16,
            mr_alen: if mac.is_some() { 6 } else { 0 },
            mr_address: [a, b, c, d, e, f, 0, 0],
        };
        let (socket, len) = (self.socket.as_raw_fd(), size_of_val(&request) as u32);
        // SAFETY: the kernel reads `len` bytes of the request.
        check(unsafe {
            libc::setsockopt(
                socket,
                libc::SOL_PACKET,
                libc::PACKET_ADD_MEMBERSHIP,
                (&raw const request).cast(),
                len,
            )
        })
        .map(drop)
    }

    fn ask(&self, question: libc::c_ulong) -> io::Result<libc::ifreq> {
        let mut request = self.request();
        // SAFETY: the kernel writes within the request.
        check(unsafe { libc::ioctl(self.socket.as_raw_fd(), question, &mut request) })?;
        Ok(request)
    }

    fn request(&self) -> libc::ifreq {
        // SAFETY: all zeros is a valid request.
        let mut request: libc::ifreq = unsafe { mem::zeroed() };
        for (to, from) in request.ifr_name.iter_mut().zip(self.name.bytes()) {
            *to = from as libc::c_char;
        }
        request
    }
}

fn check(result: i32) -> io::Result<i32> {
    if result < 0 { Err(io::Error::last_os_error()) } else { Ok(result) }
}
