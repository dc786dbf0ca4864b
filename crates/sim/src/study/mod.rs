//! The measurements of one topology. `docs/evaluation.md` gives the method.

pub(crate) mod anonymity;
pub(crate) mod forgery;
pub(crate) mod loops;
pub(crate) mod replay;
pub(crate) mod silence;
pub(crate) mod state;
pub(crate) mod upkeep;

use anyhow::{Result, ensure};
use forward::settings::Limits;
use rand::{Rng, SeedableRng, rngs::StdRng, seq::index};
use serde::Serialize;
use topology::{Router, Topology};

use crate::{
    Family, Faults, Protocol,
    graph::Graph,
    network::{Design, Host, Intervals, Network},
    routing::Steady,
};

/// One router has at most this many clients. The rest of its subnet is left for forgers.
pub const MAX_CLIENTS: usize = 4000;
/// The time of a whole study grows faster than the square of the network. One with more routers or links than this gets
/// only a sample of its failures, and its clients write to only a sample of its servers.
const LARGEST_WHOLE: [usize; 2] = [250, 500];
const SAMPLED_FAILURES: usize = 100;
const SAMPLED_SERVERS: usize = 50;

#[derive(Clone, Debug, Serialize)]
pub struct Options {
    pub seed: u64,
    pub family: Family,
    pub routing: Vec<Protocol>,
    /// Each client of the topology stands for this many hosts.
    pub hosts: usize,
    /// This many flows are followed through each failure.
    pub flows: usize,
}

#[derive(Serialize)]
pub struct Results {
    pub(crate) options: Options,
    pub(crate) topology: Size,
    /// It is `None` if the study is whole.
    pub(crate) sample: Option<Sample>,
    #[serde(flatten)]
    pub(crate) loops: loops::Loops,
    pub(crate) state: Vec<state::Load>,
    pub(crate) proofs: upkeep::Upkeep,
    pub(crate) anonymity: Vec<anonymity::AnonymitySet>,
    pub(crate) forgery: Vec<forgery::Outcome>,
    /// These are the guarantees that the routers broke, if any.
    pub faults: Faults,
}

#[derive(Serialize)]
pub(crate) struct Size {
    pub routers: usize,
    pub links: usize,
    pub clients: usize,
    pub servers: usize,
}

/// How many failures were tried, and how many servers the count of state had.
#[derive(Clone, Copy, Serialize)]
pub(crate) struct Sample {
    pub failures: usize,
    pub servers: usize,
}

/// The network and the settings that all measurements share.
struct Study<'a> {
    topology: &'a Topology,
    steady: &'a Steady,
    options: &'a Options,
    network: Network<'a>,
    rng: StdRng,
    /// This is the number of clients at each router.
    clients: Vec<usize>,
    /// These are the routers that have a server.
    servers: Vec<usize>,
    /// This is called with the name of a stage, the steps done, and the steps in all.
    progress: &'a mut dyn FnMut(&str, u64, u64),
}

pub fn run(
    topology: &Topology,
    options: &Options,
    progress: &mut dyn FnMut(&str, u64, u64),
) -> Result<Results> {
    let steady = Steady::new(Graph::new(topology)?);
    let clients: Vec<_> =
        listed(topology, |router| &router.clients).map(|count| count * options.hosts).collect();
    for (router, count) in topology.routers.iter().zip(&clients) {
        ensure!(
            *count <= MAX_CLIENTS,
            "{} would have {count} clients, and the limit is {MAX_CLIENTS}\n  help: lower --hosts",
            router.name
        );
    }
    let servers = listed(topology, |router| &router.servers).enumerate();
    let servers: Vec<_> = servers.filter(|&(_, count)| count > 0).map(|(at, _)| at).collect();
    let size = Size {
        routers: topology.routers.len(),
        links: topology.links.len(),
        clients: clients.iter().sum(),
        servers: servers.len(),
    };

    let mut rng = StdRng::seed_from_u64(options.seed);
    let sample =
        (size.routers > LARGEST_WHOLE[0] || size.links > LARGEST_WHOLE[1]).then_some(Sample {
            failures: SAMPLED_FAILURES,
            servers: SAMPLED_SERVERS.min(size.servers),
        });
    let mut design = Design::new(vec![options.family], Intervals::DEFAULT);
    // An egress has at most one entry for each client and forgery. With this much to spare, no quota binds.
    let drt = (4 * size.clients + (1 << 15)).min(Limits::DEFAULT_DRT as usize);
    design.limits = Limits::new(Intervals::DEFAULT.of(0), drt as u32);
    let network = Network::new(&steady, design, StdRng::from_rng(&mut rng));
    let mut study =
        Study { topology, steady: &steady, options, network, rng, clients, servers, progress };
    // These draw from one random generator, so their order is part of what a seed means.
    let loops = study.loops(sample.map(|it| it.failures));
    let forgery = study.forgery();
    let anonymity = study.anonymity();
    study.servers = study.sample(study.servers.clone(), sample.map(|it| it.servers));
    let state = study.state();
    let proofs = study.upkeep();
    study.network.audit();
    Ok(Results {
        options: options.clone(),
        topology: size,
        sample,
        anonymity,
        loops,
        state,
        proofs,
        forgery,
        faults: study.network.judge.faults,
    })
}

/// Returns how many hosts of a kind each router has. If no router has any, each gets one.
fn listed(topology: &Topology, hosts: fn(&Router) -> &Vec<String>) -> impl Iterator<Item = usize> {
    let has_none = topology.routers.iter().all(|router| hosts(router).is_empty());
    topology.routers.iter().map(move |router| hosts(router).len().max(has_none.into()))
}

impl Study<'_> {
    /// Draws `count` of `all`, and keeps their order. Without a count it draws no random number.
    fn sample<T: Copy>(&mut self, all: Vec<T>, count: Option<usize>) -> Vec<T> {
        let Some(count) = count.filter(|&count| count < all.len()) else { return all };
        let mut drawn = index::sample(&mut self.rng, all.len(), count).into_vec();
        drawn.sort_unstable();
        drawn.into_iter().map(|at| all[at]).collect()
    }

    fn client(&self, router: usize, number: usize) -> Host {
        Intervals::DEFAULT.client(router, number, self.options.family)
    }

    fn any_client(&mut self, router: usize) -> Host {
        let number = self.rng.random_range(0..self.clients[router]);
        self.client(router, number)
    }

    fn server(&self, router: usize) -> Host {
        Host::server(router, 0, self.options.family)
    }

    /// Returns the routers that have clients.
    fn origins(&self) -> Vec<usize> {
        (0..self.clients.len()).filter(|&router| self.clients[router] > 0).collect()
    }

    /// Tells whether a client's datagrams reach a server when nothing has failed. A stub's default
    /// route covers unreachable servers too, so its uplink is asked instead.
    fn reaches(&self, client: usize, server: usize) -> bool {
        let graph = &self.steady.graph;
        let first = if graph.routers[client].stub { graph.edges(client)[0].peer } else { client };
        self.steady.routes[server][first].is_some()
    }

    fn name(&self, router: usize) -> String {
        self.topology.routers[router].name.clone()
    }
}
