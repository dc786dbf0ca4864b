//! The queue of frames that wait for a host's MAC, or for a proof of their path.

use std::collections::VecDeque;

use dpdk::Mbuf;
use forward::{Forwarder, PortId, settings::MAX_PORTS};

/// Each of the two kinds of wait has room of its own, so that neither crowds the other out.
const ROOM_FOR_MACS: usize = 256;
const ROOM_FOR_PROOFS: usize = 1024;
pub const ROOM: usize = ROOM_FOR_MACS + ROOM_FOR_PROOFS;
/// These limits keep one host or HIP that does not answer from filling the queue.
const ROOM_PER_HOST: usize = 64;
const ROOM_PER_HIP: usize = 256;
/// A neighbour that invents HIPs leaves room for those on other ports.
const PROOFS_PER_PORT: usize = ROOM_FOR_PROOFS / 2;

/// What a frame waits for. The number is that of the verdict.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Wait {
    Mac(u32),
    Proof(u32),
}

pub struct Held {
    pub wait: Wait,
    /// These two are the port on which the frame arrived, and the second in which it did.
    pub port: PortId,
    pub since: u32,
    pub mbuf: Mbuf,
}

pub struct Hold {
    frames: VecDeque<Held>,
    /// How many frames wait for proofs: in all, and from each port.
    proofs: usize,
    proofs_by_port: [usize; MAX_PORTS + 1],
    /// The current second and [`Forwarder::host_arrivals`], as they were at the last retry.
    tried: (u32, u32),
}

impl Hold {
    pub fn new() -> Self {
        Self {
            frames: VecDeque::with_capacity(ROOM),
            proofs: 0,
            proofs_by_port: [0; _],
            tried: (0, 0),
        }
    }

    pub fn len(&self) -> usize {
        self.frames.len()
    }

    pub fn has_room_for(&self, wait: Wait, port: PortId) -> bool {
        let (has_room, most) = match wait {
            Wait::Mac(_) => (self.len() - self.proofs < ROOM_FOR_MACS, ROOM_PER_HOST),
            Wait::Proof(_) => {
                let by_port = self.proofs_by_port[port.index()];
                (self.proofs < ROOM_FOR_PROOFS && by_port < PROOFS_PER_PORT, ROOM_PER_HIP)
            }
        };
        has_room
            && (self.len() < most
                || self.frames.iter().filter(|held| held.wait == wait).count() < most)
    }

    pub fn push(&mut self, wait: Wait, port: PortId, since: u32, mbuf: Mbuf) {
        let is_for_proof = usize::from(matches!(wait, Wait::Proof(_)));
        self.proofs += is_for_proof;
        self.proofs_by_port[port.index()] += is_for_proof;
        self.frames.push_back(Held { wait, port, since, mbuf });
    }

    pub fn pop(&mut self) -> Option<Held> {
        let held = self.frames.pop_front()?;
        let is_for_proof = usize::from(matches!(held.wait, Wait::Proof(_)));
        self.proofs -= is_for_proof;
        self.proofs_by_port[held.port.index()] -= is_for_proof;
        Some(held)
    }

    /// Removes the unwanted frames, and returns how many there were.
    pub fn remove(&mut self, is_unwanted: impl Fn(&Held) -> bool) -> usize {
        let before = self.len();
        for _ in 0..before {
            if let Some(Held { wait, port, since, mbuf }) =
                self.pop().filter(|held| !is_unwanted(held))
            {
                self.push(wait, port, since, mbuf);
            }
        }
        before - self.len()
    }

    /// Returns whether the held frames should be retried, because a new second has begun, a host
    /// has become reachable or a path has been proven. The call itself counts as a retry.
    #[inline]
    pub fn is_due(&mut self, now: u32, forwarder: &Forwarder) -> bool {
        !self.frames.is_empty() && {
            let state = (now, forwarder.host_arrivals());
            std::mem::replace(&mut self.tried, state) != state
        }
    }
}
