//! Frames that wait for a host to give its MAC.

use std::collections::VecDeque;

use dpdk::Mbuf;
use forward::{Forwarder, PortId};

pub const ROOM: usize = 256;
/// So that one silent host leaves room for others.
const ROOM_PER_HOST: usize = 64;
/// Each second of it, the host is asked again.
pub const SECONDS: u32 = 3;

pub struct Held {
    host: u32,
    /// Where and when it came in.
    pub port: PortId,
    pub since: u32,
    pub mbuf: Mbuf,
}

pub struct Hold {
    frames: VecDeque<Held>,
    /// The second, and the count of hosts' arrivals, at the last try.
    tried: (u32, u32),
}

impl Hold {
    pub fn new() -> Self {
        Self { frames: VecDeque::with_capacity(ROOM), tried: (0, 0) }
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn has_room_for(&self, host: u32) -> bool {
        self.len() < ROOM
            && self.frames.iter().filter(|held| held.host == host).count() < ROOM_PER_HOST
    }

    pub fn push(&mut self, host: u32, port: PortId, since: u32, mbuf: Mbuf) {
        self.frames.push_back(Held { host, port, since, mbuf });
    }

    pub fn pop(&mut self) -> Option<Held> {
        self.frames.pop_front()
    }

    /// Returns how many there were.
    pub fn remove(&mut self, is_unwanted: impl Fn(&Held) -> bool) -> usize {
        let before = self.len();
        self.frames.retain(|held| !is_unwanted(held));
        before - self.len()
    }

    /// Whether anything has happened since the last try, which this call counts as.
    #[inline]
    pub fn is_due(&mut self, now: u32, forwarder: &Forwarder) -> bool {
        !self.frames.is_empty() && {
            let state = (now, forwarder.host_arrivals());
            std::mem::replace(&mut self.tried, state) != state
        }
    }
}
