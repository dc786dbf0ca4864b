//! The rules and limits that hold for a topology in any format.

use std::{collections::HashMap, path::Path};

use api::Problem;

use super::{
    Link, MAX_HOSTS, MAX_LINKS, MAX_NAME_LEN, MAX_OUTSIDE, MAX_ROUTERS, MAX_SITES, MAX_WORKERS,
    Outside, Position, Router, Topology, hops_from, is_plain, quoted,
};

/// Notes beyond this many are only counted.
const MAX_NOTES: usize = 20;

pub struct Builder<'a> {
    path: &'a Path,
    topology: Topology,
    /// This maps each name to the line that defined it.
    names: HashMap<String, usize>,
    routers: HashMap<String, usize>,
    links: HashMap<[usize; 2], usize>,
    notes: usize,
}

impl<'a> Builder<'a> {
    pub fn new(path: &'a Path) -> Self {
        Self {
            path,
            topology: Topology::default(),
            names: HashMap::new(),
            routers: HashMap::new(),
            links: HashMap::new(),
            notes: 0,
        }
    }

    pub fn problem(&self, line: usize, message: impl Into<String>) -> Problem {
        Problem::new(self.path, Some(line), message.into())
    }

    pub fn note(&mut self, line: usize, text: &str) {
        self.notes += 1;
        if self.notes <= MAX_NOTES {
            self.topology.notes.push(format!("line {line}: {text}"));
        }
    }

    /// Reserves a name for a router or a host. Fails if it is invalid or already taken.
    pub fn claim(&mut self, line: usize, name: String) -> Result<String, Problem> {
        if !is_plain(&name, MAX_NAME_LEN) {
            return Err(self.problem(line, format!("{} cannot name a node", quoted(&name))).help(
                format!("use 1 to {MAX_NAME_LEN} letters, digits, - or _, and start with a letter or digit"),
            ));
        }
        if let Some(first) = self.names.insert(name.clone(), line) {
            return Err(self.problem(line, format!("{name} is already a node, on line {first}")));
        }
        // The router that is being read has claimed its name but is not in `routers` yet, hence the
        // 1.
        if self.names.len() - self.routers.len() > MAX_HOSTS + 1 {
            return Err(self.problem(line, format!("more than {MAX_HOSTS} hosts")));
        }
        Ok(name)
    }

    /// Adds a router whose own name and hosts' names have been claimed.
    pub fn add_router(&mut self, line: usize, mut router: Router) -> Result<(), Problem> {
        if self.routers.len() == MAX_ROUTERS {
            return Err(self.problem(line, format!("more than {MAX_ROUTERS} routers")));
        }
        if !(1..=MAX_WORKERS).contains(&router.workers) {
            let Router { name, workers, .. } = router;
            return Err(self
                .problem(line, format!("router {name} has {workers} workers"))
                .help(format!("give 1 to {MAX_WORKERS}")));
        }
        // RFC 7607, RFC 6793 and RFC 7300 reserve these AS numbers.
        if let asn @ (0 | 23456 | 65535 | u32::MAX) = router.asn {
            return Err(self.problem(
                line,
                format!("router {} is in AS {asn}, which is reserved", router.name),
            ));
        }
        let on_earth = |at: &mut Position| at.longitude.abs() <= 360.0 && at.latitude.abs() <= 90.0;
        if router.position.take_if(|at| !on_earth(at)).is_some() {
            self.note(
                line,
                &format!("left out the position of {}: it is not in degrees", router.name),
            );
        }
        self.routers.insert(router.name.clone(), self.topology.routers.len());
        self.topology.routers.push(router);
        Ok(())
    }

    /// Links two routers that have been added.
    pub fn add_link(
        &mut self,
        line: usize,
        [a, b]: [&str; 2],
        km: Option<f64>,
    ) -> Result<(), Problem> {
        let index = |name: &str| {
            self.routers.get(name).copied().ok_or_else(|| {
                self.problem(
                    line,
                    format!("the link ends at {}, which is not a router", quoted(name)),
                )
            })
        };
        let ends = [index(a)?, index(b)?];
        if let Some(km) = km.filter(|km| !(0.0..f64::INFINITY).contains(km)) {
            return Err(self.problem(line, format!("the link {a}–{b} cannot be {km} km long")));
        }
        let pair = [ends[0].min(ends[1]), ends[0].max(ends[1])];
        if a == b {
            self.note(line, &format!("left out the link from {a} to itself"));
        } else if let Some(&first) = self.links.get(&pair) {
            let first = &mut self.topology.links[first];
            first.km = first.km.into_iter().chain(km).reduce(f64::min);
            self.note(line, &format!("merged the link {a}–{b} with an earlier one"));
        } else if self.links.len() == MAX_LINKS {
            return Err(self.problem(line, format!("more than {MAX_LINKS} links")));
        } else {
            self.links.insert(pair, self.topology.links.len());
            self.topology.links.push(Link { ends, km });
        }
        Ok(())
    }

    /// Adds the outside, whose names have been claimed.
    pub fn add_outside(
        &mut self,
        line: usize,
        nat: String,
        gateways: &[String],
        hosts: Vec<String>,
    ) -> Result<(), Problem> {
        if !(1..=MAX_OUTSIDE).contains(&gateways.len()) || hosts.len() > MAX_OUTSIDE {
            let counts = format!("{} gateways and {} hosts", gateways.len(), hosts.len());
            return Err(self
                .problem(line, format!("the outside has {counts}"))
                .help(format!("give 1 to {MAX_OUTSIDE} gateways, and at most as many hosts")));
        }
        let mut outside = Outside { nat, gateways: Vec::new(), hosts };
        for name in gateways {
            let fault = match self.routers.get(name) {
                None => "is not a router",
                Some(index) if outside.gateways.contains(index) => "is listed twice",
                Some(&index) if self.topology.routers[index].stub => "is a stub",
                Some(&index) => {
                    outside.gateways.push(index);
                    continue;
                }
            };
            return Err(self.problem(line, format!("the gateway {} {fault}", quoted(name))));
        }
        self.topology.outside = Some(outside);
        Ok(())
    }

    /// Returns the indices of the routers that an underlay joins.
    pub fn find_sites(&self, line: usize, names: &[String]) -> Result<Vec<usize>, Problem> {
        if !(2..=MAX_SITES).contains(&names.len()) {
            return Err(self.problem(line, format!("an underlay has 2 to {MAX_SITES} sites")));
        }
        let find = |(nth, name): (usize, &String)| match self.routers.get(name) {
            Some(&index) if !names[..nth].contains(name) => Ok(index),
            Some(_) => {
                Err(self.problem(line, format!("the site {} is listed twice", quoted(name))))
            }
            None => Err(self.problem(line, format!("the site {} is not a router", quoted(name)))),
        };
        names.iter().enumerate().map(find).collect()
    }

    fn check_stubs(&self) -> Result<(), Problem> {
        let routers = &self.topology.routers;
        for (router, neighbors) in routers.iter().zip(self.topology.neighbors()) {
            let is_uplink = |next: &Router| next.asn == router.asn && !next.stub;
            if router.stub && !matches!(neighbors[..], [next] if is_uplink(&routers[next])) {
                return Err(self
                    .problem(self.names[&router.name], format!("{} cannot be a stub", router.name))
                    .help("a stub has exactly one link, to a router of its AS that is no stub"));
            }
        }
        Ok(())
    }

    /// Each AS must be connected by its own links, because BGP would not join its parts through
    /// another AS.
    fn check_each_as_is_connected(&self) -> Result<(), Problem> {
        let routers = &self.topology.routers;
        let neighbors = self.topology.interior().neighbors();
        let mut firsts = HashMap::new();
        for (index, Router { name, asn, .. }) in routers.iter().enumerate() {
            let (first, hops) =
                firsts.entry(asn).or_insert_with(|| (name, hops_from(index, &neighbors)));
            if hops[index].is_none() {
                let message = format!("no path within AS {asn} joins {first} and {name}");
                return Err(self.problem(self.names[name], message));
            }
        }
        Ok(())
    }

    pub fn finish(self) -> Result<Topology, Problem> {
        self.check_stubs()?;
        if self.topology.has_borders() {
            self.check_each_as_is_connected()?;
        }
        let mut topology = self.topology;
        let Some(first) = topology.routers.first() else {
            return Err(Problem::new(self.path, None, "the topology has no router")
                .help("TOML needs a [[router]], and GML a node in its graph"));
        };
        if self.notes > MAX_NOTES {
            topology.notes.push(format!("and {} more", self.notes - MAX_NOTES));
        }
        let hops = hops_from(0, &topology.neighbors());
        if let Some(apart) = hops.iter().position(Option::is_none) {
            let (a, b) = (&first.name, &topology.routers[apart].name);
            topology.notes.push(format!("the network is not connected: no path joins {a} and {b}"));
        }
        Ok(topology)
    }
}
