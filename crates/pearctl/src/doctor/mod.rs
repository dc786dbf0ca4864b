//! Checks the machine against what a router needs of it. It changes nothing.

mod cores;
mod drivers;
mod hugepages;
mod interfaces;
mod iommu;
mod multicast;
mod room;
mod system;
mod target;

use std::{
    io::{self, Write},
    path::PathBuf,
};

use anyhow::{Result, ensure};
use clap::Args;
use serde::Serialize;

use self::{system::System, target::Target};
use crate::Options;

/// Check hugepages, drivers, IOMMU, cores, MTUs, offloads, routes and room in the tables, and print each cure
///
/// It changes nothing. The exit status is 1 if a check fails; a warning costs only speed or safety.
#[derive(Args)]
pub struct Doctor {
    /// The configuration to check for [default: that of the running router, or else none]
    #[arg(value_name = "CONFIG.toml")]
    config: Option<PathBuf>,
    /// Where `sys`, `proc` and `usr` are
    #[arg(long, hide = true, default_value = "/")]
    root: PathBuf,
}

#[derive(Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum Status {
    Ok,
    Warn,
    Fail,
}

#[derive(Serialize)]
struct Finding {
    status: Status,
    finding: String,
    cure: Option<String>,
}

fn ok(finding: impl Into<String>) -> Finding {
    Finding { status: Status::Ok, finding: finding.into(), cure: None }
}

fn warn(finding: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { status: Status::Warn, finding: finding.into(), cure: Some(cure.into()) }
}

fn fail(finding: impl Into<String>, cure: impl Into<String>) -> Finding {
    Finding { status: Status::Fail, ..warn(finding, cure) }
}

#[derive(Serialize)]
struct Row {
    check: String,
    port: Option<String>,
    #[serde(flatten)]
    finding: Finding,
}

impl Doctor {
    pub fn run(self, options: &Options) -> Result<()> {
        let system = System::at(self.root);
        let (target, found) = Target::find(self.config.as_deref(), &options.socket, &system)?;
        let rows = run_checks(&target, found, &system);
        let failed = rows.iter().filter(|row| row.finding.status == Status::Fail).count();
        options.print(rows, layout)?;
        ensure!(failed == 0, "{failed} of the checks failed");
        Ok(())
    }
}

fn run_checks(target: &Target, found: Finding, system: &System) -> Vec<Row> {
    let mut rows = Vec::new();
    let mut add = |check: &str, port: Option<&String>, finding| {
        rows.push(Row { check: check.into(), port: port.cloned(), finding });
    };
    add("router", None, found);
    target.refusals.iter().flat_map(|it| room::check(it)).for_each(|it| add("room", None, it));
    target.warnings.iter().for_each(|it| add(&it.check, None, warn(&it.finding, &it.cure)));
    hugepages::check(target, system).into_iter().for_each(|it| add("hugepages", None, it));
    cores::check(target, system).into_iter().for_each(|it| add("cores", None, it));
    let plugins = drivers::Plugins::find(system);
    add("driver", None, plugins.check());
    if target.ports.iter().all(|port| port.pci().is_none()) {
        add("iommu", None, iommu::of_machine(target, system));
    }
    for port in &target.ports {
        let name = Some(&port.name);
        add("driver", name, drivers::check(port, &plugins, system));
        iommu::of_port(port, system).into_iter().for_each(|it| add("iommu", name, it));
        multicast::check(port, &target.namespace, system)
            .into_iter()
            .for_each(|it| add("multicast", name, it));
        for (check, finding) in interfaces::check(port, &target.namespace) {
            add(check, name, finding);
        }
    }
    rows
}

fn layout(rows: Vec<Row>, out: &mut dyn Write) -> io::Result<()> {
    let printable = |text: &str| api::text::printable(text, usize::MAX);
    for Row { check, port, finding: Finding { status, finding, cure } } in rows {
        let status = match status {
            Status::Ok => "ok",
            Status::Warn => "warn",
            Status::Fail => "FAIL",
        };
        let port = port.map(|port| format!("port {port}: ")).unwrap_or_default();
        writeln!(out, "{status}\t{}\t{port}{}", printable(&check), printable(&finding))?;
        cure.iter().try_for_each(|cure| writeln!(out, "\t\t  cure: {}", printable(cure)))?;
    }
    Ok(())
}
