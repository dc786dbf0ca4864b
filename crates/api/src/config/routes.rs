//! Reads and checks the `[[route]]` tables and the route file.

use std::{
    collections::{HashMap, HashSet},
    net::IpAddr,
    path::Path,
};

use forward::{
    NeighborId, PortId, Reserved, Route, RouteError, Settings, Target,
    settings::{self, Faces, MAX_DISTINCT_ROUTES, MAX_NEXT_HOPS, MAX_ROUTES},
};
use ipnet::IpNet;
use wire::Distance;

use super::{Neighbor, Source, file};
use crate::{
    Problem,
    route_list::{self, Rest, Row},
    text,
};

const LARGEST_FILE: u64 = 128 << 20;

/// Makes a route from what a user wrote. `via` holds either neighbours, which `find` looks up, or
/// the addresses of servers, or that of one gateway.
pub fn make_route(
    prefix: IpNet,
    via: &[&str],
    distance: Option<Distance>,
    settings: &Settings,
    mut find: impl FnMut(&str) -> Result<NeighborId, String>,
) -> Result<Route, String> {
    // A link-local address would fit a gateway port too.
    let are_neighbors = via.iter().all(|word| word.contains(':') && find(word).is_ok());
    let gateway = |word: &&str| {
        let address = word.parse().ok().filter(|_| !are_neighbors)?;
        let is_link_local =
            matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        let mut ports = (0..).map(PortId).zip(&settings.ports);
        let mut next = || {
            ports.find(|(_, port)| {
                port.faces == Faces::Gateway && (is_link_local || port.admits(address))
            })
        };
        // With two gateway ports, a link-local address does not say which is meant.
        next().filter(|_| next().is_none()).map(|(port, _)| Target::Gateway(port, address))
    };
    let server = |word: &&str| {
        let address = word.parse().ok().filter(|&address| !settings.is_in_scope(address))?;
        let mut ports = (0..).map(PortId).zip(&settings.ports);
        ports
            .find(|(_, it)| it.faces == Faces::Hosts && it.admits(address))
            .map(|(port, _)| (port, address))
    };
    let servers: Vec<_> = via.iter().filter_map(server).collect();
    if !servers.is_empty() {
        return match servers.len() == via.len() && via.len() <= MAX_NEXT_HOPS {
            true if prefix.prefix_len() == 0 => {
                Err(RouteError::DefaultViaServer(prefix).to_string())
            }
            true => Ok(Route::via_servers(servers, distance.unwrap_or(Distance::ATTACHED))),
            false => Err(RouteError::NextHops(prefix).to_string()),
        };
    }
    match (via.len(), via.iter().find_map(gateway)) {
        (1, Some(gateway)) => {
            Ok(Route::new(gateway, distance.unwrap_or(Distance::ATTACHED), forward::Source::Config))
        }
        (1..=MAX_NEXT_HOPS, None) => {
            // A default route covers everything, so unless told otherwise it is farther than everything.
            let distance = distance.or((prefix.prefix_len() == 0).then_some(Distance::GREATEST));
            let next_hops = via.iter().copied().map(find).collect::<Result<_, _>>()?;
            let missing = || {
                format!(
                    "the route to {prefix} has no distance; only a default route may leave it out"
                )
            };
            Ok(Route::via(next_hops, distance.ok_or_else(missing)?))
        }
        _ => Err(RouteError::NextHops(prefix).to_string()),
    }
}

fn find_neighbor(
    neighbors: &[Neighbor],
    settings: &Settings,
    word: &str,
) -> Result<NeighborId, String> {
    let by_name = neighbors.iter().position(|neighbor| neighbor.name == word);
    let by_address = || {
        let address = Some(word.parse().ok()?);
        let has_it = |(other, link): (&Neighbor, &settings::Neighbor)| {
            let link_local = Some(link.mac.link_local().into());
            [other.address.map(IpAddr::V4), other.address6.map(IpAddr::V6), link_local]
                .contains(&address)
        };
        neighbors.iter().zip(&settings.neighbors).position(has_it)
    };
    by_name.or_else(by_address).map(|at| NeighborId(at as u8)).ok_or_else(|| {
        let names: Vec<_> = neighbors.iter().map(|neighbor| neighbor.name.as_str()).collect();
        format!("there is no neighbour {word:?}; there are [{}]", names.join(", "))
    })
}

pub(super) fn read(
    source: &Source,
    file: &file::File,
    neighbors: &[Neighbor],
    settings: &Settings,
) -> Result<Vec<(IpNet, Route)>, Problem> {
    let mut routes = Vec::new();
    let reserved = Reserved::new(settings);
    let make = |prefix, via: &[&str], distance| {
        make_route(prefix, via, distance, settings, |word| find_neighbor(neighbors, settings, word))
    };
    for route in &file.route {
        let prefix = route.prefix.get_ref().0;
        reserved.check(prefix).map_err(|error| source.at(&route.prefix, error))?;
        let via = match route.via.get_ref() {
            file::Via::One(name) => vec![name.as_str()],
            file::Via::Several(names) => names.iter().map(String::as_str).collect(),
        };
        routes.push((
            prefix,
            make(prefix, &via, route.distance).map_err(|error| source.at(&route.via, error))?,
        ));
    }
    merge(&mut routes, settings).map_err(|error| Problem::new(source.path, None, error))?;
    if let Some(path) = file.route_file.as_ref().map(|path| source.relative(path)) {
        read_file(&path, make, &reserved, &mut routes)?;
        merge(&mut routes, settings).map_err(|error| Problem::new(&path, None, error))?;
    }
    Ok(routes)
}

fn read_file(
    path: &Path,
    make: impl Fn(IpNet, &[&str], Option<Distance>) -> Result<Route, String>,
    reserved: &Reserved,
    routes: &mut Vec<(IpNet, Route)>,
) -> Result<(), Problem> {
    let text = text::read(path, LARGEST_FILE)?;
    // Counting is far quicker than parsing, and takes no memory.
    if let Some((number, _)) = route_list::lines(&text).nth(MAX_ROUTES) {
        return Err(Problem::new(path, Some(number), RouteError::TooMany));
    }
    let mut known = HashMap::<_, Route>::new();
    let mut distinct = HashSet::new();
    for Row { line, prefix, rest } in route_list::rows(&text) {
        let at = |message: String| Problem::new(path, Some(line), message);
        let via = match rest {
            Rest::Unused => continue,
            Rest::Unfit(why, help) => return Err(at(why).help(help)),
            Rest::Blackhole => None,
            Rest::Via { next_hops, distance } => Some((next_hops, distance)),
        };
        let prefix = prefix.map_err(file::Prefix::refusal).map_err(at)?;
        reserved.check(prefix).map_err(|error| at(error.to_string()))?;
        let Some((next_hops, distance)) = via else {
            routes.push((
                prefix,
                Route::new(Target::Blackhole, Distance::ATTACHED, forward::Source::Config),
            ));
            continue;
        };
        let distance = distance
            .map(str::parse::<Distance>)
            .transpose()
            .map_err(|error| at(error.to_string()))?;
        let key = (next_hops, distance, prefix.prefix_len() == 0);
        let route = match known.get(&key) {
            Some(route) => route.clone(),
            None => {
                let via: Vec<_> = key.0.split(',').map(str::trim).take(MAX_NEXT_HOPS + 1).collect();
                let route = make(prefix, &via, distance).map_err(at)?;
                if distinct.insert(route.clone()) && distinct.len() > MAX_DISTINCT_ROUTES {
                    return Err(at(RouteError::TooVaried.to_string()));
                }
                known.entry(key).or_insert(route).clone()
            }
        };
        routes.push((prefix, route));
    }
    Ok(())
}

/// Sorts the routes, and merges those to the same prefix into one with all their next hops and the
/// greatest distance.
fn merge(routes: &mut Vec<(IpNet, Route)>, settings: &Settings) -> Result<(), RouteError> {
    routes.sort_unstable_by_key(|(prefix, _)| *prefix);
    let mut conflict = None;
    routes.dedup_by(|(prefix, route), (same, kept)| {
        let is_via_servers = |route: &Route| {
            route.host_hops().any(|(port, _)| settings.ports[port.index()].faces == Faces::Hosts)
        };
        if prefix == same && is_via_servers(route) && is_via_servers(kept) {
            let servers =
                kept.host_hops().chain(route.host_hops()).take(2 * MAX_NEXT_HOPS).collect();
            *kept = Route::via_servers(servers, kept.distance.max(route.distance));
        } else if prefix == same && route != kept {
            if [&*route, kept].iter().any(|route| route.next_hops().is_empty()) {
                conflict = Some(*prefix);
            }
            *kept = Route::via(
                [kept.next_hops(), route.next_hops()].concat(),
                kept.distance.max(route.distance),
            );
        }
        prefix == same
    });
    if routes.len() > MAX_ROUTES {
        return Err(RouteError::TooMany);
    }
    let too_many_next_hops = routes
        .iter()
        .find(|(_, route)| route.next_hops().len() + route.host_hops().count() > MAX_NEXT_HOPS);
    if let Some(prefix) = conflict.or(too_many_next_hops.map(|(prefix, _)| *prefix)) {
        return Err(RouteError::NextHops(prefix));
    }
    let distinct: HashSet<_> = routes.iter().map(|(_, route)| route).collect();
    if distinct.len() > MAX_DISTINCT_ROUTES { Err(RouteError::TooVaried) } else { Ok(()) }
}
