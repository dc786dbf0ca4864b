//! The FIB as workers read it. The trie gives a number, which stands for a distance and its next hops.

use std::sync::atomic::{AtomicU8, AtomicU32, Ordering::Relaxed};

use lpm::{Guard, Ipv4Reader, support::Pages};
use wire::Distance;

use crate::{NeighborId, secret::Mixer, settings::MAX_NEXT_HOPS};

pub const NUMBERS: usize = lpm::MAX_VALUE as usize + 1;

/// What is to be done with a destination. Each is a bit, so that a vector tests for several at once.
pub mod kind {
    /// The target is the neighbour.
    pub const VIA: u32 = 1 << 8;
    /// The target is how many next hops there are.
    pub const MULTIPATH: u32 = 1 << 9;
    /// The target is the port.
    pub const ATTACHED: u32 = 1 << 10;
    /// An address of this router.
    pub const OWN: u32 = 1 << 11;
    /// The local scope, where aliases are.
    pub const SCOPE: u32 = 1 << 12;
    pub const MARTIAN: u32 = 1 << 13;
}

/// A distance, a kind and a target, in one word. No route is 0.
pub fn action(distance: Distance, kind: u32, target: u8) -> u32 {
    u32::from(distance.metric()) << 16 | kind | u32::from(target)
}

pub struct Fib {
    trie: Ipv4Reader,
    actions: Pages<AtomicU32>,
    next_hops: Pages<[AtomicU8; MAX_NEXT_HOPS]>,
    mixer: Mixer,
}

impl Fib {
    pub fn new(trie: Ipv4Reader, mixer: Mixer) -> Self {
        Self { trie, actions: Pages::zeroed(NUMBERS), next_hops: Pages::zeroed(NUMBERS), mixer }
    }

    /// Gives a meaning to a number that is not in the trie, and that no reader still holds.
    pub fn define(&self, number: u32, action: u32, next_hops: &[NeighborId]) {
        self.actions[number as usize].store(action, Relaxed);
        for (place, next) in self.next_hops[number as usize].iter().zip(next_hops) {
            place.store(next.0, Relaxed);
        }
    }

    #[inline(always)]
    pub fn look_up(
        &self,
        addresses: &[u32],
        numbers: &mut [u32],
        actions: &mut [u32],
        guard: &Guard,
    ) {
        self.trie.lookup_batch(addresses, numbers, guard);
        let table = &self.actions[..NUMBERS];
        for (number, action) in numbers.iter().zip(actions) {
            *action = table[*number as usize % NUMBERS].load(Relaxed);
        }
    }

    pub fn action_of(&self, address: u32, guard: &Guard) -> u32 {
        self.actions[self.trie.lookup(address.into(), guard).unwrap_or(0) as usize].load(Relaxed)
    }

    /// The one of `count` next hops that scores highest for `flow`. When another comes or goes, only its
    /// own flows move, and the rest keep their aliases.
    #[inline]
    pub fn choose(&self, number: u32, count: u8, flow: [u64; 2]) -> NeighborId {
        let flow = self.mixer.hash(flow);
        let next_hops = self.next_hops[number as usize % NUMBERS].iter().take(count.into());
        let scores = next_hops.map(|next| {
            let next = u64::from(next.load(Relaxed));
            self.mixer.hash([flow, next]) & !0xff | next
        });
        NeighborId(scores.max().unwrap_or(0) as u8)
    }
}
