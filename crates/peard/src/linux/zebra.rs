//! The distances of FRR's routes. zebra gives them all one metric in the kernel, and tells the real one only by FPM.
//!
//! Which routes there are, and their next hops, is still for the kernel to say. A wrong distance makes no loop.

use std::{
    collections::{HashMap, HashSet},
    os::fd::{AsFd, BorrowedFd},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use api::Config;
use forward::settings::MAX_ROUTES;
use ipnet::IpNet;
use wire::Distance;

use super::{
    fpm::{Event, Fpm},
    metric_file::MetricFile,
};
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
    file: Option<MetricFile>,
}

impl Zebra {
    pub fn open(config: &Config, table: u32) -> Result<Self> {
        let Some(address) = config.fpm else { return Ok(Self::default()) };
        let fpm = Fpm::listen(address, table)
            .with_context(|| format!("fpm: cannot listen at {address}"))?;
        let file = MetricFile::open(&config.control_socket)?;
        let earlier = HashMap::from_iter(file.read(MOST_METRICS));
        Ok(Self { fpm: Some(fpm), earlier, file: Some(file), ..Self::default() })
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
        if let Some(file) = &mut self.file {
            file.save(!changed.is_empty(), self.earlier.iter().chain(&self.metrics));
        }
        changed.retain(|prefix| self.routes.contains(prefix));
        changed.into_iter().map(|prefix| (prefix, self.add_route(prefix))).collect()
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
