//! The routing information base (RIB), which holds the routes from all sources. A route from the
//! configuration or `pearctl` wins over the kernel's, and among the kernel's the lowest metric
//! wins.

use std::{
    collections::{BTreeMap, BTreeSet},
    net::IpAddr,
};

use api::control::Reloaded;
use forward::{
    NeighborId, PortId, Route, RouteError, Routes, Settings, Source, settings::MAX_NEIGHBORS,
};
use ipnet::IpNet;

/// A kernel route is identified by its prefix and its metric.
pub type Key = (IpNet, u32);

pub struct Rib {
    routes: Routes,
    /// The prefixes whose routes are from `pearctl`.
    added: BTreeSet<IpNet>,
    /// The kernel's routes, whether or not they are in use. After changing them, call
    /// [`refresh`](Self::refresh) with their prefixes.
    pub kernel: BTreeMap<Key, Route>,
    /// The prefixes whose route of the kernel's the FIB has refused.
    refused: BTreeSet<IpNet>,
}

impl Rib {
    pub fn new(routes: Routes) -> Self {
        Self { routes, added: BTreeSet::new(), kernel: BTreeMap::new(), refused: BTreeSet::new() }
    }

    /// Returns the routes that are in use.
    pub fn routes(&self) -> &Routes {
        &self.routes
    }

    pub fn add(&mut self, prefix: IpNet, route: &Route) -> Result<(), String> {
        self.routes.apply([(prefix, Some(route))]).map_err(|error| error.to_string())?;
        self.added.insert(prefix);
        Ok(())
    }

    /// Returns the neighbours that any route leads to, whether or not it is in use.
    pub fn next_hops(&self) -> BTreeSet<NeighborId> {
        let mut is_used = [false; MAX_NEIGHBORS];
        let routes = self.routes.distinct().chain(self.kernel.values());
        routes.flat_map(Route::next_hops).for_each(|next| is_used[next.index()] = true);
        (0..MAX_NEIGHBORS as u8).map(NeighborId).filter(|id| is_used[id.index()]).collect()
    }

    pub fn added_routes(&self) -> usize {
        self.added.len()
    }

    pub fn delete(&mut self, prefix: IpNet) -> Result<(), String> {
        self.added.remove(&prefix);
        match self.routes.get(prefix).map(|route| route.source) {
            None => Err(format!("there is no route to {prefix}")),
            Some(Source::Kernel) => Err(format!(
                "the route to {prefix} is the kernel's; delete it with ip route, or in BIRD"
            )),
            Some(_) => self
                .routes
                .apply([(prefix, best(&self.kernel, prefix))])
                .map_err(|error| error.to_string()),
        }
    }

    /// Replaces the configuration's routes with `new`, which must be sorted by prefix. Either all
    /// changes are applied or none. Routes added with `pearctl` stay.
    pub fn reconfigure(&mut self, new: &[(IpNet, Route)]) -> Result<Reloaded, String> {
        let Self { routes, kernel, .. } = self;
        let is_gone = |&(prefix, old): &(_, &Route)| {
            old.source == Source::Config && new.binary_search_by_key(&prefix, |new| new.0).is_err()
        };
        let mut changes: Vec<_> = routes
            .iter()
            .filter(is_gone)
            .map(|(prefix, _)| (prefix, best(kernel, prefix)))
            .collect();
        let routes_removed = changes.len();
        let is_needed = |(prefix, route): &&(_, Route)| {
            routes.get(*prefix).is_none_or(|old| old != route && old.source != Source::Control)
        };
        changes.extend(new.iter().filter(is_needed).map(|(prefix, route)| (*prefix, Some(route))));
        let routes_set = changes.len() - routes_removed;
        routes.apply(changes).map_err(|error| error.to_string())?;
        Ok(Reloaded { routes_set, routes_removed })
    }

    /// Follows a change of the ports' addresses. Returns the routes that it has removed: those in a new subnet, and
    /// those from `pearctl` whose next hop has lost its subnet.
    pub fn readdress(&mut self, settings: &Settings) -> Result<Vec<(IpNet, Route)>, String> {
        let mut removed = self.routes.readdress(settings).map_err(|error| error.to_string())?;
        for prefix in self.added.clone() {
            let Some(route) =
                self.routes.get(prefix).filter(|it| it.source == Source::Control).cloned()
            else {
                self.added.remove(&prefix);
                continue;
            };
            let is_on_link = |(port, hop): (PortId, IpAddr)| {
                matches!(hop, IpAddr::V6(hop) if hop.is_unicast_link_local())
                    || settings.ports[port.index()].admits(hop)
            };
            if !route.host_hops().all(is_on_link) && self.delete(prefix).is_ok() {
                removed.push((prefix, route));
            }
        }
        Ok(removed)
    }

    /// Undoes [`readdress`](Self::readdress), which has `removed` these routes.
    pub fn put_back(
        &mut self,
        settings: &Settings,
        removed: &[(IpNet, Route)],
    ) -> Result<(), String> {
        self.readdress(settings)?;
        let from_pearctl = removed.iter().filter(|(_, route)| route.source == Source::Control);
        self.added.extend(from_pearctl.map(|&(prefix, _)| prefix));
        let changes = removed.iter().map(|(prefix, route)| (*prefix, Some(route)));
        self.routes.apply(changes).map_err(|error| error.to_string())
    }

    /// Deletes the `pearctl` routes through neighbours that have been removed, as Linux does when
    /// an interface goes away. Returns their prefixes.
    pub fn delete_through(&mut self, gone: &[NeighborId]) -> Vec<IpNet> {
        let is_orphan = |(_, route): &(_, &Route)| {
            route.source == Source::Control
                && route.next_hops().iter().any(|next| gone.contains(next))
        };
        let mut orphans: Vec<_> =
            self.routes.iter().filter(is_orphan).map(|(prefix, _)| prefix).collect();
        orphans.retain(|&prefix| self.delete(prefix).is_ok());
        orphans
    }

    /// Changes the next hop `old` to `new` in all routes added with `pearctl`.
    pub fn repoint(&mut self, old: NeighborId, new: NeighborId) -> Result<(), String> {
        let is_stale = |(_, route): &(_, &Route)| {
            route.source == Source::Control && route.next_hops().contains(&old)
        };
        let repoint = |(prefix, route): (_, &Route)| {
            let via = route.next_hops().iter().map(|&next| if next == old { new } else { next });
            let mut route = Route::via(via.collect(), route.distance);
            route.source = Source::Control;
            (prefix, route)
        };
        let repointed: Vec<_> = self.routes.iter().filter(is_stale).map(repoint).collect();
        repointed.iter().try_for_each(|(prefix, route)| self.add(*prefix, route))
    }

    /// Brings the FIB into line with the kernel's routes to these prefixes.
    pub fn refresh(&mut self, prefixes: impl IntoIterator<Item = IpNet>) {
        let size = |routes: &Routes| (routes.count(), routes.count_distinct());
        let before = size(&self.routes);
        self.take_from_kernel(prefixes, true);
        // Routes that have gone may have made room for some that were refused.
        let after = size(&self.routes);
        if after.0 < before.0 || after.1 < before.1 {
            let refused = std::mem::take(&mut self.refused);
            self.take_from_kernel(refused, false);
        }
    }

    fn take_from_kernel(&mut self, prefixes: impl IntoIterator<Item = IpNet>, are_new: bool) {
        let Self { routes, kernel, refused, .. } = self;
        let prefixes = prefixes.into_iter().inspect(|prefix| _ = refused.remove(prefix));
        let changes = prefixes.map(|prefix| (prefix, best(kernel, prefix)));
        let is_needed = |&(prefix, new): &(_, Option<&Route>)| {
            let old = routes.get(prefix);
            old != new && old.is_none_or(|old| old.source == Source::Kernel)
        };
        let changes: Vec<_> = changes.filter(is_needed).collect();
        if routes.apply(changes.iter().copied()).is_ok() {
            return;
        }
        for (prefix, route) in changes {
            if let Err(error) = routes.apply([(prefix, route)]) {
                if are_new {
                    log::warn!(prefix:%; "the kernel's route to {prefix} is left out: {error}");
                }
                if matches!(error, RouteError::TooMany | RouteError::TooVaried) {
                    refused.insert(prefix);
                }
                // The old route to this prefix is out of date, so it is removed. Removing needs no
                // space in the FIB.
                let _ = routes.apply([(prefix, None)]);
            }
        }
    }

    /// Replaces the copy of the kernel's table, and updates the FIB to match.
    pub fn replace_kernel(&mut self, table: BTreeMap<Key, Route>) {
        let old = std::mem::replace(&mut self.kernel, table);
        let gone = old.keys().filter(|key| !self.kernel.contains_key(key));
        let prefixes: Vec<_> = gone.chain(self.kernel.keys()).map(|&(prefix, _)| prefix).collect();
        self.refresh(prefixes);
    }
}

fn best(kernel: &BTreeMap<Key, Route>, prefix: IpNet) -> Option<&Route> {
    kernel.range((prefix, 0)..=(prefix, u32::MAX)).next().map(|(_, route)| route)
}

#[test]
fn an_operators_route_follows_its_next_hop_to_a_new_number() {
    let settings = forward::Settings::new("100.64.0.0/16".parse().unwrap(), [0; 16]);
    let mut rib = Rib::new(forward::Router::new(&settings).1);
    let prefix = "192.0.2.0/24".parse().unwrap();
    let mut route = Route::via(vec![NeighborId(0), NeighborId(1)], wire::Distance::GREATEST);
    route.source = Source::Control;
    rib.add(prefix, &route).unwrap();

    rib.repoint(NeighborId(1), NeighborId(2)).unwrap();
    let route = rib.routes().get(prefix).unwrap();
    assert_eq!(route.next_hops(), [NeighborId(0), NeighborId(2)]);
    assert_eq!(route.source, Source::Control);
}
