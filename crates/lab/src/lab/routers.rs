//! Starts the routers' daemons, and reports why one stopped.

use std::{
    fs::{self, File, TryLockError},
    os::unix::{net::UnixStream, process::CommandExt},
    path::{Path, PathBuf},
    process::{Child, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::{
        signal::Signal,
        socket::{getsockopt, sockopt::PeerCredentials},
    },
    unistd::Pid,
};
use topology::plan::Node;

use super::{Interrupt, Lab, down, frr, tools};

const START_TIME: Duration = Duration::from_secs(60);
const CLOSING_TIME: Duration = Duration::from_secs(20);
const LOG_LINES: usize = 20;

#[derive(Clone, Copy)]
pub enum Daemon {
    Peard,
    Bird,
    /// One of FRR's, by its name.
    Frr(&'static str),
}

/// The daemons of a lab that is starting. They keep running when this is dropped.
pub struct Routers<'a> {
    lab: &'a Lab,
    started: Vec<(&'a Node, Daemon, Child)>,
}

impl Lab {
    /// Ends a router's `peard` with a signal if it runs, and starts it with its current
    /// configuration file. If that file has an error, the router is left as it is.
    pub fn restart(&self, router: &str, signal: Signal, interrupt: &Interrupt) -> Result<()> {
        let plan = self.plan()?;
        let node = plan.node(router).ok_or_else(|| self.no_such_node(router))?;
        ensure!(node.router().is_some(), "{router} is not a router, and has no peard to restart");
        tools::run("peard", &["--check", &self.file(router, "toml").to_string_lossy()], "")?;
        if let Ok(control) = UnixStream::connect(Daemon::Peard.file(self, node, "sock")) {
            let peard = Pid::from_raw(getsockopt(&control, PeerCredentials)?.pid());
            drop(control);
            down::end_process(self, router, peard, signal)?;
        }
        wait_for_release(&self.file(router, "sock.state"));
        // The old log is kept, because it may explain a crash. The user may have removed it.
        let _ = fs::rename(self.file(router, "log"), self.file(router, "log.old"));
        Routers::new(self).start(Daemon::Peard, [node], interrupt)
    }
}

/// A peard that has just ended may still hold the lock on its state. If this wait runs out, the new
/// peard reports the conflict.
fn wait_for_release(state: &Path) {
    let is_locked =
        || File::open(state).is_ok_and(|it| matches!(it.try_lock(), Err(TryLockError::WouldBlock)));
    let start = Instant::now();
    while start.elapsed() < CLOSING_TIME && is_locked() {
        thread::sleep(Duration::from_millis(5));
    }
}

impl<'a> Routers<'a> {
    pub fn new(lab: &'a Lab) -> Self {
        Self { lab, started: Vec::new() }
    }

    /// Returns when the daemon of every router has opened its control socket, which peard does last.
    pub fn start(
        &mut self,
        daemon: Daemon,
        routers: impl IntoIterator<Item = &'a Node>,
        interrupt: &Interrupt,
    ) -> Result<()> {
        // This many at a time keep the CPUs busy, and still let each start well within its time
        // limit.
        let at_once = 8 * thread::available_parallelism()?.get();
        // peard needs a port, and a router without one would have nothing to do.
        let mut waiting = routers.into_iter().filter(|node| !node.interfaces.is_empty());
        let mut starting = Vec::new();
        loop {
            starting.retain(|&(node, _)| !daemon.answers(self.lab, node));
            for node in waiting.by_ref().take(at_once - starting.len()) {
                self.started.push((node, daemon, daemon.spawn(self.lab, node)?));
                starting.push((node, Instant::now()));
            }
            let Some((oldest, since)) = starting.first() else { return Ok(()) };
            ensure!(
                since.elapsed() < START_TIME,
                "{} is not ready after {START_TIME:?}\n{}",
                daemon.title(oldest),
                daemon.log_tail(self.lab, oldest)
            );
            interrupt.check()?;
            self.check()?;
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Fails, with its log, if a daemon has stopped.
    pub fn check(&mut self) -> Result<()> {
        for (node, daemon, child) in &mut self.started {
            if let Some(status) = child.try_wait()? {
                let title = daemon.title(node);
                let log = daemon.log_tail(self.lab, node);
                bail!("{title} stopped ({status})\n{log}");
            }
        }
        Ok(())
    }
}

impl Daemon {
    pub fn answers(self, lab: &Lab, router: &Node) -> bool {
        UnixStream::connect(self.file(lab, router, "sock")).is_ok()
    }

    pub fn log_tail(self, lab: &Lab, router: &Node) -> String {
        let log = fs::read(self.file(lab, router, "log")).unwrap_or_default();
        let log = String::from_utf8_lossy(&log);
        let lines: Vec<&str> = log.lines().collect();
        match &lines[lines.len().saturating_sub(LOG_LINES)..] {
            [] => format!("the log of {} is empty", self.title(router)),
            tail => format!("the log of {} ends:\n    {}", self.title(router), tail.join("\n    ")),
        }
    }

    fn spawn(self, lab: &Lab, router: &Node) -> Result<Child> {
        let file = |extension| self.file(lab, router, extension);
        let command = |program| lab.command(&router.name, tools::program(program)?);
        let mut command = match self {
            Self::Peard => command("peard")?,
            Self::Bird => command("bird")?,
            Self::Frr(daemon) => frr::command(lab, router, daemon)?,
        };
        match self {
            Self::Peard => {
                // By default all DPDK programs share one runtime folder, so each router gets its
                // own.
                fs::create_dir_all(file("run"))?;
                command.arg(file("toml")).env("RUNTIME_DIRECTORY", file("run"));
            }
            Self::Bird => {
                _ = command.args(["-f", "-c"]).arg(file("conf")).arg("-s").arg(file("sock"))
            }
            Self::Frr(_) => {}
        }
        let log = File::create(file("log"))?;
        command
            .current_dir(lab.folder())
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(log.try_clone()?)
            .stderr(log)
            .spawn()
            .with_context(|| format!("cannot start {}", self.title(router)))
    }

    fn title(self, router: &Node) -> String {
        match self {
            Self::Peard => format!("router {}", router.name),
            Self::Bird => format!("BIRD in {}", router.name),
            Self::Frr(daemon) => format!("FRR's {daemon} in {}", router.name),
        }
    }

    fn file(self, lab: &Lab, router: &Node, extension: &str) -> PathBuf {
        match self {
            Self::Peard => lab.file(&router.name, extension),
            Self::Bird => lab.file(&router.name, &format!("bird.{extension}")),
            Self::Frr(daemon) => {
                let extension = if extension == "sock" { "vty" } else { extension };
                lab.file(&router.name, "frr").join(format!("{daemon}.{extension}"))
            }
        }
    }
}
