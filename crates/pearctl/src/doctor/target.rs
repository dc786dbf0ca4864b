//! The router that the machine is checked for. It comes from a configuration file or from the
//! running daemon, and is empty if there is neither.

use std::{io::ErrorKind, os::unix::net::UnixStream, path::Path};

use anyhow::Result;
use api::{
    Config,
    control::{self, Request},
    counters::{Refusals, StatsReply, Warning},
    stats::Stats,
};
use forward::settings::Faces;
use nix::sys::socket::{getsockopt, sockopt::PeerCredentials};

use super::{Finding, System, interfaces::Namespace, ok, warn};
use crate::client;

#[derive(Default)]
pub struct Target {
    pub ports: Vec<Port>,
    /// If this is empty, the router takes the last core that it is allowed.
    pub cores: Vec<usize>,
    pub hugepages: Option<bool>,
    /// This is the running daemon's process ID, if it is visible from our PID namespace.
    pub pid: Option<i32>,
    pub namespace: Namespace,
    /// Only a running daemon has these.
    pub refusals: Option<Vec<Refusals>>,
    pub warnings: Vec<Warning>,
}

pub struct Port {
    pub name: String,
    pub device: String,
    pub mtu: u16,
    pub faces_routers: bool,
}

impl Port {
    /// Returns the device without its arguments.
    pub fn device_name(&self) -> &str {
        api::device::name(&self.device)
    }

    /// Returns the device's PCI address in the full form that sysfs uses, if it has one.
    pub fn pci(&self) -> Option<String> {
        let numbers =
            self.device_name().split([':', '.']).map(|it| u32::from_str_radix(it, 16).ok());
        let (domain, bus, slot, function) = match numbers.collect::<Option<Vec<_>>>()?[..] {
            [bus, slot, function] => (0, bus, slot, function),
            [domain, bus, slot, function] => (domain, bus, slot, function),
            _ => return None,
        };
        Some(format!("{domain:04x}:{bus:02x}:{slot:02x}.{function}"))
    }

    /// Returns the Linux interface that a virtual device works through.
    pub fn interface(&self) -> Option<&str> {
        api::device::interface(&self.device)
    }
}

impl Target {
    /// Returns the target, and a finding that tells the user whether the router runs.
    pub fn find(config: Option<&Path>, socket: &Path, system: &System) -> Result<(Self, Finding)> {
        let config = config.map(Config::load).transpose()?;
        let socket = config.as_ref().map_or(socket, |config| &config.control_socket);
        let daemon = UnixStream::connect(socket)
            .map(|stream| getsockopt(&stream, PeerCredentials).map_or(0, |peer| peer.pid()))
            .map_err(|error| error.kind());
        let finding = match daemon {
            Ok(_) => ok(format!("running, at {socket:?}")),
            Err(ErrorKind::PermissionDenied) => {
                warn(format!("no permission to ask at {socket:?}"), "run this with sudo")
            }
            Err(_) if config.is_some() => ok("not running, and its configuration is valid"),
            Err(_) => warn(
                format!("none runs at {socket:?}, so no port is checked"),
                "name a configuration: pearctl doctor CONFIG.toml",
            ),
        };
        let mut target = match &config {
            Some(config) => Self::configured(config),
            None if daemon.is_ok() => Self::running(socket)?,
            None => Self::default(),
        };
        if daemon.is_ok()
            && let Ok(stats) = client::ask::<StatsReply>(socket, &Request::ShowStats)
        {
            target.refusals = Some(stats.refusals).filter(|it| !it.is_empty());
            target.warnings = stats.warnings;
        }
        target.pid = daemon.ok().filter(|&pid| pid != 0);
        target.namespace = target.pid.map(|pid| Namespace::of(pid, system)).unwrap_or_default();
        Ok((target, finding))
    }

    fn configured(config: &Config) -> Self {
        let ports = config.ports.iter().zip(&config.settings.ports).map(|(port, set)| Port {
            name: port.name.clone(),
            device: port.device.clone(),
            mtu: set.mtu,
            faces_routers: set.faces == Faces::Routers,
        });
        let cores = config.engine.cores.clone();
        let hugepages = config.engine.hugepages;
        Self { ports: ports.collect(), cores, hugepages, ..Self::default() }
    }

    fn running(socket: &Path) -> Result<Self> {
        let ports: Vec<control::Port> = client::ask(socket, &Request::ShowPorts)?;
        let ports = ports.into_iter().map(|control::Port { name, device, mtu, faces, .. }| Port {
            name,
            device,
            mtu,
            faces_routers: faces == "routers",
        });
        let stats: Stats = client::ask(socket, &Request::ShowStats)?;
        let cores = stats.workers.iter().map(|worker| worker.core).collect();
        Ok(Self { ports: ports.collect(), cores, ..Self::default() })
    }
}
