//! The configuration of `peard`, checked as far as it can be without devices. See `docs/configuration.md`.

mod abuse;
mod change;
mod domain;
mod engine;
mod file;
mod key;
mod peers;
mod ports;
mod routes;
mod service;
mod source;
mod taps;

use std::{
    net::{Ipv4Addr, Ipv6Addr, SocketAddr},
    path::{Path, PathBuf},
    time::Duration,
};

use forward::{Route, Settings};
use ipnet::IpNet;
use toml::Spanned;
use wire::Mac;

use self::source::Source;
pub use self::{
    abuse::{Abuse, Peers, Quotas},
    engine::Engine,
    file::{LONGEST_NAME, is_name},
    key::Key,
    routes::make_route,
    service::{LogFormat, LogLevel, Service},
};
use crate::{Problem, control, text};

const LARGEST_FILE: u64 = 4 << 20;
const MAIN_TABLE: u32 = 254;
/// FRR's zebra connects here unless it is told otherwise.
const DEFAULT_FPM: (Ipv4Addr, u16) = (Ipv4Addr::LOCALHOST, 2620);
/// A `sockaddr_un` holds a path of at most this many bytes.
const LONGEST_SOCKET_PATH: usize = 107;
const DEFAULT_STATE_DIR: &str = "/var/lib/pear";

#[non_exhaustive]
pub struct Config {
    /// The caller sets the secret, and the MACs that only devices know.
    pub settings: Settings,
    pub control_socket: PathBuf,
    pub state_dir: PathBuf,
    pub engine: Engine,
    pub abuse: Abuse,
    pub service: Service,
    /// The file's text, which a reload compares with the new one.
    text: String,
    /// If this is `None`, the router uses the host name.
    pub name: Option<String>,
    pub hello_interval: Duration,
    /// The routing table of Linux that is mirrored.
    pub kernel_table: Option<u32>,
    /// Where FRR's zebra gives the metrics of its routes.
    #[doc(hidden)]
    pub fpm: Option<SocketAddr>,
    /// The TAP for the router's own traffic. With it, `settings` has one more port, which faces Linux.
    pub tap: Option<String>,
    /// These two are in the same order as the lists in `settings`.
    pub ports: Vec<Port>,
    pub neighbors: Vec<Neighbor>,
    /// The routes are sorted by prefix, and no prefix occurs twice.
    pub routes: Vec<(IpNet, Route)>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Port {
    pub name: String,
    pub device: String,
    /// The index of the first port on the same device. It is this port's own index unless VLANs
    /// share the device.
    pub trunk: usize,
    pub vlan: Option<u16>,
    pub mac: Option<Mac>,
    pub tap: Option<String>,
    /// This is `None` if the port sends no hellos.
    pub key: Option<Key>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Neighbor {
    pub name: String,
    pub address: Option<Ipv4Addr>,
    pub address6: Option<Ipv6Addr>,
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Problem> {
        Self::parse(path, &text::read(path, LARGEST_FILE)?)
    }

    /// Returns the control plane's part, for a router that goes by `name`. The ports' MACs must be filled in.
    #[doc(hidden)]
    pub fn for_control_plane(&self, name: &str) -> ::control::Config {
        let ports = self.ports.iter().map(|port| ::control::config::Port {
            name: port.name.clone(),
            key: port.key.as_ref().map(|key| key.bytes().into()),
        });
        let neighbors = self.neighbors.iter().zip(&self.settings.neighbors);
        let neighbors = neighbors.map(|(neighbor, link)| ::control::config::StaticNeighbor {
            name: neighbor.name.clone(),
            address: neighbor.address,
            address6: neighbor.address6,
            link: link.clone(),
        });
        ::control::Config {
            name: name.into(),
            settings: self.settings.clone(),
            ports: ports.collect(),
            neighbors: neighbors.collect(),
            hello_interval: self.hello_interval,
            accept_blocks: self.abuse.accept_blocks.clone(),
            accept_traceroute: self.abuse.accept_traceroute.clone(),
            trust_traceback: self.abuse.trust_traceback.clone(),
            quotas: self.abuse.quotas,
        }
    }

    /// `path` names the text in errors, and is where relative paths start.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Problem> {
        let source = Source { path, text };
        let file: file::File = toml::from_str(text).map_err(|error| {
            let line = error.span().map(|span| text::line_at(text, span.start));
            let problem = Problem::new(path, line, error.message());
            // The error does not quote the line, because it may hold a key.
            match line.and_then(|line| text::look_alike(text.lines().nth(line - 1)?)) {
                Some(what) => problem.help(format!("the line has {what}; type a plain one")),
                None => problem,
            }
        })?;
        let mut settings = domain::read(&source, &file)?;
        settings.limits = domain::limits(&source, &file.limits, settings.interval)?;
        let engine = engine::read(&source, &file.engine, &mut settings)?;
        let mut ports = ports::read(&source, &file, &mut settings)?;
        let tap = taps::name_all(&source, &file, &mut ports, &mut settings)?;
        let hello_interval = Duration::from_millis(source.number(
            "hello_interval",
            &file.domain.hello_interval,
            50..=60_000,
            1000,
        )?);
        let kernel_table =
            source.number("kernel_table", &file.kernel_table, 0..=u32::MAX, MAIN_TABLE)?;
        let kernel_table = Some(kernel_table)
            .filter(|&table| table != 0 && ports.iter().any(|port| port.tap.is_some()));
        let fpm =
            file.fpm.as_ref().map(|given| fpm(&source, given, kernel_table)).transpose()?.flatten();
        let neighbors = peers::neighbors(&source, &file.neighbor, &ports, &mut settings)?;
        peers::hosts(&source, &file.host, &mut settings)?;
        let abuse = abuse::read(&source, &file, &ports)?;
        let routes = routes::read(&source, &file, &neighbors, &settings)?;

        let mut control_socket = PathBuf::from(control::DEFAULT_SOCKET);
        if let Some(given) = &file.control_socket {
            control_socket = source.relative(given.get_ref());
            if control_socket.as_os_str().len() > LONGEST_SOCKET_PATH {
                return Err(source.at(
                    given,
                    format!("the path of a socket has at most {LONGEST_SOCKET_PATH} bytes"),
                ));
            }
        }
        let service = service::read(&source, &file);
        let name = file.name.map(|name| name.0);
        let state_dir = match (&file.state_dir, &file.control_socket) {
            (Some(given), _) => source.relative(given),
            (None, None) => DEFAULT_STATE_DIR.into(),
            (None, Some(_)) => {
                let mut beside = control_socket.clone().into_os_string();
                beside.push(".state");
                beside.into()
            }
        };
        Ok(Self {
            settings,
            control_socket,
            state_dir,
            engine,
            abuse,
            service,
            text: text.into(),
            name,
            hello_interval,
            kernel_table,
            fpm,
            tap,
            ports,
            neighbors,
            routes,
        })
    }
}

fn fpm(
    source: &Source,
    given: &Spanned<file::Fpm>,
    kernel_table: Option<u32>,
) -> Result<Option<SocketAddr>, Problem> {
    match *given.get_ref() {
        file::Fpm::Wanted(false) => Ok(None),
        _ if kernel_table.is_none() => {
            Err(source.at(given, "fpm needs a kernel_table, and a port with a TAP"))
        }
        file::Fpm::Wanted(true) => Ok(Some(DEFAULT_FPM.into())),
        file::Fpm::At(address) if address.ip().is_loopback() => Ok(Some(address)),
        file::Fpm::At(_) => {
            Err(source
                .at(given, "fpm has no authentication, so its address must be a loopback one"))
        }
    }
}
