//! The configuration of `peard`, checked as far as it can be without devices. See `docs/configuration.md`.

mod abuse;
mod change;
mod file;
mod key;
mod peers;
mod ports;
mod routes;
mod service;
mod taps;

use std::{
    fmt::Display,
    net::{IpAddr, Ipv4Addr, Ipv6Addr},
    ops::RangeInclusive,
    path::{Path, PathBuf},
    time::Duration,
};

use forward::{
    Kernels, Reserved, Route, Settings,
    settings::{INTERVAL_LENGTHS, Limits, MAX_DRT, MAX_SHARDS, MTUS},
};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};
use toml::Spanned;
use wire::{Mac, label::SCOPE6_LEN};

pub use self::{
    abuse::{Abuse, Peers, Quotas},
    file::{LONGEST_NAME, is_name},
    key::Key,
    routes::make_route,
    service::{LogFormat, LogLevel, Service},
};
use crate::{Problem, control, text};

const LARGEST_FILE: u64 = 4 << 20;
const MOST_CPUS: usize = 1024;
const MAIN_TABLE: u32 = 254;
/// What `sockaddr_un` holds.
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
    /// As written, for a reload to compare.
    text: String,
    /// `None` for the host's name.
    pub name: Option<String>,
    pub hello_interval: Duration,
    /// The routing table of Linux that is mirrored.
    pub kernel_table: Option<u32>,
    /// The TAP for the router's own traffic. With it, `settings` has one more port, which faces Linux.
    pub tap: Option<String>,
    /// These two go with the lists in `settings`.
    pub ports: Vec<Port>,
    pub neighbors: Vec<Neighbor>,
    /// In order, no prefix twice.
    pub routes: Vec<(IpNet, Route)>,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Engine {
    /// Empty for the last core allowed.
    pub cores: Vec<usize>,
    pub spin: bool,
    pub hugepages: Option<bool>,
    pub eal_args: Vec<String>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Port {
    pub name: String,
    pub device: String,
    /// The first port on the same device: this one, unless they are VLANs.
    pub trunk: usize,
    pub vlan: Option<u16>,
    pub mac: Option<Mac>,
    pub tap: Option<String>,
    /// `None` if the port sends no hellos.
    pub key: Option<Key>,
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Neighbor {
    pub name: String,
    pub address: Option<Ipv4Addr>,
    pub address6: Option<Ipv6Addr>,
}

/// A file's text, for saying where a value is.
struct Source<'a> {
    path: &'a Path,
    text: &'a str,
}

impl Source<'_> {
    fn line<T>(&self, value: &Spanned<T>) -> usize {
        text::line_at(self.text, value.span().start)
    }

    fn at<T>(&self, value: &Spanned<T>, message: impl Display) -> Problem {
        Problem::new(self.path, Some(self.line(value)), message)
    }

    fn number<T>(
        &self,
        key: &str,
        value: &Option<Spanned<i64>>,
        range: RangeInclusive<T>,
        default: T,
    ) -> Result<T, Problem>
    where
        T: TryFrom<i64> + PartialOrd + Display,
    {
        let Some(value) = value else { return Ok(default) };
        let number = T::try_from(*value.get_ref()).ok().filter(|number| range.contains(number));
        number.ok_or_else(|| {
            self.at(
                value,
                format!("{key} is {value}, but must be {} to {}", range.start(), range.end()),
            )
        })
    }

    /// A prefix with no bits set past its length.
    fn any_block(&self, key: &str, value: &Spanned<file::Prefix>) -> Result<IpNet, Problem> {
        let net = value.get_ref().0;
        if net != net.trunc() {
            return Err(self
                .at(value, format!("{key} {net} has bits set past its length"))
                .help(format!("write {}", net.trunc())));
        }
        Ok(net)
    }

    fn block(&self, key: &str, value: &Spanned<file::Prefix>) -> Result<Ipv4Net, Problem> {
        match self.any_block(key, value)? {
            IpNet::V4(net) => Ok(net),
            net => Err(self.at(value, format!("{key} {net} is not an IPv4 prefix"))),
        }
    }

    fn block6(&self, key: &str, value: &Spanned<file::Prefix>) -> Result<Ipv6Net, Problem> {
        match self.any_block(key, value)? {
            IpNet::V6(net) => Ok(net),
            net => Err(self.at(value, format!("{key} {net} is not an IPv6 prefix"))),
        }
    }

    fn at_most<T>(&self, items: &[Spanned<T>], limit: usize, what: &str) -> Result<(), Problem> {
        items.get(limit).map_or(Ok(()), |extra| {
            Err(self.at(extra, format!("there may be at most {limit} {what}")))
        })
    }

    fn relative(&self, path: &Path) -> PathBuf {
        self.path.parent().unwrap_or(Path::new("")).join(path)
    }
}

impl Config {
    pub fn load(path: &Path) -> Result<Self, Problem> {
        Self::parse(path, &text::read(path, LARGEST_FILE)?)
    }

    /// `path` names the text in errors, and is where relative paths start.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Problem> {
        let source = Source { path, text };
        let file: file::File = toml::from_str(text).map_err(|error| {
            let line = error.span().map(|span| text::line_at(text, span.start));
            let problem = Problem::new(path, line, error.message());
            // The line itself may hold a key.
            match line.and_then(|line| text::look_alike(text.lines().nth(line - 1)?)) {
                Some(what) => problem.help(format!("the line has {what}; type a plain one")),
                None => problem,
            }
        })?;
        let mut settings = domain(&source, &file)?;
        settings.limits = limits(&source, &file.limits, settings.interval)?;
        let engine = engine(&source, &file.engine, &mut settings)?;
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
            tap,
            ports,
            neighbors,
            routes,
        })
    }
}

fn domain(source: &Source, file: &file::File) -> Result<Settings, Problem> {
    let interval = source.block("interval", &file.interval)?;
    let mut settings = Settings::new(interval, [0; 16]);
    if let Some(scope) = &file.domain.scope {
        settings.scope = source.block("scope", scope)?;
        if settings.scope.prefix_len() < *INTERVAL_LENGTHS.start() {
            return Err(source.at(
                scope,
                format!("scope {} is larger than a /{}", settings.scope, INTERVAL_LENGTHS.start()),
            ));
        }
    }
    if let Some(scope) = &file.domain.scope6 {
        settings.scope6 = source.block6("scope6", scope)?;
        if settings.scope6.prefix_len() != SCOPE6_LEN {
            let help = "the other 80 bits of an address hold the label and the HIP";
            return Err(source
                .at(scope, format!("scope6 {} is not a /{SCOPE6_LEN}", settings.scope6))
                .help(help));
        }
    }
    for given in [&file.domain.scope, &file.domain.scope6].into_iter().flatten() {
        let scope = given.get_ref().0;
        if Reserved::is_martian(scope) {
            return Err(
                source.at(given, format!("scope {scope} holds addresses that hosts cannot use"))
            );
        }
    }
    if !INTERVAL_LENGTHS.contains(&interval.prefix_len()) {
        let (least, most) = INTERVAL_LENGTHS.into_inner();
        return Err(
            source.at(&file.interval, format!("interval {interval} must be a /{least} to /{most}"))
        );
    }
    if !settings.scope.contains(&interval) {
        let message =
            format!("interval {interval} is not within the local scope ({})", settings.scope);
        return Err(source
            .at(&file.interval, message)
            .help("choose a block of the scope, or set domain.scope"));
    }
    if let Some(address) = &file.address {
        settings.address = Some(global(source, address, &settings)?);
    }
    if let Some(address) = &file.address6 {
        settings.address6 = Some(global(source, address, &settings)?);
    }
    let file::Domain { loopbacks, loopbacks6, .. } = &file.domain;
    settings.loopbacks =
        loopbacks.as_ref().map(|given| source.block("loopbacks", given)).transpose()?;
    settings.loopbacks6 =
        loopbacks6.as_ref().map(|given| source.block6("loopbacks6", given)).transpose()?;
    for given in [loopbacks, loopbacks6].into_iter().flatten() {
        let block = given.get_ref().0;
        if ports::overlap(block, settings.scope_of(block.addr())) || Reserved::is_martian(block) {
            return Err(source.at(given, format!("loopbacks {block} are not all global addresses")));
        }
    }
    settings.mtu = source.number("mtu", &file.domain.mtu, MTUS, settings.mtu)?;
    settings.idle_time =
        source.number("idle_time", &file.domain.idle_time, 1..=86_400, settings.idle_time)?;
    Ok(settings)
}

fn global<A: Copy + Into<IpAddr>>(
    source: &Source,
    given: &Spanned<A>,
    settings: &Settings,
) -> Result<A, Problem> {
    let own: IpAddr = (*given.get_ref()).into();
    if settings.is_in_scope(own) || Reserved::is_martian(own.into()) {
        return Err(source.at(given, format!("address {own} is not a global address")));
    }
    Ok(*given.get_ref())
}

fn limits(source: &Source, given: &file::Limits, interval: Ipv4Net) -> Result<Limits, Problem> {
    let drt = source.number("drt", &given.drt, 1..=MAX_DRT, Limits::DEFAULT_DRT)?;
    let (mut limits, addresses) = (Limits::new(interval, drt), interval.hostmask().to_bits() + 1);
    for (key, value, limit, most) in [
        ("hosts", &given.hosts, &mut limits.hosts, addresses / 2),
        ("hrt_per_neighbor", &given.hrt_per_neighbor, &mut limits.hrt_per_neighbor, 2 * addresses),
        ("drt_per_neighbor", &given.drt_per_neighbor, &mut limits.drt_per_neighbor, drt),
        ("drt_per_router", &given.drt_per_router, &mut limits.drt_per_router, drt),
        ("drt_per_host", &given.drt_per_host, &mut limits.drt_per_host, drt),
    ] {
        *limit = source.number(key, value, 1..=most, *limit)?;
    }
    Ok(limits)
}

fn engine(
    source: &Source,
    given: &file::Engine,
    settings: &mut Settings,
) -> Result<Engine, Problem> {
    source.at_most(&given.cores, MAX_SHARDS, "cores")?;
    let mut cores = Vec::new();
    for core in &given.cores {
        if cores.contains(core.get_ref()) {
            return Err(source.at(core, format!("core {core} is listed twice")));
        }
        if *core.get_ref() >= MOST_CPUS {
            return Err(source.at(
                core,
                format!("core {core} is past the last that DPDK can use, {}", MOST_CPUS - 1),
            ));
        }
        cores.push(*core.get_ref());
    }
    settings.shards = cores.len().max(1);
    if let Some(name) = &given.kernels {
        settings.kernels = Kernels::available()
            .find(|kernels| kernels.name() == name.get_ref())
            .ok_or_else(|| {
                let names: Vec<_> = Kernels::available().map(Kernels::name).collect();
                let help = format!("this processor runs {}", names.join(", "));
                source
                    .at(name, format!("kernels {:?} are not available", name.get_ref()))
                    .help(help)
            })?;
    }
    let spin = given.idle == file::Idle::Spin;
    Ok(Engine { cores, spin, hugepages: given.hugepages, eal_args: given.eal_args.clone() })
}
