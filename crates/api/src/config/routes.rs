//! `[[route]]` and the route file.

use std::{
    collections::{HashMap, HashSet},
    path::Path,
};

use forward::{
    Reserved, Route, RouteError,
    settings::{MAX_DISTINCT_ROUTES, MAX_NEXT_HOPS, MAX_ROUTES},
};
use ipnet::Ipv4Net;
use wire::Distance;

use super::{Neighbor, Source, file, find_neighbor};
use crate::{Problem, text};

const LARGEST_FILE: u64 = 256 << 20;

/// A default route covers everything, so unless told otherwise it is farther than everything.
pub fn distance_or_default(prefix: Ipv4Net, given: Option<Distance>) -> Result<Distance, String> {
    let default = (prefix.prefix_len() == 0).then_some(Distance::GREATEST);
    given.or(default).ok_or_else(|| {
        format!("the route to {prefix} has no distance; only 0.0.0.0/0 may leave it out")
    })
}

pub(super) fn read(
    source: &Source,
    file: &file::File,
    neighbors: &[Neighbor],
    reserved: &Reserved,
) -> Result<Vec<(Ipv4Net, Route)>, Problem> {
    let mut routes = Vec::new();
    for route in &file.route {
        let prefix = route.prefix.get_ref().0;
        reserved.check(prefix).map_err(|error| source.at(&route.prefix, error))?;
        let distance = distance_or_default(prefix, route.distance)
            .map_err(|error| source.at(&route.prefix, error))?;
        let names = match route.via.get_ref() {
            file::Via::One(name) => std::slice::from_ref(name),
            file::Via::Several(names) => names,
        };
        let made = via(prefix, names.iter().map(String::as_str), distance, neighbors);
        routes.push((prefix, made.map_err(|error| source.at(&route.via, error))?));
    }
    let path = file.route_file.as_ref().map(|path| source.relative(path));
    if let Some(path) = &path {
        read_file(path, neighbors, reserved, &mut routes)?;
    }
    merge(&mut routes)
        .map_err(|error| Problem::new(path.as_deref().unwrap_or(source.path), None, error))?;
    Ok(routes)
}

fn via<'a>(
    prefix: Ipv4Net,
    names: impl Iterator<Item = &'a str>,
    distance: Distance,
    neighbors: &[Neighbor],
) -> Result<Route, String> {
    let next_hops: Vec<_> = names
        .take(MAX_NEXT_HOPS + 1)
        .map(|name| find_neighbor(neighbors, name))
        .collect::<Result<_, _>>()?;
    match next_hops.len() {
        1..=MAX_NEXT_HOPS => Ok(Route::via(next_hops, distance)),
        _ => Err(RouteError::NextHops(prefix).to_string()),
    }
}

fn read_file(
    path: &Path,
    neighbors: &[Neighbor],
    reserved: &Reserved,
    routes: &mut Vec<(Ipv4Net, Route)>,
) -> Result<(), Problem> {
    let text = text::read(path, LARGEST_FILE)?;
    let mut known = HashMap::<_, Route>::new();
    for (number, line) in (1..).zip(text.lines()) {
        let at = |message: String| Problem::new(path, Some(number), message);
        let mut words = line.split('#').next().unwrap_or_default().split_whitespace();
        let (prefix, next_hops, distance) = match [(); 4].map(|()| words.next()) {
            [None, ..] => continue,
            [Some(prefix), Some(next_hops), distance, None] => (prefix, next_hops, distance),
            _ => {
                let help = "for example: 203.0.113.0/24 i,j 4";
                return Err(at(format!(
                    "expected a prefix, next hops and a distance, not {:?}",
                    line.trim()
                ))
                .help(help));
            }
        };
        let prefix = file::Prefix::parse(prefix).map_err(at)?;
        reserved.check(prefix).map_err(|error| at(error.to_string()))?;
        let distance = distance
            .map(str::parse::<Distance>)
            .transpose()
            .map_err(|error| at(error.to_string()))?;
        let key = (next_hops, distance_or_default(prefix, distance).map_err(at)?);
        let route = match known.get(&key) {
            Some(route) => route.clone(),
            None => {
                let route = via(prefix, next_hops.split(','), key.1, neighbors).map_err(at)?;
                known.entry(key).or_insert(route).clone()
            }
        };
        routes.push((prefix, route));
    }
    Ok(())
}

/// Makes one route of those to the same prefix.
fn merge(routes: &mut Vec<(Ipv4Net, Route)>) -> Result<(), RouteError> {
    routes.sort_unstable_by_key(|(prefix, _)| *prefix);
    routes.dedup_by(|(prefix, route), (same, kept)| {
        if prefix == same {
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
    if let Some((prefix, _)) =
        routes.iter().find(|(_, route)| route.next_hops().len() > MAX_NEXT_HOPS)
    {
        return Err(RouteError::NextHops(*prefix));
    }
    let distinct: HashSet<_> = routes.iter().map(|(_, route)| route).collect();
    if distinct.len() > MAX_DISTINCT_ROUTES { Err(RouteError::TooVaried) } else { Ok(()) }
}
