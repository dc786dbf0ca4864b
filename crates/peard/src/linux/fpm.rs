//! The server for FRR's Forwarding Plane Manager protocol. zebra connects, sends all its routes, and then each change.
//!
//! A frame is a version, a type and the frame's length in two bytes, and then netlink messages.

use std::{
    io::{self, ErrorKind, Read},
    net::{Ipv4Addr, Ipv6Addr, SocketAddr, TcpListener, TcpStream},
    os::fd::{AsFd, BorrowedFd},
};

use ipnet::IpNet;
use nix::libc::{AF_INET, AF_INET6, RTA_DST, RTA_PRIORITY, RTA_TABLE, RTM_DELROUTE, RTM_NEWROUTE};

use super::{
    netlink::{ROUTE, RawMessage},
    nexthops::RTM_NEWNEXTHOP,
};

const HEADER: usize = 4;
const VERSION: u8 = 1;
const NETLINK: u8 = 1;
/// One turn reads at most this many bytes, so that the kernel's events get theirs.
const BYTES_PER_TURN: u64 = 1 << 20;

#[derive(Debug, PartialEq)]
pub enum Event {
    Connected,
    /// A route that is withdrawn has no metric.
    Route(IpNet, Option<u32>),
    /// The peer is zebra's module `dplane_fpm_nl`, which sends the kernel's metric in place of the protocol's.
    WrongModule,
}

pub struct Fpm {
    listener: TcpListener,
    /// A second peer waits until the first has gone.
    peer: Option<TcpStream>,
    unread: Vec<u8>,
    table: u32,
}

impl Fpm {
    /// Only the routes of `table` count.
    pub fn listen(address: SocketAddr, table: u32) -> io::Result<Self> {
        let listener = TcpListener::bind(address)?;
        listener.set_nonblocking(true)?;
        Ok(Self { listener, peer: None, unread: Vec::new(), table })
    }

    pub fn is_connected(&self) -> bool {
        self.peer.is_some()
    }

    /// Never waits.
    pub fn take_events(&mut self) -> Vec<Event> {
        let Some(peer) = &self.peer else {
            self.unread.clear();
            let peer = self.listener.accept().ok().map(|(peer, _)| peer);
            self.peer = peer.filter(|peer| peer.set_nonblocking(true).is_ok());
            return Vec::from_iter(self.is_connected().then_some(Event::Connected));
        };
        let has_ended = match peer.take(BYTES_PER_TURN).read_to_end(&mut self.unread) {
            Ok(len) => (len as u64) < BYTES_PER_TURN,
            Err(error) => error.kind() != ErrorKind::WouldBlock,
        };
        let mut events = Vec::new();
        match parse(&self.unread, self.table, &mut events) {
            Some(len) if !has_ended => _ = self.unread.drain(..len),
            Some(_) => {
                log::info!("fpm: zebra has gone, and its metrics stay as they were");
                self.peer = None;
            }
            None => {
                log::warn!(
                    "fpm: the peer does not send netlink\n  help: start zebra with -M fpm:netlink"
                );
                self.peer = None;
            }
        }
        events
    }
}

impl AsFd for Fpm {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.peer.as_ref().map_or(self.listener.as_fd(), AsFd::as_fd)
    }
}

/// Returns how many bytes were whole frames, or `None` at one that is not FPM's with netlink.
fn parse(bytes: &[u8], table: u32, events: &mut Vec<Event>) -> Option<usize> {
    let mut rest = bytes;
    while let Some(&[version, kind, high, low]) = rest.first_chunk() {
        let len = usize::from(u16::from_be_bytes([high, low]));
        if (version, kind) != (VERSION, NETLINK) || len < HEADER {
            return None;
        }
        let Some((frame, later)) = rest.split_at_checked(len) else { break };
        events.extend(RawMessage::all_in(&frame[HEADER..]).filter_map(|raw| event(&raw, table)));
        rest = later;
    }
    Some(bytes.len() - rest.len())
}

fn event(raw: &RawMessage, table: u32) -> Option<Event> {
    let metric = match raw.kind {
        RTM_NEWNEXTHOP => return Some(Event::WrongModule),
        RTM_NEWROUTE => Some(raw.number(ROUTE, RTA_PRIORITY).unwrap_or(0)),
        RTM_DELROUTE => None,
        _ => return None,
    };
    let [family, prefix_len, _, _, its_table, ..] = raw.fixed_part::<ROUTE>()?;
    let anywhere = match family.into() {
        AF_INET => Ipv4Addr::UNSPECIFIED.into(),
        AF_INET6 => Ipv6Addr::UNSPECIFIED.into(),
        _ => return None,
    };
    let prefix = IpNet::new(raw.address(ROUTE, RTA_DST).unwrap_or(anywhere), prefix_len).ok()?;
    // FRR 10 names no table when it withdraws a route.
    let its_table = raw.number(ROUTE, RTA_TABLE).unwrap_or(its_table.into());
    [0, table].contains(&its_table).then_some(Event::Route(prefix, metric))
}

#[test]
fn frames_are_read_whole_however_they_are_cut_and_damage_never_panics() {
    let netlink = [44, 0, 0, 0, 24, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0];
    let route = [2, 24, 0, 0, 254, 11, 0, 1, 0, 0, 0, 0];
    let attributes = [8, 0, 1, 0, 192, 0, 2, 0, 8, 0, 6, 0, 3, 0, 0, 0];
    let stream = [&[1, 1, 0, 48][..], &netlink, &route, &attributes].concat().repeat(2);
    for len in 0..=stream.len() {
        let mut events = Vec::new();
        assert_eq!(parse(&stream[..len], 254, &mut events), Some(len / 48 * 48));
        assert_eq!(events.len(), len / 48);
        assert!(
            events.iter().all(|it| *it == Event::Route("192.0.2.0/24".parse().unwrap(), Some(3)))
        );
    }
    for (at, byte) in (0..48).flat_map(|at| [0, 3, 255].map(|byte| (at, byte))) {
        let mut damaged = stream.clone();
        damaged[at] = byte;
        assert!(parse(&damaged, 254, &mut Vec::new()).is_none() || at > 1);
    }
}
