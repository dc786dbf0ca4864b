//! The distances of FRR's routes. zebra gives them all one metric in the kernel, and tells the real one only by FPM.
//!
//! Which routes there are, and their next hops, is still for the kernel to say. A wrong distance makes no loop.

use std::{
    collections::{HashMap, HashSet},
    fmt::Write,
    fs::File,
    io,
    os::{
        fd::{AsFd, BorrowedFd},
        unix::fs::{FileExt, OpenOptionsExt},
    },
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use api::Config;
use forward::settings::MAX_ROUTES;
use ipnet::IpNet;
use nix::libc::O_NOFOLLOW;
use wire::Distance;

use super::fpm::{Event, Fpm};
use crate::warnings::Warnings;

pub const KERNEL_METRIC: u32 = 20;
/// A warning of this subject stands while routes of FRR's lack their distances.
pub const SUBJECT: &str = "FRR's distances";
/// zebra tries to connect every 5 s.
const PATIENCE: Duration = Duration::from_secs(8);
/// Nothing marks the end of the routes that zebra sends when it connects. By this time they have all come.
const DUMP_TIME: Duration = Duration::from_secs(60);
const MOST_METRICS: usize = 2 * MAX_ROUTES;

/// Says whether a route of the kernel's is zebra's. The numbers are those of FRR's protocols.
pub fn has_made(protocol: u8, metric: u32) -> bool {
    metric == KERNEL_METRIC && matches!(protocol, 11 | 42 | 186..=198)
}

#[derive(Default)]
pub struct Zebra {
    fpm: Option<Fpm>,
    has_wrong_module: bool,
    metrics: HashMap<IpNet, u32>,
    /// The metrics from an earlier connection or run, and when they are forgotten.
    earlier: HashMap<IpNet, u32>,
    end_of_dump: Option<Instant>,
    /// The kernel's routes via neighbours that are zebra's, and those of them that have no distance.
    routes: HashSet<IpNet>,
    lacking: HashSet<IpNet>,
    lacking_since: Option<Instant>,
    copy: Option<Copy>,
}

/// A file with the metrics, which bridges the seconds after a restart until zebra has connected again.
struct Copy {
    file: File,
    is_stale: bool,
    next_write: Instant,
}

impl Zebra {
    pub fn open(config: &Config, table: u32) -> Result<Self> {
        let Some(address) = config.fpm else { return Ok(Self::default()) };
        let fpm = Fpm::listen(address, table)
            .with_context(|| format!("fpm: cannot listen at {address}"))?;
        let mut path = config.control_socket.clone().into_os_string();
        path.push(".fpm");
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .custom_flags(O_NOFOLLOW)
            .open(&path);
        let file = file.with_context(|| format!("cannot open {path:?}"))?;
        let entry = |line: &str| {
            let (prefix, metric) = line.strip_suffix('\n')?.split_once(' ')?;
            Some((prefix.parse().ok()?, metric.parse().ok()?))
        };
        let text = io::read_to_string(&file).unwrap_or_default();
        let earlier = text.split_inclusive('\n').filter_map(entry).take(MOST_METRICS).collect();
        let copy = Copy { file, is_stale: false, next_write: Instant::now() };
        Ok(Self { fpm: Some(fpm), earlier, copy: Some(copy), ..Self::default() })
    }

    pub fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.fpm.as_ref().map(AsFd::as_fd)
    }

    /// Notes that the kernel has a route of zebra's via neighbours, and returns its distance.
    pub fn add_route(&mut self, prefix: IpNet) -> Distance {
        let metric = self.metrics.get(&prefix).or(self.earlier.get(&prefix)).copied();
        let distance = |metric: u32| Distance::try_from(i64::from(metric)).ok();
        let known = match metric {
            Some(0) if prefix.prefix_len() == 0 => Some(Distance::GREATEST),
            _ => metric.and_then(distance),
        };
        self.routes.insert(prefix);
        match known {
            Some(_) => self.lacking.remove(&prefix),
            None => self.lacking.insert(prefix),
        };
        // With either of these, the route still serves this router's own clients.
        known.or(distance(KERNEL_METRIC).filter(|_| metric.is_none())).unwrap_or(Distance::GREATEST)
    }

    pub fn remove_route(&mut self, prefix: IpNet) {
        self.routes.remove(&prefix);
        self.lacking.remove(&prefix);
    }

    pub fn remove_all_routes(&mut self) {
        self.routes.clear();
        self.lacking.clear();
    }

    /// Takes what zebra has sent. Returns the routes of the kernel's that it concerns, with their new distances.
    pub fn take_changes(&mut self) -> Vec<(IpNet, Distance)> {
        let mut changed = Vec::new();
        for event in self.fpm.as_mut().map(Fpm::take_events).unwrap_or_default() {
            match event {
                Event::Connected => {
                    log::info!("fpm: zebra has connected");
                    let room = MOST_METRICS.saturating_sub(self.earlier.len());
                    self.earlier.extend(self.metrics.drain().take(room));
                    (self.has_wrong_module, self.end_of_dump) =
                        (false, Some(Instant::now() + DUMP_TIME));
                }
                Event::WrongModule if !self.has_wrong_module => {
                    self.has_wrong_module = true;
                    changed.extend(self.metrics.drain().chain(self.earlier.drain()).map(|it| it.0));
                }
                Event::Route(prefix, metric) if !self.has_wrong_module => {
                    self.earlier.remove(&prefix);
                    match metric.filter(|_| self.metrics.len() < MOST_METRICS) {
                        Some(metric) => self.metrics.insert(prefix, metric),
                        None => self.metrics.remove(&prefix),
                    };
                    changed.push(prefix);
                }
                _ => {}
            }
        }
        if self.end_of_dump.take_if(|end| Instant::now() >= *end).is_some() {
            changed.extend(std::mem::take(&mut self.earlier).into_keys());
        }
        self.save(!changed.is_empty());
        changed.retain(|prefix| self.routes.contains(prefix));
        changed.into_iter().map(|prefix| (prefix, self.add_route(prefix))).collect()
    }

    /// Writing takes at most a twentieth of the time.
    fn save(&mut self, has_changed: bool) {
        let (Some(copy), start) = (&mut self.copy, Instant::now()) else { return };
        copy.is_stale |= has_changed;
        if copy.is_stale && start >= copy.next_write {
            let mut text = String::new();
            self.earlier
                .iter()
                .chain(&self.metrics)
                .for_each(|(prefix, metric)| _ = writeln!(text, "{prefix} {metric}"));
            if let Err(error) =
                copy.file.set_len(0).and_then(|()| copy.file.write_all_at(text.as_bytes(), 0))
            {
                log::warn!(
                    "fpm: cannot save zebra's metrics, so after a restart they may be missing for 5 s: {error}"
                );
            }
            (copy.is_stale, copy.next_write) = (false, start + 20 * start.elapsed());
        }
    }

    pub fn report(&mut self, warnings: &Warnings) {
        let is_connected = self.fpm.as_ref().is_some_and(Fpm::is_connected);
        // The right module gives connected subnets the metric 0.
        let has_wrong_module = self.has_wrong_module
            || !self.metrics.is_empty() && self.metrics.values().all(|&it| it == KERNEL_METRIC);
        let doubtful = if is_connected && !has_wrong_module { &self.lacking } else { &self.routes };
        let Some(example) = doubtful.iter().next() else {
            self.lacking_since = None;
            return warnings.withdraw(SUBJECT);
        };
        let is_overdue = self.lacking_since.get_or_insert_with(Instant::now).elapsed() >= PATIENCE;
        let all_alike = "zebra gives them all the metric 20";
        let (cause, cure) = match &self.fpm {
            None => (all_alike, "set fpm = true, and start zebra with -M fpm:netlink"),
            _ if has_wrong_module => {
                (all_alike, "start zebra with -M fpm:netlink, in place of dplane_fpm_nl")
            }
            _ if !is_overdue => return,
            _ if !is_connected => ("zebra is not connected", "start zebra with -M fpm:netlink"),
            Some(_) => (
                "their metrics are 0, or are no distances",
                "set a metric that grows with each hop, as docs/routing.md shows",
            ),
        };
        let finding = format!(
            "routes of FRR's lack their distances, since {cause}, so TFR drops what crosses two links: {}, such as that to {example}",
            doubtful.len()
        );
        if warnings.raise(SUBJECT, "routes", &finding, cure) {
            log::warn!("{finding}\n  help: {cure}");
        }
    }
}
