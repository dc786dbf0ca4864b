//! Starts a lab, and removes all of it again if any step fails.

use std::{
    fs::{self, DirBuilder},
    io::{self, ErrorKind, Write},
    os::unix::fs::DirBuilderExt,
};

use anyhow::{Context, Result, anyhow, ensure};
use topology::{
    Topology, Underlay,
    plan::{Node, Plan, Routing},
};

use super::{
    Interrupt, Lab, STATE, bird, config, converge, frr, probe,
    routers::{Daemon, Routers},
    slaac, tools, wiring,
};

/// Takes the lab down when dropped, unless it is kept.
#[must_use]
pub struct Running<'a>(Option<&'a Lab>);

/// How a topology is run.
pub struct Setup {
    pub routing: Routing,
    pub frr: Frr,
    pub underlay: Option<Underlay>,
}

/// The routers that run FRR in place of BIRD.
pub enum Frr {
    /// All but stubs, gateways and borders.
    WhereItSuits,
    On(Vec<String>),
}

impl Setup {
    pub fn has_frr(&self, plan: &Plan, node: &Node) -> bool {
        match &self.frr {
            Frr::WhereItSuits => frr::suits(plan, node),
            Frr::On(names) => names.contains(&node.name),
        }
    }

    fn check(&self, plan: &Plan) -> Result<()> {
        let Frr::On(names) = &self.frr else { return Ok(()) };
        for name in names {
            let node = plan.node(name).filter(|node| node.router().is_some());
            let node = node.with_context(|| format!("there is no router {name:?} to run FRR"))?;
            ensure!(
                self.routing != Routing::Static,
                "FRR has nothing to do beside static routes\n  help: use --routing bird or manual"
            );
            ensure!(
                self.routing == Routing::Manual || frr::suits(plan, node),
                "{name} is a stub, a gateway or a border, for which the lab configures only BIRD\n  \
                 help: with --routing manual, you can configure its FRR with vtysh"
            );
        }
        Ok(())
    }
}

impl Lab {
    /// Starts the lab, and returns once traffic of both families passes. With manual routing it
    /// returns once the neighbours are up. A failure leaves nothing behind.
    pub fn up(
        &self,
        topology: &Topology,
        routing: Routing,
        interrupt: &Interrupt,
    ) -> Result<Running<'_>> {
        self.up_with(
            topology,
            &Setup { routing, frr: Frr::On(Vec::new()), underlay: None },
            interrupt,
        )
    }

    #[doc(hidden)]
    pub fn up_with(
        &self,
        topology: &Topology,
        setup: &Setup,
        interrupt: &Interrupt,
    ) -> Result<Running<'_>> {
        let (plan, routing) = (Plan::new(topology)?, setup.routing);
        setup.check(&plan)?;
        let with_frr = Vec::from_iter(plan.nodes.iter().filter(|node| setup.has_frr(&plan, node)));
        with_frr.first().map(|_| frr::program("zebra")).transpose()?;
        ensure!(
            routing != Routing::Static || topology.is_flat(),
            "the lab's static routes know no stub, no second AS and no outside\n  \
             help: use --routing bird"
        );
        let birdc = (routing == Routing::Bird).then_some(&"birdc");
        let pearctl = (routing != Routing::Static).then_some(&"pearctl");
        for name in ["ip", "ethtool", "peard", "bird"].iter().chain(pearctl).chain(birdc) {
            tools::program(name)?;
        }
        let running = self.claim()?;
        config::write(self, &plan, setup)?;
        wiring::build(self, &plan, setup.underlay.as_ref(), interrupt)?;
        let mut routers = Routers::new(self);
        routers.start(Daemon::Peard, plan.routers().map(|(node, _)| node), interrupt)?;
        routers.start(Daemon::Bird, bird::write(self, &plan, setup)?, interrupt)?;
        with_frr.iter().try_for_each(|node| frr::write(self, &plan, node, routing))?;
        for daemon in ["zebra"].into_iter().chain(frr::PROTOCOLS) {
            routers.start(Daemon::Frr(daemon), with_frr.iter().copied(), interrupt)?;
        }
        let mut check = || interrupt.check().and(routers.check());
        slaac::wait(self, &plan, &mut check)?;
        if routing != Routing::Static {
            converge::wait(self, topology, &plan, routing, &mut check)?;
        }
        if routing != Routing::Manual {
            probe::wait_for_traffic(self, topology, &plan, check)?;
        }
        fs::write(self.plan_file(), serde_json::to_vec(&plan)?)?;
        Ok(running)
    }

    /// Reserves the lab's name by making its folder. If several `up`s race, only one succeeds.
    fn claim(&self) -> Result<Running<'_>> {
        let taken = || {
            let name = &self.name;
            let down = self.spell("down");
            anyhow!(
                "lab {name:?} is already up, or was left by a crash\n  \
                 help: run `{down}`, or give this one another name with --lab"
            )
        };
        if !self.existing_nodes()?.is_empty() {
            return Err(taken());
        }
        let folder = self.folder();
        match fs::create_dir_all(STATE).and_then(|()| DirBuilder::new().mode(0o700).create(&folder))
        {
            Ok(()) => Ok(Running(Some(self))),
            Err(error) if error.kind() == ErrorKind::AlreadyExists => Err(taken()),
            Err(error) => Err(error).with_context(|| format!("cannot make {}", folder.display())),
        }
    }
}

impl Running<'_> {
    /// Leaves the lab up until [`Lab::down`].
    pub fn keep(mut self) {
        self.0 = None;
    }
}

impl Drop for Running<'_> {
    fn drop(&mut self) {
        if let Some(Err(error)) = self.0.map(Lab::down) {
            let _ = writeln!(io::stderr(), "cannot clean up: {error:#}");
        }
    }
}
