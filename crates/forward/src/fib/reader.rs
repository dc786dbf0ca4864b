//! The FIB as workers read it.

use std::{
    net::IpAddr,
    sync::atomic::{AtomicU32, Ordering::Relaxed},
};

use lockfree::{Guard, Pages, Published};
use lpm::{Ipv4Reader, Ipv6Reader, support::Steps};
use wire::ip;

use super::{
    action::{Action, kind},
    attached::Attached,
    host_hops::{HostHop, HostHops},
    multipath::{Flows, Multipath},
    route::{Reserved, Route},
    tries::Tries,
};
use crate::{
    family::Family,
    ids::NeighborId,
    neighbors::Neighbors,
    secret::{Purpose, Secret},
    settings::Settings,
    simd::{Addresses, BATCH, Column, IpVersion, Lanes, Mask, columns, for_each_lane},
};

/// Returns how many numbers a router's routes may have. Those beyond one for each route are for the ones in limbo.
pub fn numbers(settings: &Settings) -> usize {
    (settings.most_routes + 1024).min(lpm::MAX_VALUE as usize + 1)
}

/// The route of each address of a batch.
#[derive(Default)]
pub struct Matches {
    /// Only a route with several next hops, a gateway or servers is sure to have its number here.
    pub numbers: Column,
    pub actions: Column<Action>,
}

columns!(Matches { numbers, actions });

/// The lanes of a lookup that wait for their cells of the trie.
#[must_use]
pub struct Pending(Mask);

pub struct Fib {
    trie: Ipv4Reader,
    trie6: Ipv6Reader,
    /// By family.
    attached: Published<[Attached; 2]>,
    /// For whatever a cell of the trie may hold. What is no route's number has none.
    actions: Pages<AtomicU32>,
    multipath: Multipath,
    pub host_hops: HostHops,
}

impl Fib {
    pub fn new(settings: &Settings, tries: &Tries, secret: &Secret) -> Self {
        let (trie, trie6) = tries.readers();
        let reserved = Reserved::new(settings);
        let mixer = secret.mixer(Purpose::NextHop);
        Self {
            trie,
            trie6,
            attached: Published::new(Attached::both(&reserved)),
            actions: Pages::zeroed(1 << u16::BITS),
            multipath: Multipath::new(mixer, settings.keeps_first_release_paths),
            host_hops: HostHops::new(numbers(settings), mixer),
        }
    }

    pub(super) fn set_attached(&self, reserved: &Reserved) {
        self.attached.replace(Attached::both(reserved));
    }

    /// Gives a meaning to a number that is not in the trie, and that no reader still holds.
    pub(super) fn define(&self, number: u32, action: Action, route: &Route) {
        self.actions[number as usize].store(action.0, Relaxed);
        if action.is(kind::MULTIPATH) {
            self.multipath.define(number, route.next_hops());
        }
        if action.is(kind::GATEWAY) || action.is_via_servers() {
            self.host_hops.define(number, route.host_hops(), action.is_via_servers());
        }
    }

    /// With these, a caller can start to fetch the routes of IPv4 addresses before it looks them up.
    #[inline(always)]
    pub fn steps<'a>(&'a self, guard: &'a Guard) -> Steps<'a> {
        self.trie.steps(guard)
    }

    #[inline(always)]
    pub fn look_up<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        addresses: &Addresses<F>,
        found: &mut Matches,
        guard: &Guard,
    ) {
        let pending = self.begin::<L, F>(lanes, addresses, found, guard);
        self.finish::<L, F>(pending, addresses, found, guard);
    }

    /// A lookup waits for memory half way. A caller with other work can do that between this and
    /// [`finish`](Self::finish).
    #[inline(always)]
    pub fn begin<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        addresses: &Addresses<F>,
        found: &mut Matches,
        guard: &Guard,
    ) -> Pending {
        let attached = &self.attached.get(guard)[F::FAMILY as usize];
        let rest = lanes - attached.look_up::<L, F>(lanes, addresses, &mut found.actions);
        if !F::IS_V6 {
            let steps = self.trie.steps(guard);
            // Until `finish`, each lane has its cell in place of its number.
            for_each_lane!(rest, |lane| {
                found.numbers[lane] = steps.locate(addresses.low[lane]);
            });
        }
        Pending(rest)
    }

    #[inline(always)]
    pub fn finish<L: Lanes, F: IpVersion>(
        &self,
        Pending(lanes): Pending,
        addresses: &Addresses<F>,
        found: &mut Matches,
        guard: &Guard,
    ) {
        match F::FAMILY {
            _ if lanes.is_empty() => {}
            Family::V4 => self.read_cells::<L>(lanes, &addresses.low, found, guard),
            Family::V6 => self.look_up_ipv6(lanes, addresses, found, guard),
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
    fn read_cells<L: Lanes>(
        &self,
        lanes: Mask,
        addresses: &Column,
        Matches { numbers, actions }: &mut Matches,
        guard: &Guard,
    ) {
        let (steps, table) = (self.trie.steps(guard), &self.actions[..=u16::MAX.into()]);
        let action = |number: u32| Action(table[usize::from(number as u16)].load(Relaxed));
        for_each_lane!(lanes, |lane| {
            let number = steps.read(numbers[lane]);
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
    pub fn gateway(&self, routes: &Matches, lane: usize) -> Option<HostHop> {
        self.host_hops.of(routes.numbers[lane]).next()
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
        (action.is(kind::VIA) && !action.is_via_servers()).then_some(action.neighbor())
    }
}
