//! Starting the routers, and telling why one stopped.

use std::{
    fs::{self, File},
    os::unix::process::CommandExt,
    process::{Child, Stdio},
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};

use super::{Interrupt, Lab, tools};
use crate::plan::{Node, Plan};

const START_TIME: Duration = Duration::from_secs(60);
const LOG_LINES: usize = 20;

/// The `peard` processes of a lab that is starting. They outlive this.
pub struct Routers<'a> {
    lab: &'a Lab,
    started: Vec<(&'a Node, Child)>,
}

impl<'a> Routers<'a> {
    /// Returns when every router has opened its control socket, which it does last.
    pub fn start(lab: &'a Lab, plan: &'a Plan, interrupt: &Interrupt) -> Result<Self> {
        // Enough to keep the CPUs busy, and few enough that each is up well within its time.
        let at_once = 8 * thread::available_parallelism()?.get();
        let mut routers = Self { lab, started: Vec::new() };
        // peard needs a port, and a router without one would have nothing to do.
        let mut waiting =
            plan.routers().map(|(node, _)| node).filter(|node| !node.interfaces.is_empty());
        let mut starting = Vec::new();
        loop {
            starting.retain(|&(node, _)| !lab.is_running(node));
            for node in waiting.by_ref().take(at_once - starting.len()) {
                routers.started.push((node, spawn(lab, node)?));
                starting.push((node, Instant::now()));
            }
            let Some((oldest, since)) = starting.first() else { return Ok(routers) };
            ensure!(
                since.elapsed() < START_TIME,
                "router {} is not ready after {START_TIME:?}\n{}",
                oldest.name,
                log_tail(lab, oldest)
            );
            interrupt.check()?;
            routers.check()?;
            thread::sleep(Duration::from_millis(10));
        }
    }

    /// Fails, with its log, if a router has stopped.
    pub fn check(&mut self) -> Result<()> {
        for (node, child) in &mut self.started {
            if let Some(status) = child.try_wait()? {
                bail!("router {} stopped ({status})\n{}", node.name, log_tail(self.lab, node));
            }
        }
        Ok(())
    }
}

fn spawn(lab: &Lab, router: &Node) -> Result<Child> {
    let log = File::create(lab.file(&router.name, "log"))?;
    // DPDK makes a folder for itself, by default one that all its programs share.
    let runtime = lab.file(&router.name, "run");
    fs::create_dir(&runtime)?;
    lab.command(&router.name, tools::program("peard")?)?
        .arg(lab.file(&router.name, "toml"))
        .env("RUNTIME_DIRECTORY", runtime)
        .current_dir(lab.folder())
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(log.try_clone()?)
        .stderr(log)
        .spawn()
        .with_context(|| format!("cannot start router {}", router.name))
}

pub fn log_tail(lab: &Lab, router: &Node) -> String {
    let log = fs::read(lab.file(&router.name, "log")).unwrap_or_default();
    let log = String::from_utf8_lossy(&log);
    let lines: Vec<&str> = log.lines().collect();
    match &lines[lines.len().saturating_sub(LOG_LINES)..] {
        [] => format!("the log of {} is empty", router.name),
        tail => format!("the log of {} ends:\n    {}", router.name, tail.join("\n    ")),
    }
}
