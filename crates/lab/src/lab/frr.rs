//! Writes FRR's configuration, and makes the commands that start its daemons.

use std::{fs, path::PathBuf, process::Command};

use anyhow::{Context, Result};
use topology::plan::{Facing, Node, Plan, Routing};

use super::{Lab, config, tools};

/// zebra must run before the others start.
pub const PROTOCOLS: [&str; 3] = ["ospfd", "ospf6d", "bgpd"];
/// Debian keeps the daemons in the first, and Fedora in the second.
const FOLDERS: [&str; 2] = ["/usr/lib/frr", "/usr/libexec/frr"];
/// The daemons write into these whatever they are told. `ip netns exec` keeps the mounts from the rest of the machine.
const HIDE_MACHINES_FOLDERS: &str = r#"
    for folder in /var/tmp /var/lib/frr /var/run/frr; do
        [ ! -d $folder ] || mount -t tmpfs tmpfs $folder || exit
    done
    exec "$@""#;

/// Says whether the lab can configure FRR for a router. Stubs, gateways and borders have only BIRD's recipes.
pub fn suits(plan: &Plan, node: &Node) -> bool {
    let is_interior = |to| !matches!(plan.facing(node, to), Facing::Gateway | Facing::OtherAs);
    node.router().is_some_and(|router| !router.stub) && node.interfaces.iter().all(is_interior)
}

pub fn program(daemon: &str) -> Result<PathBuf> {
    let found =
        FOLDERS.iter().map(|folder| PathBuf::from(folder).join(daemon)).find(|path| path.exists());
    found.with_context(|| {
        format!("there is no {daemon} in {}\n  help: install the package frr", FOLDERS[0])
    })
}

/// Each daemon has a file in the router's folder for FRR, where its sockets are too.
pub fn write(lab: &Lab, plan: &Plan, node: &Node, routing: Routing) -> Result<()> {
    let folder = lab.file(&node.name, "frr");
    fs::create_dir_all(&folder)?;
    for daemon in ["zebra"].into_iter().chain(PROTOCOLS) {
        let text = match daemon {
            _ if routing == Routing::Manual => String::new(),
            "ospfd" => {
                ospf(plan, node, ["ip", "ospf"], "ospf router-id", " timers throttle lsa all 0\n")
            }
            "ospf6d" => ospf(plan, node, ["ipv6", "ospf6"], "ospf6 router-id", ""),
            _ => String::new(),
        };
        fs::write(folder.join(format!("{daemon}.conf")), text)?;
    }
    Ok(())
}

/// The costs and timers are those of BIRD's `ospf.conf`.
fn ospf(plan: &Plan, node: &Node, [ip, ospf]: [&str; 2], router_id: &str, more: &str) -> String {
    let link =
        ["network point-to-point", "hello-interval 1", "dead-interval 6", "retransmit-interval 2"];
    let taps = node.interfaces.iter().filter_map(|to| match plan.facing(node, to) {
        Facing::Router => Some((config::tap_name(plan, node, to), &link[..])),
        Facing::Server => Some((config::tap_name(plan, node, to), &["passive"][..])),
        _ => None,
    });
    let mut text = String::new();
    for (tap, settings) in taps.chain([("pear".into(), &["passive"][..])]) {
        text += &format!("interface {tap}\n");
        text.extend(
            settings.iter().chain(&["cost 1", "area 0"]).map(|it| format!(" {ip} {ospf} {it}\n")),
        );
    }
    text + &format!(
        "router {ospf}\n {router_id} {}\n timers throttle spf 0 50 500\n timers lsa min-arrival 0\n{more}",
        node.address
    )
}

pub fn command(lab: &Lab, router: &Node, daemon: &str) -> Result<Command> {
    let folder = lab.file(&router.name, "frr");
    let mut command = lab.command(&router.name, tools::program("sh")?)?;
    command.args(["-c", HIDE_MACHINES_FOLDERS, "sh"]).arg(program(daemon)?);
    // Only root may enter the lab's folder, and FRR insists that its user be in the group of its sockets.
    command.args(["--user", "root", "--group", "frrvty", "--vty_port", "0", "--log", "stdout"]);
    command.arg("--vty_socket").arg(&folder).arg("--socket").arg(folder.join("zserv.api"));
    command.arg("--config_file").arg(folder.join(format!("{daemon}.conf")));
    command.arg("--pid_file").arg(folder.join(format!("{daemon}.pid")));
    if daemon == "zebra" {
        command.args(["-M", "fpm:netlink"]);
    }
    Ok(command)
}
