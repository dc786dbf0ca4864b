//! The FIB's one writer.

use std::{net::IpAddr, sync::Arc};

use foldhash::HashMap;
use ipnet::IpNet;
use lockfree::Limbo;
use wire::Distance;

use super::{
    action::{Action, BLACKHOLE, kind},
    reader::{Fib, NUMBERS},
    route::{Reserved, Route, RouteError, Source, Target},
    tries::Tries,
};
use crate::{
    ids::PortId,
    settings::{Faces, MAX_DISTINCT_ROUTES, MAX_NEIGHBORS, MAX_NEXT_HOPS, MAX_ROUTES, Settings},
};

pub struct Routes {
    table: Tries,
    fib: Arc<Fib>,
    /// What each number stands for, and how many prefixes have it.
    meanings: Vec<(Option<Route>, usize)>,
    /// The default route has a number of its own, in the second of these.
    numbers: [HashMap<Route, u32>; 2],
    free: Vec<u32>,
    limbo: Limbo<u32>,
    reserved: Reserved,
    /// How many prefixes came from the settings.
    built_in: usize,
    gateways: Vec<PortId>,
}

impl Routes {
    pub(crate) fn new(settings: &Settings, mut table: Tries, fib: Arc<Fib>) -> Self {
        let reserved = Reserved::new(settings);
        let (mut meanings, mut built_in) = (vec![(None, 0)], HashMap::default());
        let numbered = reserved.0.iter().map(|&(prefix, kind, port)| {
            let number = *built_in.entry((kind, port)).or_insert_with(|| {
                let (target, distance) = (Target::Attached(PortId(port)), Distance::ATTACHED);
                let route = Route { target, distance, source: Source::Attached };
                fib.define(meanings.len() as u32, Action::new(distance, kind, port), &route.target);
                meanings.push((
                    (kind & (kind::ATTACHED | kind::OWN) == kind::ATTACHED).then_some(route),
                    1,
                ));
                meanings.len() as u32 - 1
            });
            (prefix, Some(number))
        });
        table.apply(&numbered.collect::<Vec<_>>()).expect("an empty trie has room for the subnets");
        Self {
            built_in: table.len(),
            table,
            fib,
            meanings,
            numbers: Default::default(),
            free: Vec::new(),
            limbo: Limbo::default(),
            reserved,
            gateways: (0..)
                .zip(&settings.ports)
                .filter(|(_, port)| port.faces == Faces::Gateway)
                .map(|(id, _)| PortId(id))
                .collect(),
        }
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
        let room = MAX_ROUTES - self.count();
        let new = changes
            .iter()
            .filter(|(prefix, number)| number.is_some() && self.table.get(*prefix).is_none());
        if changes.len() <= room || new.count() <= room { Ok(()) } else { Err(RouteError::TooMany) }
    }

    fn acquire(&mut self, prefix: IpNet, route: &Route) -> Result<u32, RouteError> {
        let is_default = prefix.prefix_len() == 0;
        if matches!(route.target, Target::Gateway(_, via) if via.is_ipv4() != prefix.addr().is_ipv4())
        {
            return Err(RouteError::NextHops(prefix));
        }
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
            Target::Gateway(port, _) if self.gateways.contains(port) => {
                (kind::ATTACHED | kind::GATEWAY, port.0)
            }
            Target::Blackhole => (kind::MARTIAN, BLACKHOLE),
            _ => return Err(RouteError::NextHops(prefix)),
        };
        let number = self.unused_number().ok_or(RouteError::TooVaried)?;
        let kind = if is_default { kind | kind::DEFAULT } else { kind };
        self.fib.define(number, Action::new(route.distance, kind, target), &route.target);
        self.meanings[number as usize] = (Some(route.clone()), 1);
        self.numbers[usize::from(is_default)].insert(route.clone(), number);
        Ok(number)
    }

    fn unused_number(&mut self) -> Option<u32> {
        if self.numbers.iter().map(HashMap::len).sum::<usize>() > MAX_DISTINCT_ROUTES {
            return None;
        }
        // Used numbers come first, or a flapping route would touch the memory of them all.
        if self.free.is_empty() {
            self.free.extend(self.limbo.reclaim());
        }
        if self.free.is_empty() && self.meanings.len() < NUMBERS {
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
        (Settings::new("100.64.0.0/16".parse().unwrap(), [0; 16]), Tries::default());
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
