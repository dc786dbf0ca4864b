//! Checks the state, MTU and offloads of the Linux interface under a virtual device, and of its
//! peer if it is a veth.

use std::{
    collections::BTreeSet,
    env,
    process::{Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde::Deserialize;
use serde_json::Value;

use super::{Finding, System, fail, ok, target::Port, warn};

/// Each offload has one name in the output of `ethtool -k`, and another as an argument of
/// `ethtool -K`.
type Offloads = [(&'static str, &'static str)];
const RECEIVE_OFFLOADS: &Offloads = &[
    ("generic-receive-offload", "gro"),
    ("large-receive-offload", "lro"),
    ("rx-gro-hw", "rx-gro-hw"),
];
/// With these on, a veth passes large segments on whole. Checksum offload is not listed, because an
/// edge router completes unfinished checksums.
const SEGMENTATION_OFFLOADS: &Offloads = &[
    ("tx-tcp-segmentation", "tso"),
    ("tx-tcp6-segmentation", "tso"),
    ("tx-udp-segmentation", "tx-udp-segmentation"),
];

/// A network namespace, held as the command prefix that enters it. Our own has an empty prefix.
#[derive(Clone, Default)]
pub struct Namespace(Vec<String>);

impl Namespace {
    pub fn of(pid: i32, system: &System) -> Self {
        match system.link(&format!("proc/{pid}/ns/net")) {
            theirs if theirs.is_none() || theirs == system.link("proc/self/ns/net") => {
                Self::default()
            }
            _ => Self::entered(&format!("/proc/{pid}/ns/net")),
        }
    }

    fn entered(path: &str) -> Self {
        Self(vec!["nsenter".into(), format!("--net={path}")])
    }

    fn words<'a>(&'a self, command: &[&'a str]) -> Vec<&'a str> {
        self.0.iter().map(String::as_str).chain(command.iter().copied()).collect()
    }

    /// Quotes a command so that the user can paste it into a shell.
    pub fn shell_line(&self, command: &[&str]) -> String {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || "-_./=".contains(c);
        let quote = |word: &str| match word.chars().all(is_plain) {
            true => word.to_owned(),
            false => format!("'{}'", word.replace('\'', r"'\''")),
        };
        self.words(command).into_iter().map(quote).collect::<Vec<_>>().join(" ")
    }

    pub fn run(&self, command: &[&str]) -> Result<String> {
        let words = self.words(command);
        let path = env::var("PATH").unwrap_or("/usr/bin".into()) + ":/usr/sbin:/sbin";
        let mut program = Command::new(words[0]);
        let output = program.args(&words[1..]).env("PATH", path).stdin(Stdio::null()).output();
        let output = output.with_context(|| format!("cannot run {}", words[0]))?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(String::from_utf8_lossy(&output.stdout).into())
    }

    fn links(&self) -> Result<Vec<Link>> {
        Ok(serde_json::from_str(&self.run(&["ip", "-json", "-details", "link"])?)?)
    }

    /// Finds the namespace that this one knows by `id`. It is either a named one or that of a
    /// process, such as a container.
    fn other(&self, id: u32) -> Option<Self> {
        let json = |command: &[&str]| serde_json::from_str::<Value>(&self.run(command).ok()?).ok();
        let named = || {
            let all = json(&["ip", "-json", "netns", "list"])?;
            let name = all.as_array()?.iter().find(|it| it["id"] == id)?["name"].as_str()?;
            Some(Self(["ip", "netns", "exec", name].map(String::from).into()))
        };
        named().or_else(|| {
            // Some versions of lsns fail if a process ends while they scan, so it is tried again.
            let lsns = ["lsns", "--type=net", "--json", "--list", "--output=NETNSID,PID"];
            let all = (0..20).find_map(|_| json(&lsns))?;
            let is_it = |it: &&Value| it["netnsid"] == id || it["netnsid"] == *id.to_string();
            let pid = all["namespaces"].as_array()?.iter().find(is_it)?["pid"].as_u64()?;
            Some(Self::entered(&format!("/proc/{pid}/ns/net")))
        })
    }

    /// Returns the command that turns off those of `offloads` that are on, or `None` if all are
    /// off.
    fn turn_off(&self, interface: &str, offloads: &Offloads) -> Result<Option<String>> {
        let shown = self.run(&["ethtool", "--show-offload", interface])?;
        let is_on =
            |name| shown.lines().any(|line| line.trim_start().starts_with(&format!("{name}: on")));
        let on: BTreeSet<_> = offloads.iter().filter(|it| is_on(it.0)).map(|it| it.1).collect();
        let mut command = vec!["ethtool", "-K", interface];
        command.extend(on.iter().flat_map(|name| [name, "off"]));
        Ok((!on.is_empty()).then(|| self.shell_line(&command)))
    }

    /// Returns the command that makes Linux ignore datagrams that arrive on `interface`, or `None`
    /// if it already does.
    fn stop_linux_input(&self, interface: &str) -> Option<String> {
        // A kernel without IPv6 lacks that file, and needs no cure.
        let is_off = |key: &str| {
            self.run(&["cat", &format!("/proc/sys/{key}")]).is_ok_and(|it| it.trim() == "0")
        };
        // The keys use slashes, because an interface's name may contain dots.
        let ipv4 = format!("net/ipv4/conf/{interface}/rp_filter");
        let ipv6 = format!("net/ipv6/conf/{interface}/disable_ipv6");
        // On an interface with no address, even the loose filter drops everything.
        let cures = [
            (is_off(&ipv4) && is_off("net/ipv4/conf/all/rp_filter")).then(|| ipv4 + "=1"),
            is_off(&ipv6).then(|| ipv6 + "=1"),
        ];
        let mut command = vec!["sysctl"];
        command.extend(cures.iter().flatten().map(String::as_str));
        (command.len() > 1).then(|| self.shell_line(&command))
    }
}

/// An interface as `ip -json link` prints it.
#[derive(Deserialize)]
struct Link {
    ifindex: u32,
    ifname: String,
    flags: Vec<String>,
    mtu: u32,
    #[serde(default)]
    link_type: String,
    #[serde(default)]
    linkinfo: Value,
    /// This names a veth's peer if that is in the same namespace. Otherwise the next two fields
    /// identify it.
    link: Option<String>,
    link_index: Option<u32>,
    link_netnsid: Option<u32>,
}

impl Link {
    fn has(&self, flag: &str) -> bool {
        self.flags.iter().any(|it| it == flag)
    }

    fn peer(&self, here: &Namespace) -> Option<(Namespace, Link)> {
        let there = self.link_netnsid.map_or(Some(here.clone()), |id| here.other(id))?;
        let is_peer = |it: &Link| {
            self.link.as_ref() == Some(&it.ifname) || self.link_index == Some(it.ifindex)
        };
        let peer = there.links().ok()?.into_iter().find(is_peer)?;
        Some((there, peer))
    }
}

type Findings = Vec<(&'static str, Finding)>;

pub fn check(port: &Port, here: &Namespace) -> Findings {
    let mut findings = Findings::new();
    if let Some(name) = port.interface()
        && let Err(error) = check_interface(port, name, here, &mut findings)
    {
        let cure = "apt install iproute2 ethtool, and run this with sudo";
        findings.push(("link", warn(format!("{name} is not fully checked: {error:#}"), cure)));
    }
    findings
}

fn check_interface(
    port: &Port,
    name: &str,
    here: &Namespace,
    findings: &mut Findings,
) -> Result<()> {
    let Some(link) = here.links()?.into_iter().find(|link| link.ifname == name) else {
        let cure = format!("choose one from `{}`", here.shell_line(&["ip", "link"]));
        findings.push(("link", fail(format!("there is no interface {name:?}"), cure)));
        return Ok(());
    };
    if !matches!(&*link.link_type, "ether" | "loopback") {
        let cure = "run VXLAN over it, and give the port that interface";
        findings.push(("link", fail(format!("{name} is not Ethernet"), cure)));
        return Ok(());
    }
    let set =
        |change: &[&str]| here.shell_line(&[&["ip", "link", "set", "dev", name], change].concat());
    // XDP takes frames before the kernel sees or merges them.
    let is_shared = !port.device_name().contains("af_xdp");
    let state = if !link.has("UP") {
        fail(format!("{name} is down"), set(&["arp", "off", "up"]))
    } else if !link.has("LOWER_UP") {
        warn(format!("{name} has no carrier"), "check the cable, and bring the other end up")
    } else if is_shared && !link.has("NOARP") {
        warn(format!("Linux answers ARP on {name} too"), set(&["arp", "off"]))
    } else {
        ok(format!("{name} is up"))
    };
    findings.push(("link", state));
    if is_shared && let Some(cure) = here.stop_linux_input(name) {
        let finding = format!("Linux takes datagrams from {name} too, without the router's checks");
        findings.push(("link", warn(finding, cure)));
    }

    let finding = format!("{name} has {}, and the port {}", link.mtu, port.mtu);
    let too_small = link.mtu < port.mtu.into();
    let kind = link.linkinfo["info_kind"].as_str().unwrap_or_default();
    let cure = api::device::cure_for_tunnel(kind, link.mtu)
        .unwrap_or_else(|| set(&["mtu", &port.mtu.to_string()]));
    findings.push(("mtu", if too_small { fail(finding, cure) } else { ok(finding) }));

    let offloads = match here.turn_off(name, if is_shared { RECEIVE_OFFLOADS } else { &[] })? {
        Some(cure) => fail(format!("{name} merges frames, which are then too long"), cure),
        None => ok(format!("{name} merges no frames")),
    };
    findings.push(("offloads", offloads));

    if kind == "veth" {
        let (there, peer) = link.peer(here).context("its peer's namespace is out of reach")?;
        check_veth_peer(port, &peer, &there, findings)?;
    }
    Ok(())
}

fn check_veth_peer(
    port: &Port,
    peer: &Link,
    there: &Namespace,
    findings: &mut Findings,
) -> Result<()> {
    let name = &peer.ifname;
    let mtu = u32::from(port.mtu);
    // A host may have a smaller MTU than the port, but a router must accept all that we send.
    if peer.mtu > mtu && !port.faces_routers || peer.mtu < mtu && port.faces_routers {
        let cure = there.shell_line(&["ip", "link", "set", "dev", name, "mtu", &mtu.to_string()]);
        let finding = format!("the veth's peer {name} has {}, and the port {mtu}", peer.mtu);
        findings.push(("mtu", warn(finding, cure)));
    }
    // A PEAR router never uses segmentation offload, so only a host's setting matters.
    if !port.faces_routers {
        let offloads = match there.turn_off(name, SEGMENTATION_OFFLOADS)? {
            Some(cure) => {
                fail(format!("the veth's peer {name} sends frames unsplit, so TCP stalls"), cure)
            }
            None => ok(format!("the veth's peer {name} splits its frames")),
        };
        findings.push(("offloads", offloads));
    }
    Ok(())
}
