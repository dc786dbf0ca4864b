//! The FIB's one writer.

use std::{collections::BTreeMap, net::IpAddr, sync::Arc};

use foldhash::HashMap;
use ipnet::IpNet;
use lockfree::Limbo;
use wire::{Distance, ip};

use super::{
    action::{Action, BLACKHOLE, VIA_SERVERS, kind},
    reader::{self, Fib},
    route::{Reserved, Route, RouteError, Source, Target},
    tries::Tries,
};
use crate::{
    family::{is_link_local, scoped},
    ids::PortId,
    settings::{Faces, MAX_DISTINCT_ROUTES, MAX_NEIGHBORS, MAX_NEXT_HOPS, Settings},
};

pub struct Routes {
    table: Tries,
    fib: Arc<Fib>,
    /// What each number stands for, and how many prefixes have it.
    meanings: Vec<(Option<Route>, usize)>,
    /// The default route has a number of its own, in the second of these.
    numbers: [HashMap<Route, u32>; 2],
    free: Vec<u32>,
    most_routes: usize,
    most_numbers: usize,
    limbo: Limbo<u32>,
    reserved: Reserved,
    /// How many prefixes came from the settings.
    built_in: usize,
    /// Their numbers, by kind and port.
    built_in_numbers: HashMap<(u32, u8), u32>,
    /// By port.
    faces: Vec<Faces>,
    /// How many distinct routes go via each link-local address of a server.
    link_local_servers: BTreeMap<u128, usize>,
}

impl Routes {
    pub(crate) fn new(settings: &Settings, table: Tries, fib: Arc<Fib>) -> Self {
        let mut routes = Self {
            built_in: 0,
            built_in_numbers: HashMap::default(),
            table,
            fib,
            meanings: vec![(None, 0)],
            numbers: Default::default(),
            free: Vec::new(),
            most_routes: settings.most_routes,
            most_numbers: reader::numbers(settings),
            limbo: Limbo::default(),
            reserved: Reserved(Vec::new()),
            faces: settings.ports.iter().map(|port| port.faces).collect(),
            link_local_servers: BTreeMap::new(),
        };
        routes.readdress(settings).expect("an empty trie has room for the subnets");
        routes
    }

    /// Follows a change of the ports' addresses. Returns the routes that lay in a new subnet, and so have been removed.
    #[doc(hidden)]
    pub fn readdress(&mut self, settings: &Settings) -> Result<Vec<(IpNet, Route)>, RouteError> {
        let new = Reserved::new(settings);
        if new.0 == self.reserved.0 {
            return Ok(Vec::new());
        }
        let displaced = self
            .iter()
            .filter(|(prefix, it)| it.source != Source::Attached && new.check(*prefix).is_err());
        let displaced = Vec::from_iter(displaced.map(|(prefix, route)| (prefix, route.clone())));
        let displaced_numbers =
            Vec::from_iter(displaced.iter().filter_map(|it| self.table.get(it.0)));

        // A prefix has one change at most, so that traffic never finds it missing.
        let old = displaced.iter().map(|it| it.0).chain(self.reserved.0.iter().map(|it| it.0));
        let mut changes = BTreeMap::from_iter(old.map(|prefix| (prefix, None)));
        for &(prefix, kind, port) in &new.0 {
            changes.insert(prefix, Some(self.built_in_number(kind, port)?));
        }
        let changes = Vec::from_iter(changes);
        self.table.apply(&changes).or(Err(RouteError::TooMany))?;
        self.fib.set_attached(&new);
        displaced_numbers.into_iter().for_each(|number| self.release(number));
        self.built_in = changes.iter().filter(|(_, number)| number.is_some()).count();
        self.reserved = new;
        Ok(displaced)
    }

    /// These numbers are few, and are never released.
    fn built_in_number(&mut self, kind: u32, port: u8) -> Result<u32, RouteError> {
        if let Some(&number) = self.built_in_numbers.get(&(kind, port)) {
            return Ok(number);
        }
        let number = self.unused_number().ok_or(RouteError::TooVaried)?;
        let route =
            Route::new(Target::Attached(PortId(port)), Distance::ATTACHED, Source::Attached);
        self.fib.define(number, Action::new(Distance::ATTACHED, kind, port), &route);
        let is_subnet = kind & (kind::ATTACHED | kind::OWN) == kind::ATTACHED;
        self.meanings[number as usize] = (is_subnet.then_some(route), 1);
        self.built_in_numbers.insert((kind, port), number);
        Ok(number)
    }

    /// Sets or removes routes in order, all or none, while traffic runs.
    pub fn apply<'a>(
        &mut self,
        changes: impl IntoIterator<Item = (IpNet, Option<&'a Route>)>,
    ) -> Result<(), RouteError> {
        let mut numbered = Vec::new();
        let outcome = changes.into_iter().try_for_each(|(prefix, route)| {
            self.reserved.check(prefix)?;
            numbered.push((prefix, route.map(|route| self.acquire(prefix, route)).transpose()?));
            Ok(())
        });
        let outcome = outcome.and_then(|()| self.check_room(&numbered));
        match outcome.and_then(|()| self.table.apply(&numbered).or(Err(RouteError::TooMany))) {
            Ok(replaced) => replaced.into_iter().for_each(|number| self.release(number)),
            Err(error) => {
                numbered
                    .into_iter()
                    .filter_map(|(_, number)| number)
                    .for_each(|number| self.release(number));
                return Err(error);
            }
        }
        Ok(())
    }

    fn check_room(&self, changes: &[(IpNet, Option<u32>)]) -> Result<(), RouteError> {
        let room = self.most_routes - self.count();
        let new = changes
            .iter()
            .filter(|(prefix, number)| number.is_some() && self.table.get(*prefix).is_none());
        if changes.len() <= room || new.count() <= room { Ok(()) } else { Err(RouteError::TooMany) }
    }

    fn acquire(&mut self, prefix: IpNet, route: &Route) -> Result<u32, RouteError> {
        let is_default = prefix.prefix_len() == 0;
        if let Some(&number) = self.numbers[usize::from(is_default)].get(route) {
            self.meanings[number as usize].1 += 1;
            return Ok(number);
        }
        let (kind, target) = match &route.target {
            Target::Via(via) if via.iter().any(|next| next.index() >= MAX_NEIGHBORS) => {
                return Err(RouteError::NextHops(prefix));
            }
            Target::Via(via) if via.len() == 1 => (kind::VIA, via[0].0),
            Target::Via(via) if (2..=MAX_NEXT_HOPS).contains(&via.len()) => {
                (kind::MULTIPATH, via.len() as u8)
            }
            Target::Gateway(port, _) if self.all_face(route, Faces::Gateway, 1) => {
                (kind::ATTACHED | kind::GATEWAY, port.0)
            }
            Target::Gateway(port, _) if self.all_face(route, Faces::Hosts, MAX_NEXT_HOPS) => {
                // Every source would be accepted from it, and nothing would keep that from leaving again.
                if is_default {
                    return Err(RouteError::DefaultViaServer(prefix));
                }
                (VIA_SERVERS, port.0)
            }
            Target::Blackhole => (kind::MARTIAN, BLACKHOLE),
            _ => return Err(RouteError::NextHops(prefix)),
        };
        let number = self.unused_number().ok_or(RouteError::TooVaried)?;
        let kind = if is_default { kind | kind::DEFAULT } else { kind };
        self.fib.define(number, Action::new(route.distance, kind, target), route);
        self.count_link_local_servers(route, 1);
        self.meanings[number as usize] = (Some(route.clone()), 1);
        self.numbers[usize::from(is_default)].insert(route.clone(), number);
        Ok(number)
    }

    /// Says whether a route has at most `most` next hops, all on ports of one kind.
    fn all_face(&self, route: &Route, faces: Faces, most: usize) -> bool {
        route.host_hops().count() <= most
            && route.host_hops().all(|(port, _)| self.faces.get(port.index()) == Some(&faces))
    }

    fn count_link_local_servers(&mut self, route: &Route, change: isize) {
        let before = self.link_local_servers.len();
        for (port, address) in route.host_hops() {
            if self.faces[port.index()] == Faces::Hosts && is_link_local(ip::bits(address)) {
                let count =
                    self.link_local_servers.entry(scoped(ip::bits(address), port)).or_default();
                *count = count.saturating_add_signed(change);
            }
        }
        self.link_local_servers.retain(|_, count| *count != 0);
        if self.link_local_servers.len() != before {
            self.fib
                .host_hops
                .set_link_local_servers(self.link_local_servers.keys().copied().collect());
        }
    }

    fn unused_number(&mut self) -> Option<u32> {
        if self.count_distinct() > MAX_DISTINCT_ROUTES.min(self.most_routes) {
            return None;
        }
        // Used numbers come first, or a flapping route would touch the memory of them all.
        if self.free.is_empty() {
            self.free.extend(self.limbo.reclaim());
        }
        if self.free.is_empty() && self.meanings.len() < self.most_numbers {
            self.meanings.push((None, 0));
            return Some(self.meanings.len() as u32 - 1);
        }
        // Hundreds are then in limbo, and come back once every worker has finished its batch.
        while self.free.is_empty() {
            self.free.extend(self.limbo.reclaim());
            std::thread::yield_now();
        }
        self.free.pop()
    }

    fn release(&mut self, number: u32) {
        let (route, users) = &mut self.meanings[number as usize];
        *users -= 1;
        if let Some(route) = route.take_if(|_| *users == 0) {
            for numbers in
                self.numbers.iter_mut().filter(|numbers| numbers.get(&route) == Some(&number))
            {
                numbers.remove(&route);
            }
            self.count_link_local_servers(&route, -1);
            self.limbo.retire(number);
        }
    }

    fn route(&self, number: u32) -> Option<&Route> {
        self.meanings[number as usize].0.as_ref()
    }

    /// The route of exactly this prefix.
    pub fn get(&self, prefix: IpNet) -> Option<&Route> {
        self.route(self.table.get(prefix)?)
    }

    /// The route that `address` takes.
    pub fn lookup(&self, address: IpAddr) -> Option<(IpNet, &Route)> {
        let (prefix, number) = self.table.longest_match(address)?;
        Some((prefix, self.route(number)?))
    }

    /// Returns each route that any prefix has, once or twice.
    #[doc(hidden)]
    pub fn distinct(&self) -> impl Iterator<Item = &Route> {
        self.numbers.iter().flat_map(HashMap::keys)
    }

    #[doc(hidden)]
    pub fn count_distinct(&self) -> usize {
        self.numbers.iter().map(HashMap::len).sum()
    }

    /// Attached subnets aside.
    pub fn count(&self) -> usize {
        self.table.len() - self.built_in
    }

    /// All routes, by address and then length.
    pub fn iter(&self) -> impl Iterator<Item = (IpNet, &Route)> {
        self.iter_from(IpNet::default())
    }

    /// The routes from the prefix `first` on, in the same order. A long listing can so be taken in parts.
    pub fn iter_from(&self, first: IpNet) -> impl Iterator<Item = (IpNet, &Route)> {
        self.table
            .iter_from(first)
            .filter_map(|(prefix, number)| Some((prefix, self.route(number)?)))
    }
}

#[test]
fn a_flapping_route_reuses_its_numbers() {
    use crate::{ids::NeighborId, secret::Secret};
    let (settings, tries) =
        (Settings::new("100.64.0.0/16".parse().unwrap(), [0; 16]), Tries::with_room_for(10));
    let fib = Arc::new(Fib::new(&settings, &tries, &Secret::new([0; 16], [0; 16])));
    let mut routes = Routes::new(&settings, tries, fib);
    let prefix = "203.0.113.0/24".parse().unwrap();
    let route = Route::via(vec![NeighborId(0)], Distance::ATTACHED);
    for change in [Some(&route), None].repeat(500) {
        routes.apply([(prefix, change)]).unwrap();
        lockfree::wait_for_readers();
    }
    assert!(routes.meanings.len() < 100, "{}", routes.meanings.len());
}
