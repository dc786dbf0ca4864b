//! Starts VPP as a plain IPv4 router with the same routes, ports, next hops and addresses, for frames without a label.

use std::{
    env, fs,
    path::{Path, PathBuf},
    process::{Command, Stdio},
    time::Duration,
};

use anyhow::{Context, Result, bail, ensure};
use tempfile::TempDir;

use crate::{
    case::{self, Case, NEXT_HOPS, OUR_MAC, SERVERS},
    runner::{Runner, Setup},
    table::Table,
    traffic,
};

/// The routes are given in files of this many commands.
const COMMANDS_AT_ONCE: usize = 2000;

pub struct Vpp {
    /// The folder of `vpp` and `vppctl`.
    pub programs: PathBuf,
    /// The folder of its DPDK libraries, unless those are the system's.
    pub dpdk: Option<PathBuf>,
}

impl Vpp {
    /// Returns the folder of a `vpp` that is on the `PATH`.
    pub fn installed() -> Option<PathBuf> {
        env::split_paths(&env::var_os("PATH")?).find(|folder| folder.join("vpp").is_file())
    }

    pub fn start<'a>(&self, setup: &'a Setup, case: Case, table: &Table) -> Result<Runner<'a>> {
        let folder = TempDir::new()?;
        let path = folder.path().join("vpp.conf");
        fs::write(&path, configuration(setup, case, folder.path()))?;
        let mut command = Command::new(self.programs.join("vpp"));
        command.arg("-c").arg(path);
        let frames = traffic::frames(case, table, false);
        let runner = Runner::start(("vpp", setup), command, folder, &frames, self.dpdk.as_deref())?;

        let ports = self.wait_for_ports(setup, &runner, case.ports + 2)?;
        let file = runner.folder.path().join("commands");
        for part in commands(case, table, &ports).chunks(COMMANDS_AT_ONCE) {
            fs::write(&file, part.join("\n") + "\n")?;
            let refusal = self.ask(&runner, &format!("exec {}", file.display()))?;
            ensure!(refusal.trim().is_empty(), "VPP refused a command: {refusal:.300}");
            setup.sleep(Duration::ZERO)?;
        }
        Ok(runner)
    }

    fn wait_for_ports(&self, setup: &Setup, runner: &Runner, count: usize) -> Result<Vec<String>> {
        for _ in 0..60 {
            let interfaces = self.ask(runner, "show interface")?;
            let names = interfaces.lines().skip(1).filter_map(|line| line.split(' ').next());
            let ports: Vec<_> = names.filter(|&name| !["", "local0"].contains(&name)).collect();
            if ports.len() == count {
                return Ok(ports.into_iter().map(String::from).collect());
            }
            setup.sleep(Duration::from_millis(500))?;
        }
        bail!("VPP has not started its ports. Its log ends:\n{}", runner.end_of_log())
    }

    fn ask(&self, runner: &Runner, line: &str) -> Result<String> {
        let program = self.programs.join("vppctl");
        let mut command = Command::new(&program);
        command.arg("-s").arg(runner.folder.path().join("cli")).arg(line).stdin(Stdio::null());
        let output = command.output().with_context(|| format!("cannot run {program:?}"))?;
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }
}

fn configuration(setup: &Setup, case: Case, folder: &Path) -> String {
    let (folder, process) = (folder.display(), std::process::id());
    let Setup { core, other_core, .. } = setup;
    let devices: String =
        (0..case.ports + 2).map(|number| format!("vdev net_null{number} ")).collect();
    format!(
        "unix {{ nodaemon nosyslog cli-listen {folder}/cli runtime-dir {folder} }}\n\
         memory {{ main-heap-size 2G main-heap-page-size 2M }}\n\
         statseg {{ size 512M socket-name {folder}/stats }}\n\
         api-segment {{ prefix race{process} }}\n\
         socksvr {{ socket-name {folder}/api }}\n\
         cpu {{ main-core {other_core} corelist-workers {core} }}\n\
         buffers {{ buffers-per-numa 16384 }}\n\
         dpdk {{ no-pci no-multi-seg no-tx-checksum-offload {devices}}}\n\
         plugins {{ plugin default {{ disable }} plugin dpdk_plugin.so {{ enable }} }}\n"
    )
}

/// The first port receives, and the last faces the servers.
fn commands(case: Case, table: &Table, ports: &[String]) -> Vec<String> {
    let to_servers = &ports[ports.len() - 1];
    let mut lines = vec![format!("set interface mac address {} {OUR_MAC}", ports[0])];
    lines.extend(ports.iter().map(|port| format!("set interface state {port} up")));
    for (number, port) in ports[..ports.len() - 1].iter().enumerate() {
        lines.push(format!("set interface ip address {port} 10.0.{number}.254/24"));
    }
    lines.push(format!("set interface ip address {to_servers} 198.18.0.1/24"));

    let next_hop = |number: usize| {
        let port = 1 + number % case.ports;
        (format!("10.0.{port}.{}", 1 + number), &ports[port])
    };
    for number in 0..NEXT_HOPS {
        let (address, port) = next_hop(number);
        lines.push(format!(
            "set ip neighbor {port} {address} {} static",
            case::next_hop_mac(number)
        ));
    }
    for (address, mac) in (0..SERVERS).map(case::server) {
        lines.push(format!("set ip neighbor {to_servers} {address} {mac} static"));
    }
    for (prefix, next_hops) in table.routes(case) {
        let vias = next_hops
            .into_iter()
            .map(next_hop)
            .map(|(address, port)| format!(" via {address} {port}"));
        lines.push(format!("ip route add {prefix}{}", vias.collect::<String>()));
    }
    lines
}
