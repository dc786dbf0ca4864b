//! A running lab has a namespace for each node, a veth pair for each link, and a `peard` for each
//! router.
//!
//! All that a lab owns is found from its name: the namespaces `pear.LAB.NODE`, the processes in them,
//! and the folder `/run/pear-lab/LAB`. So [`Lab::down`] needs no record of how far anything got.

mod bird;
mod capture;
mod config;
mod converge;
mod down;
mod frr;
mod interrupt;
mod probe;
mod routers;
mod slaac;
mod tools;
mod underlay;
mod up;
mod web;
mod wiring;

use std::{
    ffi::OsStr,
    fs::{self, File},
    io::ErrorKind,
    panic,
    path::{Path, PathBuf},
    process::Command,
    thread,
};

use anyhow::{Context, Result, bail, ensure};
use nix::sched::{CloneFlags, setns};
use topology::{
    Underlay, is_plain,
    plan::{Node, Plan},
};

pub use self::{
    capture::Capture,
    interrupt::Interrupt,
    tools::program,
    up::{Frr, Running, Setup},
    web::WebServer,
};

const STATE: &str = "/run/pear-lab";
/// Where iproute2 keeps named namespaces.
const NAMESPACES: &str = "/var/run/netns";
const MAX_NAME_LEN: usize = 32;

/// A handle to the lab with a given name, whether it is up or not.
#[derive(Clone, Debug)]
pub struct Lab {
    name: String,
}

impl Lab {
    pub const DEFAULT_NAME: &str = "default";

    /// Fails for anyone but root.
    pub fn new(name: &str) -> Result<Self> {
        ensure!(
            is_plain(name, MAX_NAME_LEN),
            "{name:?} cannot name a lab\n  help: use 1 to {MAX_NAME_LEN} letters, digits, - or _, \
             and start with a letter or digit"
        );
        ensure!(
            nix::unistd::geteuid().is_root(),
            "only root may make and enter network namespaces\n  help: run it as: sudo {} …",
            std::env::current_exe()?.display()
        );
        Ok(Self { name: name.into() })
    }

    /// Returns the plan that the lab was started with.
    pub fn plan(&self) -> Result<Plan> {
        let path = self.plan_file();
        match fs::read(&path) {
            Ok(json) => serde_json::from_slice(&json).with_context(|| {
                format!("{} is damaged; run `{}`", path.display(), self.spell("down"))
            }),
            Err(error) if error.kind() == ErrorKind::NotFound => bail!(
                "lab {:?} is not up\n  help: start it with `{}`",
                self.name,
                self.spell("up paper")
            ),
            Err(error) => Err(error).with_context(|| format!("cannot read {}", path.display())),
        }
    }

    /// Returns a command that will run in a node, with `pearctl` on its path. There, `pearctl`,
    /// `birdc` and `vtysh` talk to that node's router.
    pub fn command(&self, node: &str, program: impl AsRef<OsStr>) -> Result<Command> {
        self.check_node(node)?;
        let mut command = Command::new(tools::program("ip")?);
        command.args(["netns", "exec", &self.namespace(node)]).arg(&program);
        // `birdc` takes its socket only as an argument. `BIRD_SOCKET` is for scripts that call it.
        let bird = self.file(node, "bird.sock");
        if program.as_ref() == "birdc" {
            command.arg("-s").arg(&bird);
        }
        command.env("BIRD_SOCKET", bird);
        let frr = self.file(node, "frr");
        if program.as_ref() == "vtysh" {
            command.arg("--vty_socket").arg(&frr);
        }
        command.env("FRR_SOCKETS", frr);
        // On a host this socket does not exist, which keeps `pearctl` there from reaching some
        // other router.
        command.env("PEAR_SOCKET", self.file(node, "sock")).env("PATH", tools::search_path()?);
        Ok(command)
    }

    /// Runs `work` on a thread in a node. The sockets that it opens stay in the node.
    pub fn within<T: Send>(
        &self,
        node: &str,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        self.check_node(node)?;
        let enter = || {
            let namespace = File::open(self.namespace_file(node))?;
            setns(namespace, CloneFlags::CLONE_NEWNET)
                .with_context(|| format!("cannot enter node {node}"))?;
            work()
        };
        thread::scope(|scope| scope.spawn(enter).join()).unwrap_or_else(|p| panic::resume_unwind(p))
    }

    /// Cuts or restores the link between two nodes, at both ends.
    pub fn set_link(&self, a: &str, b: &str, up: bool) -> Result<()> {
        let plan = self.plan()?;
        // A site stays as it is, and so learns of the cut only by silence, as it would across the Internet.
        if let Some(Underlay { router, sites }) =
            self.underlay().filter(|it| [a, b].contains(&&*it.router))
        {
            let site = if a == router { b } else { a };
            ensure!(
                sites.iter().any(|&at| plan.nodes[at].name == site),
                "{router} has no link to {site:?}"
            );
            let state = if up { "up" } else { "down" };
            return self.within(&router, || tools::ip(&format!("link set to-{site} {state}\n")));
        }
        for (near, far) in [(a, b), (b, a)] {
            let node = plan.node(near).ok_or_else(|| self.no_such_node(near))?;
            let interface = node.interface_to(far).with_context(|| {
                let peers = node.interfaces.iter().map(|to| plan.nodes[to.peer].name.as_str());
                let peers = peers.collect::<Vec<_>>().join(", ");
                format!("{near} has no link to {far:?}\n  help: it has links to: {peers}")
            })?;
            self.within(near, || tools::ip(&wiring::switch(node, interface, up)))?;
        }
        Ok(())
    }

    /// Tells whether a router's `peard` accepts connections.
    pub fn is_running(&self, router: &Node) -> bool {
        routers::Daemon::Peard.answers(self, router)
    }

    /// Returns the path of one of a node's files, such as its configuration (`toml`), its `log` or
    /// its socket (`sock`).
    pub fn file(&self, node: &str, extension: &str) -> PathBuf {
        self.folder().join(format!("{node}.{extension}"))
    }

    /// Returns the command line with which a user would run a subcommand on this lab.
    pub fn spell(&self, subcommand: &str) -> String {
        match self.name.as_str() {
            Self::DEFAULT_NAME => format!("pear-lab {subcommand}"),
            name => format!("pear-lab --lab {name} {subcommand}"),
        }
    }

    fn folder(&self) -> PathBuf {
        Path::new(STATE).join(&self.name)
    }

    fn plan_file(&self) -> PathBuf {
        self.folder().join("plan.json")
    }

    fn namespace(&self, node: &str) -> String {
        format!("pear.{}.{node}", self.name)
    }

    fn namespace_file(&self, node: &str) -> PathBuf {
        Path::new(NAMESPACES).join(self.namespace(node))
    }

    /// Returns the nodes whose namespaces exist.
    fn existing_nodes(&self) -> Result<Vec<String>> {
        let entries = match fs::read_dir(NAMESPACES) {
            Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
            entries => entries.with_context(|| format!("cannot list {NAMESPACES}"))?,
        };
        let prefix = self.namespace("");
        let node =
            |entry: fs::DirEntry| Some(entry.file_name().to_str()?.strip_prefix(&prefix)?.into());
        Ok(entries.flatten().filter_map(node).filter(|node: &String| is_node_name(node)).collect())
    }

    fn check_node(&self, node: &str) -> Result<()> {
        if is_node_name(node) && self.namespace_file(node).exists() {
            return Ok(());
        }
        self.plan()?;
        Err(self.no_such_node(node))
    }

    fn no_such_node(&self, node: &str) -> anyhow::Error {
        anyhow::anyhow!(
            "the lab has no node {node:?}\n  help: `{}` lists them",
            self.spell("status")
        )
    }
}

fn is_node_name(name: &str) -> bool {
    is_plain(name, topology::MAX_NAME_LEN)
}
