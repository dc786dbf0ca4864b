//! The FIB's one writer.

use std::{collections::HashMap, net::Ipv4Addr, sync::Arc};

use ipnet::Ipv4Net;
use lpm::{Ipv4Table, support::Limbo};
use wire::Distance;

use crate::{
    PortId, Reserved, Route, RouteError, Settings, Source, Target,
    fib::{self, Fib, NUMBERS, kind},
    settings::{MAX_DISTINCT_ROUTES, MAX_NEXT_HOPS, MAX_ROUTES},
};

pub struct Routes {
    table: Ipv4Table,
    fib: Arc<Fib>,
    /// What each number stands for, and how many prefixes have it.
    meanings: Vec<(Option<Route>, usize)>,
    numbers: HashMap<Route, u32>,
    free: Vec<u32>,
    limbo: Limbo<u32>,
    reserved: Reserved,
    /// How many prefixes came from the settings.
    built_in: usize,
    neighbors: usize,
}

impl Routes {
    pub(crate) fn new(settings: &Settings, mut table: Ipv4Table, fib: Arc<Fib>) -> Self {
        let reserved = Reserved::new(settings);
        let (mut meanings, mut built_in) = (vec![(None, 0)], HashMap::new());
        let numbered = reserved.0.iter().map(|&(prefix, kind, port)| {
            let number = *built_in.entry((kind, port)).or_insert_with(|| {
                let (target, distance) = (Target::Attached(PortId(port)), Distance::ATTACHED);
                let route = Route { target, distance, source: Source::Attached };
                fib.define(meanings.len() as u32, fib::action(distance, kind, port), &[]);
                meanings.push(((kind == kind::ATTACHED).then_some(route), 1));
                meanings.len() as u32 - 1
            });
            (prefix, Some(number))
        });
        table.apply(numbered).expect("an empty trie has room for the subnets");
        Self {
            built_in: table.len(),
            table,
            fib,
            meanings,
            numbers: HashMap::new(),
            free: Vec::new(),
            limbo: Limbo::default(),
            reserved,
            neighbors: settings.neighbors.len(),
        }
    }

    /// Sets or removes routes in order, all or none, while traffic runs.
    pub fn apply<'a>(
        &mut self,
        changes: impl IntoIterator<Item = (Ipv4Net, Option<&'a Route>)>,
    ) -> Result<(), RouteError> {
        let mut numbered = Vec::new();
        let outcome = changes.into_iter().try_for_each(|(prefix, route)| {
            self.reserved.check(prefix)?;
            numbered.push((prefix, route.map(|route| self.acquire(prefix, route)).transpose()?));
            Ok(())
        });
        let outcome = outcome.and_then(|()| self.check_room(&numbered));
        match outcome
            .and_then(|()| self.table.apply(numbered.iter().copied()).or(Err(RouteError::TooMany)))
        {
            Ok(replaced) => replaced.into_iter().flatten().for_each(|number| self.release(number)),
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

    fn check_room(&self, changes: &[(Ipv4Net, Option<u32>)]) -> Result<(), RouteError> {
        let room = MAX_ROUTES - (self.table.len() - self.built_in);
        let new = changes
            .iter()
            .filter(|(prefix, number)| number.is_some() && self.table.get(*prefix).is_none());
        if changes.len() <= room || new.count() <= room { Ok(()) } else { Err(RouteError::TooMany) }
    }

    fn acquire(&mut self, prefix: Ipv4Net, route: &Route) -> Result<u32, RouteError> {
        if let Some(&number) = self.numbers.get(route) {
            self.meanings[number as usize].1 += 1;
            return Ok(number);
        }
        let Target::Via(via) = &route.target else { return Err(RouteError::NextHops(prefix)) };
        if !(1..=MAX_NEXT_HOPS).contains(&via.len())
            || via.iter().any(|next| next.index() >= self.neighbors)
        {
            return Err(RouteError::NextHops(prefix));
        }
        let number = self.unused_number().ok_or(RouteError::TooVaried)?;
        let action = match **via {
            [only] => fib::action(route.distance, kind::VIA, only.0),
            _ => fib::action(route.distance, kind::MULTIPATH, via.len() as u8),
        };
        self.fib.define(number, action, via);
        self.meanings[number as usize] = (Some(route.clone()), 1);
        self.numbers.insert(route.clone(), number);
        Ok(number)
    }

    fn unused_number(&mut self) -> Option<u32> {
        if self.numbers.len() >= MAX_DISTINCT_ROUTES {
            return None;
        }
        if self.meanings.len() < NUMBERS {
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
            self.numbers.remove(&route);
            self.limbo.retire(number);
        }
    }

    fn route(&self, number: u32) -> Option<&Route> {
        self.meanings[number as usize].0.as_ref()
    }

    /// The route of exactly this prefix.
    pub fn get(&self, prefix: Ipv4Net) -> Option<&Route> {
        self.route(self.table.get(prefix)?)
    }

    /// The route that `address` takes.
    pub fn lookup(&self, address: Ipv4Addr) -> Option<(Ipv4Net, &Route)> {
        let (prefix, number) = self.table.longest_match(address)?;
        Some((prefix, self.route(number)?))
    }

    /// All routes, by address and then length.
    pub fn iter(&self) -> impl Iterator<Item = (Ipv4Net, &Route)> {
        self.table.iter().filter_map(|(prefix, number)| Some((prefix, self.route(number)?)))
    }
}
