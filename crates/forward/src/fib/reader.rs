//! The FIB as workers read it.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
};

use lockfree::{Guard, Pages};
use lpm::{Ipv4Reader, Ipv6Reader, support::Steps};
use wire::ip;

use super::{
    action::{Action, kind},
    attached::Attached,
    multipath::{Flows, Multipath},
    route::{Reserved, Target},
    tries::Tries,
};
use crate::{
    family::{Family, scoped},
    ids::NeighborId,
    neighbors::Neighbors,
    secret::{Purpose, Secret},
    settings::Settings,
    simd::{Addresses, BATCH, Column, IpVersion, Lanes, Mask, columns, for_each_lane, parts},
};

pub const NUMBERS: usize = lpm::MAX_VALUE as usize + 1;

/// The route of each address of a batch.
#[derive(Default)]
pub struct Matches {
    /// Only a route with several next hops or a gateway is sure to have its number here.
    numbers: Column,
    pub actions: Column<Action>,
}

columns!(Matches { numbers, actions });

pub struct Fib {
    trie: Ipv4Reader,
    trie6: Ipv6Reader,
    /// By family.
    attached: [Attached; 2],
    /// For whatever a cell of the trie may hold. What is no route's number has none.
    actions: Pages<AtomicU32>,
    multipath: Multipath,
    /// The next hop of a gateway route; 0 for a gateway port's own subnet.
    gateways: Pages<[AtomicU64; 2]>,
}

impl Fib {
    pub fn new(settings: &Settings, tries: &Tries, secret: &Secret) -> Self {
        let (trie, trie6) = tries.readers();
        let reserved = Reserved::new(settings);
        let mixer = secret.mixer(Purpose::NextHop);
        Self {
            trie,
            trie6,
            attached: Family::BOTH.map(|family| Attached::new(&reserved, family)),
            actions: Pages::zeroed(1 << u16::BITS),
            multipath: Multipath::new(mixer, settings.keeps_first_release_paths),
            gateways: Pages::zeroed(NUMBERS),
        }
    }

    /// Gives a meaning to a number that is not in the trie, and that no reader still holds.
    pub(super) fn define(&self, number: u32, action: Action, target: &Target) {
        self.actions[number as usize].store(action.0, Relaxed);
        match target {
            Target::Via(next_hops) if next_hops.len() > 1 => {
                self.multipath.define(number, next_hops)
            }
            Target::Gateway(port, address) => {
                let address = scoped(ip::bits(*address), *port);
                let [high, low] = &self.gateways[number as usize];
                high.store((address >> 64) as u64, Relaxed);
                low.store(address as u64, Relaxed);
            }
            _ => {}
        }
    }

    /// Starts to fetch the routes of IPv4 addresses from memory.
    #[inline(always)]
    pub fn prefetch(&self, addresses: &[u32], guard: &Guard) {
        let steps = self.trie.steps(guard);
        addresses.iter().for_each(|&address| steps.begin(address));
    }

    #[inline(always)]
    pub fn look_up<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        addresses: &Addresses<F>,
        found: &mut Matches,
        guard: &Guard,
    ) {
        let attached = &self.attached[F::FAMILY as usize];
        let rest = lanes - attached.look_up::<L, F>(lanes, addresses, &mut found.actions);
        match F::FAMILY {
            _ if rest.is_empty() => {}
            Family::V4 => self.look_up_ipv4::<L>(rest, &addresses.low, found, guard),
            Family::V6 => self.look_up_ipv6(rest, addresses, found, guard),
        }
    }

    #[inline(always)]
    fn look_up_ipv6<F: IpVersion>(
        &self,
        lanes: Mask,
        addresses: &Addresses<F>,
        Matches { numbers, actions }: &mut Matches,
        guard: &Guard,
    ) {
        let (mut whole, mut found, count) = ([0; BATCH], [0; BATCH], lanes.len() as usize);
        whole.iter_mut().zip(lanes).for_each(|(address, lane)| *address = addresses.get(lane));
        self.trie6.lookup_batch(&whole[..count], &mut found[..count], guard);
        for (lane, number) in lanes.into_iter().zip(found) {
            (numbers[lane], actions[lane]) = (number, self.action(number));
        }
    }

    #[inline(always)]
    fn look_up_ipv4<L: Lanes>(
        &self,
        lanes: Mask,
        addresses: &Column,
        Matches { numbers, actions }: &mut Matches,
        guard: &Guard,
    ) {
        let (steps, table) = (self.trie.steps(guard), &self.actions[..=u16::MAX.into()]);
        let action = |number: u32| Action(table[usize::from(number as u16)].load(Relaxed));
        let (mut run_ends, mut cells) = (Column::<u32>::default(), Column::<u32>::default());
        for_each_lane!(lanes, |lane| {
            [run_ends[lane], cells[lane]] = steps.node(addresses[lane]);
        });
        for part in parts::<L>(lanes) {
            let slot = part.load(addresses) >> Steps::SLOT_SHIFT & 31;
            let cell = part.load(&cells) + (part.load(&run_ends) >> slot).count_ones();
            part.store(&mut cells, cell);
        }
        for_each_lane!(lanes, |lane| {
            let number = steps.read(cells[lane]);
            (numbers[lane], actions[lane]) = (number, action(number));
        });
        // These take the default route, or share their /24 with a longer prefix.
        let default = steps.default();
        for lane in actions.without_route::<L>(lanes) {
            let longest = if numbers[lane] == 0 { 0 } else { steps.descend(addresses[lane]) };
            numbers[lane] = if longest == 0 { default } else { longest };
            actions[lane] = action(numbers[lane]);
        }
    }

    #[inline(always)]
    fn action(&self, number: u32) -> Action {
        Action(self.actions[number as usize].load(Relaxed))
    }

    /// Returns the number and the action of one address's route.
    #[inline(never)]
    pub fn look_up_one(&self, address: IpAddr, guard: &Guard) -> (u32, Action) {
        let number = match address {
            IpAddr::V4(address) => self.trie.lookup(address, guard),
            IpAddr::V6(address) => self.trie6.lookup(address, guard),
        };
        let number = number.unwrap_or(0);
        (number, self.action(number))
    }

    /// Returns the actions of routes to neighbours, each with one of its next hops as its target.
    #[inline(always)]
    pub fn next_hops<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        routes: &Matches,
        flows: Flows<F>,
        neighbors: &Neighbors,
    ) -> Column<Action> {
        let mut actions = routes.actions;
        self.multipath.choose::<L, F>(lanes, (&routes.numbers, &mut actions), flows, neighbors);
        actions
    }

    /// Returns the next hop of a lane whose route is of the kind `GATEWAY`, unless it is for the port's own subnet.
    #[inline(always)]
    pub fn gateway(&self, routes: &Matches, lane: usize) -> Option<u128> {
        let halves = &self.gateways[routes.numbers[lane] as usize % NUMBERS];
        let [high, low] = halves.each_ref().map(|half| u128::from(half.load(Relaxed)));
        Some(high << 64 | low).filter(|&address| address != 0)
    }

    /// The neighbour that one sender's datagrams to `destination` go to, if they go to any.
    pub fn next_hop(
        &self,
        sender: [u32; 2],
        destination: IpAddr,
        neighbors: &Neighbors,
        guard: &Guard,
    ) -> Option<NeighborId> {
        let (number, action) = self.look_up_one(destination, guard);
        if action.is(kind::MULTIPATH) {
            return Some(self.multipath.choose_one(
                number,
                sender,
                ip::bits(destination),
                neighbors,
            ));
        }
        action.is(kind::VIA).then_some(action.neighbor())
    }
}
