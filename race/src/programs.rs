//! Starts `peard`, from an ordinary configuration file, and `dpdk-testpmd`.

use std::{fmt::Write, fs, path::Path, process::Command};

use anyhow::Result;
use tempfile::TempDir;

use crate::{
    case::{self, CLIENTS, Case, NEXT_HOPS, OUR_MAC, Role, SERVERS},
    runner::{Runner, Setup},
    table::Table,
    traffic,
};

pub fn peard<'a>(
    name: &'static str,
    program: &Path,
    setup: &'a Setup,
    case: Case,
    table: &Table,
) -> Result<Runner<'a>> {
    let folder = TempDir::new()?;
    let mut routes = String::new();
    for (prefix, next_hops) in table.routes(case) {
        let names: Vec<_> = next_hops.iter().map(|hop| format!("n{hop}")).collect();
        writeln!(routes, "{prefix} {} 3", names.join(","))?;
    }
    fs::write(folder.path().join("routes"), routes)?;
    let path = folder.path().join("peard.toml");
    fs::write(&path, configuration(setup, case, &folder.path().join("socket"))?)?;
    let mut command = Command::new(program);
    command.arg(path);
    let frames = traffic::frames(case, table, case.role != Role::Ingress);
    Runner::start((name, setup), command, folder, &frames, None)
}

fn configuration(setup: &Setup, case: Case, socket: &Path) -> Result<String> {
    let mut text = format!(
        "interval = '100.64.0.0/16'\ncontrol_socket = {}\nroute_file = 'routes'\nmetrics = false\nkernel_table = 0\n\
         [engine]\ncores = [{}]\nidle = 'spin'\nhugepages = {}\n",
        serde_json::to_string(socket)?,
        setup.core,
        setup.has_hugepages,
    );
    let port = |name: &str, device: usize, faces: &str| {
        format!("[[port]]\nname = '{name}'\ndevice = 'net_null{device}'\nfaces = '{faces}'\n")
    };
    let neighbor = |name: String, port: String, mac, number: usize| {
        format!(
            "[[neighbor]]\nname = '{name}'\nport = '{port}'\nmac = '{mac}'\ninterval = '100.{number}.0.0/16'\n"
        )
    };
    let host = |(address, mac)| format!("[[host]]\naddress = '{address}'\nmac = '{mac}'\n");

    if case.role == Role::Ingress {
        writeln!(
            text,
            "{}mac = '{OUR_MAC}'\naddresses = ['100.64.0.1/19']",
            port("in0", 0, "hosts")
        )?;
        text.extend((0..CLIENTS).map(|number| host((case::client(number), case::upstream_mac(0)))));
    } else {
        for number in 0..case.upstreams {
            let name = format!("in{}", if case.has_vlans { number } else { 0 });
            if case.has_vlans || number == 0 {
                writeln!(text, "{}mac = '{OUR_MAC}'", port(&name, 0, "routers"))?;
            }
            if case.has_vlans {
                writeln!(text, "vlan = {}", case::vlan(number))?;
            }
            text += &neighbor(format!("u{number}"), name, case::upstream_mac(number), 96 + number);
        }
    }
    text.extend((0..case.ports).map(|number| port(&format!("out{number}"), 1 + number, "routers")));
    for number in 0..NEXT_HOPS {
        let port = format!("out{}", number % case.ports);
        text += &neighbor(format!("n{number}"), port, case::next_hop_mac(number), 65 + number);
    }
    if matches!(case.role, Role::Egress | Role::RelayAndEgress) {
        writeln!(text, "{}addresses = ['198.18.0.1/24']", port("lan", 1 + case.ports, "hosts"))?;
        text.extend((0..SERVERS).map(|number| host(case::server(number))));
    }
    Ok(text)
}

/// It passes frames on untouched, and so is the limit for any program on this driver.
pub fn testpmd<'a>(setup: &'a Setup, case: Case, table: &Table) -> Result<Runner<'a>> {
    let mut command = Command::new("dpdk-testpmd");
    command.arg(format!("--lcores=0@{},1@{}", setup.other_core, setup.core));
    command.args(["--no-pci", "--no-telemetry", "--vdev=net_null0"]);
    match setup.has_hugepages {
        true => command.arg("--in-memory"),
        false => command.args(["--no-huge", "--no-shconf", "-m", "256"]),
    };
    command.args(["--", "--forward-mode=io", "--burst=64", "--total-num-mbufs=4096"]);
    command.args(["--no-flush-rx", "--port-topology=loop"]);
    let frames = traffic::frames(case, table, case.role != Role::Ingress);
    Runner::start(("testpmd", setup), command, TempDir::new()?, &frames, None)
}
