//! Waits until the routers have found their neighbours and their routes.

use std::{
    collections::HashMap,
    os::unix::process::CommandExt,
    thread,
    time::{Duration, Instant},
};

use anyhow::{Result, ensure};
use api::control::{Neighbor, Port, Route};
use ipnet::IpNet;
use serde::de::DeserializeOwned;
use topology::{
    Topology,
    plan::{Family, MAX_NEXT_HOPS, Node, Plan, Routing},
};

use super::{Lab, bird, routers::Daemon};

/// Each router in turn gets this long, so a large network gets more time in all.
const TIMEOUT: Duration = Duration::from_secs(60);

/// Returns once every router has converged. It calls `check` meanwhile, and gives up if that fails.
pub fn wait(
    lab: &Lab,
    topology: &Topology,
    plan: &Plan,
    routing: Routing,
    mut check: impl FnMut() -> Result<()>,
) -> Result<()> {
    let convergence = Convergence::new(lab, topology, plan);
    for (index, (node, _)) in plan.routers().enumerate() {
        let start = Instant::now();
        while !node.interfaces.is_empty()
            && let Some((daemon, what)) = convergence.lacking(index, routing)?
        {
            check()?;
            ensure!(
                start.elapsed() < TIMEOUT,
                "after {TIMEOUT:?}, router {} still lacks {what}\n{}",
                node.name,
                daemon.log_tail(lab, node)
            );
            thread::sleep(Duration::from_millis(100));
        }
    }
    Ok(())
}

/// What the routers must know once they have converged.
struct Convergence<'a> {
    lab: &'a Lab,
    topology: &'a Topology,
    plan: &'a Plan,
    hops: Vec<Vec<Option<u16>>>,
    /// These hop counts use only the links within an AS.
    interior_hops: Vec<Vec<Option<u16>>>,
    interior_neighbors: Vec<Vec<usize>>,
}

impl<'a> Convergence<'a> {
    fn new(lab: &'a Lab, topology: &'a Topology, plan: &'a Plan) -> Self {
        let interior = topology.interior();
        let interior_hops = interior.hops();
        let interior_neighbors = interior.neighbors();
        Self { lab, topology, plan, hops: topology.hops(), interior_hops, interior_neighbors }
    }

    /// Returns something that a router still lacks, and the daemon whose log may say why.
    fn lacking(&self, router: usize, routing: Routing) -> Result<Option<(Daemon, String)>> {
        let node = &self.plan.nodes[router];
        // Linux may take a second to report the carrier of a new veth.
        if let Some(port) = self.show::<Port>(node, "ports")?.iter().find(|port| !port.link_up) {
            return Ok(Some((Daemon::Peard, format!("the link of {}", port.name))));
        }
        if let Some(peer) = self.missing_neighbor(node)? {
            return Ok(Some((Daemon::Peard, format!("its neighbour {peer}"))));
        }
        if routing != Routing::Bird {
            return Ok(None);
        }
        if self.misses_a_session(node)? {
            return Ok(Some((Daemon::Bird, "a BGP session".into())));
        }
        let routes: Vec<Route> = self.show(node, "routes")?;
        let routes = routes.iter().map(|route| (route.prefix, route)).collect();
        let missing =
            Family::BOTH.into_iter().find_map(|it| self.missing_route(router, &routes, it));
        let daemon = |to: IpNet| match self.has_frr(node) {
            true => Daemon::Frr(if to.addr().is_ipv4() { "ospfd" } else { "ospf6d" }),
            false => Daemon::Bird,
        };
        Ok(missing.map(|to| (daemon(to), format!("the best route to {to}"))))
    }

    fn has_frr(&self, node: &Node) -> bool {
        self.lab.file(&node.name, "frr").exists()
    }

    fn missing_neighbor(&self, node: &Node) -> Result<Option<&str>> {
        let found: Vec<Neighbor> = self.show(node, "neighbors")?;
        let is_up = |name| found.iter().any(|its| its.name == name && its.state == "up");
        let peers = node.interfaces.iter().map(|to| &self.plan.nodes[to.peer]);
        Ok(peers
            .filter(|peer| peer.router().is_some())
            .map(|peer| &*peer.name)
            .find(|&n| !is_up(n)))
    }

    fn misses_a_session(&self, node: &Node) -> Result<bool> {
        let planned = node.router().map_or(0, |its| bird::sessions(self.plan, node, its).len());
        let established = |text: String| text.lines().filter(|it| is_established(it)).count();
        Ok(planned > 0 && established(self.ask(node, "birdc", &["show", "protocols"])?) < planned)
    }

    /// Returns a prefix to which the router lacks the best route. Only routers' addresses are
    /// checked, because each is announced together with its servers' subnets.
    fn missing_route(
        &self,
        from: usize,
        routes: &HashMap<IpNet, &Route>,
        family: Family,
    ) -> Option<IpNet> {
        let is_stub = self.topology.routers[from].stub;
        let mut gateways = self.topology.outside.iter().flat_map(|outside| &outside.gateways);
        let has_default = is_stub || gateways.any(|&gateway| self.hops[from][gateway].is_some());
        if has_default && !routes.contains_key(&family.default_route()) {
            return Some(family.default_route());
        }
        // The ospf6d of FRR 8 now and then misses one of several equal paths.
        let finds_all_paths = family == Family::V4 || !self.has_frr(&self.plan.nodes[from]);
        let is_best = |to: usize, route: &Route| {
            let hops = &self.interior_hops[to];
            hops[from].is_none_or(|count| {
                let neighbors = self.interior_neighbors[from].iter();
                let closer = neighbors.filter(|&&next| hops[next] == Some(count - 1)).count();
                route.distance.metric() == count + 1
                    && (route.via.len() == closer.min(MAX_NEXT_HOPS) || !finds_all_paths)
            })
        };
        let others = (0..self.hops.len()).filter(|&to| !is_stub && self.hops[from][to] > Some(0));
        others
            .map(|to| (to, IpNet::from(self.plan.nodes[to].ip(family))))
            .find(|(to, prefix)| !routes.get(prefix).is_some_and(|route| is_best(*to, route)))
            .map(|(_, prefix)| prefix)
    }

    /// Returns the rows of a `pearctl show` table. A router that does not answer gives none, and
    /// the caller's `check` reports why.
    fn show<T: DeserializeOwned>(&self, node: &Node, what: &str) -> Result<Vec<T>> {
        match self.ask(node, "pearctl", &["show", what, "--json"])?.as_str() {
            "" => Ok(Vec::new()),
            json => Ok(serde_json::from_str(json)?),
        }
    }

    fn ask(&self, node: &Node, program: &str, arguments: &[&str]) -> Result<String> {
        let output =
            self.lab.command(&node.name, program)?.args(arguments).process_group(0).output()?;
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}

/// Tells whether a line of `birdc show protocols` is an established BGP session.
fn is_established(line: &str) -> bool {
    line.trim_end().ends_with(" Established")
}
