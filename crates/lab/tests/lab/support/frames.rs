//! Raw frames, for what Linux would not send or show.

use std::{net::IpAddr, os::fd::AsRawFd, thread, time::Duration};

use nix::{
    ifaddrs::getifaddrs,
    sys::socket::{AddressFamily, MsgFlags, SockFlag, SockType, sendto, socket},
};
use wire::{Mac, build};

use super::Network;

/// That of no node.
pub const UNKNOWN_MAC: Mac = Mac([2, 0, 0, 0, 0, 1]);

impl Network {
    /// That of a node's interface towards a peer.
    pub fn mac(&self, node: &str, peer: &str) -> Mac {
        self.run(node, &format!("cat /sys/class/net/to-{peer}/address")).trim().parse().unwrap()
    }

    /// Puts a frame on a node's link to a peer.
    pub fn send(&self, node: &str, peer: &str, frame: &[u8]) {
        self.send_all(node, peer, [frame.to_vec()].into_iter());
    }

    /// The same for many frames, with pauses in which the routers can keep up.
    pub fn send_all(&self, node: &str, peer: &str, frames: impl Iterator<Item = Vec<u8>> + Send) {
        let send = || {
            let link = getifaddrs()?
                .filter(|entry| entry.interface_name == format!("to-{peer}"))
                .find_map(|entry| entry.address?.as_link_addr().copied());
            let socket =
                socket(AddressFamily::Packet, SockType::Raw, SockFlag::SOCK_CLOEXEC, None)?;
            for (count, frame) in (1..).zip(frames) {
                assert_eq!(
                    sendto(socket.as_raw_fd(), &frame, &link.unwrap(), MsgFlags::empty())?,
                    frame.len()
                );
                if count % 256 == 0 {
                    thread::sleep(Duration::from_millis(1));
                }
            }
            Ok(())
        };
        self.lab.within(node, send).unwrap();
    }

    /// Returns how many entries a router has in one of its tables.
    pub fn used(&self, router: &str, table: &str) -> u64 {
        let (stats, name) =
            (self.show(router, "stats"), format!("{table}{}", self.family.pick("", "6")));
        let row = stats["tables"].as_array().unwrap().iter().find(|it| it["name"] == *name);
        row.expect("no such table")["used"].as_u64().unwrap()
    }
}

pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().into(),
        IpAddr::V6(address) => address.octets().into(),
    }
}

/// Those of the frames that hold these bytes.
pub fn containing<'a>(bytes: &[u8], frames: &'a [Vec<u8>]) -> Vec<&'a [u8]> {
    let holds = |frame: &&[u8]| frame.windows(bytes.len()).any(|window| window == bytes);
    frames.iter().map(Vec::as_slice).filter(holds).collect()
}

/// Returns the frame of a UDP datagram for the discard port.
pub fn discarded((from, source): (Mac, IpAddr), (to, destination): (Mac, IpAddr)) -> Vec<u8> {
    build::frame(from, to, &build::udp((source, 9), (destination, 9), b"discard"))
}
