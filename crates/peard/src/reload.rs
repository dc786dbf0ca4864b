//! Applies a changed configuration while traffic runs: all of it, or nothing.

use std::{
    net::{SocketAddr, TcpListener},
    path::Path,
    sync::{
        Arc,
        atomic::{
            AtomicBool,
            Ordering::{Relaxed, SeqCst},
        },
        mpsc::{self, Receiver, RecvTimeoutError, Sender},
    },
    thread,
    time::{Duration, Instant},
};

use api::{Config, control::Reloaded};
use forward::{NeighborId, Route, Settings, Source, saved::Withdrawn};
use ipnet::IpNet;

use crate::{
    control_plane::Stopping, logging, metrics, notify::Notifier, privileges, runtime::Runtime,
};

const TICK: Duration = Duration::from_millis(100);
/// A reload waits at most this long for the other threads.
const FOLLOWING_TIME: Duration = Duration::from_secs(2);

/// It has a thread of its own, since a full table takes seconds to read.
pub struct Reloader {
    runtime: Arc<Runtime>,
    /// The configuration in force. Its routes are in the RIB.
    config: Arc<Config>,
    metrics: Option<metrics::Server>,
}

impl Reloader {
    pub fn new(runtime: Arc<Runtime>, listener: Option<TcpListener>) -> Self {
        let mut reloader = Self { config: Arc::clone(&runtime.config), runtime, metrics: None };
        reloader.serve_metrics(listener);
        reloader
    }

    /// Runs until the router stops. Each request is the channel on which its client wants the
    /// outcome.
    pub fn run(
        mut self,
        requests: Receiver<Sender<Result<Reloaded, String>>>,
        is_signalled: &AtomicBool,
        notifier: &Notifier,
    ) {
        let mut second = 0;
        while !self.runtime.shared.stop.load(Relaxed) {
            let request = requests.recv_timeout(TICK).ok();
            self.follow_merges();
            let now = self.runtime.shared.clock.seconds();
            if std::mem::replace(&mut second, now) != now && self.config.kernel_table.is_none() {
                self.runtime.free_neighbor_places();
            }
            if !is_signalled.swap(false, Relaxed) && request.is_none() {
                continue;
            }
            notifier.reloading();
            let outcome = self.reload();
            self.runtime.reload_has_failed.store(outcome.is_err(), Relaxed);
            match outcome {
                Ok(Reloaded { routes_set, routes_removed }) => {
                    log::info!(routes_set, routes_removed; "reloaded")
                }
                Err(ref error) => log::error!("nothing was reloaded: {error}"),
            }
            notifier.ready();
            let _ = request.map(|reply| reply.send(outcome));
        }
    }

    /// Updates the routes added with `pearctl` when two neighbours turn out to be one. The control
    /// thread cannot do this, since it must not wait for the RIB.
    fn follow_merges(&self) {
        while let Some((old, new)) = self.runtime.control.take_merge() {
            if let Err(error) = self.runtime.rib().repoint(old, new) {
                let name = self.runtime.neighbor_name(new);
                log::warn!("a route to neighbor {name:?} stays down: {error}");
            }
        }
    }

    fn reload(&mut self) -> Result<Reloaded, String> {
        let old = Arc::clone(&self.config);
        let path = &old.service.files[0];
        let mut new = self.load(path)?;
        let fixed = old.changes_that_need_a_restart(&new);
        if !fixed.is_empty() {
            return Err(format!(
                "{}: only a restart can change {}\n  help: restart peard, or undo that to reload the rest",
                path.display(),
                fixed.join(", ")
            ));
        }
        // The secret, the MACs and the cores were only known once the router had started.
        let read = std::mem::replace(&mut new.settings, old.settings.clone());
        (new.settings.neighbors, new.settings.hosts, new.settings.limits) =
            (read.neighbors, read.hosts, read.limits);
        for (port, read) in new.settings.ports.iter_mut().zip(read.ports) {
            port.addresses = read.addresses;
        }
        new.engine.cores.clone_from(&old.engine.cores);

        let moves_metrics = old.service.metrics != new.service.metrics;
        let moved = if moves_metrics { self.move_metrics(new.service.metrics) } else { Ok(()) };
        let routes = std::mem::take(&mut new.routes);
        let outcome = moved.and_then(|()| self.reroute(&new, routes));
        if outcome.is_ok() {
            self.adopt(new);
        }
        // An address that was taken at the start may also have fallen free since.
        if moves_metrics && outcome.is_err() || self.metrics.is_none() {
            let wanted = self.config.service.metrics;
            self.move_metrics(wanted).unwrap_or_else(|error| log::warn!("{error}"));
        }
        outcome
    }

    /// Another thread reads the files, so that a read that hangs holds up neither merges nor a stop.
    fn load(&self, path: &Path) -> Result<Config, String> {
        let (sender, loaded) = mpsc::channel();
        let path = path.to_owned();
        let load = move || _ = sender.send(Config::load(&path).map_err(|it| it.to_string()));
        thread::Builder::new().name("load".into()).spawn(load).map_err(|it| it.to_string())?;
        loop {
            match loaded.recv_timeout(TICK) {
                Ok(outcome) => return outcome,
                Err(RecvTimeoutError::Timeout) if !self.runtime.shared.stop.load(Relaxed) => {
                    self.follow_merges();
                }
                Err(_) => return Err(Stopping.into()),
            }
        }
    }

    /// The old address is given up first, because the new one may include it.
    fn move_metrics(&mut self, to: Option<SocketAddr>) -> Result<(), String> {
        self.metrics = None;
        self.serve_metrics(to.map(metrics::listen).transpose()?);
        Ok(())
    }

    fn serve_metrics(&mut self, listener: Option<TcpListener>) {
        let start = |listener| metrics::Server::start(listener, Arc::clone(&self.runtime));
        let warn = |error: &_| log::warn!("cannot serve metrics: {error}");
        self.metrics = listener.and_then(|listener| start(listener).inspect_err(warn).ok());
    }

    /// New neighbours come up, then the routes change, and then the old neighbours go.
    fn reroute(&self, new: &Config, mut routes: Vec<(IpNet, Route)>) -> Result<Reloaded, String> {
        let mut rib = self.runtime.rib();
        let ids = self.admit_neighbors(new)?;
        // The file's routes number the neighbours by their places in the file.
        for (_, route) in &mut routes {
            let next_hops = route.next_hops().iter().map(|next| ids[next.index()]);
            if !next_hops.clone().eq(route.next_hops().iter().copied()) {
                *route = Route::via(next_hops.collect(), route.distance);
            }
        }
        let outcome = rib.readdress(&new.settings).and_then(|removed| {
            let outcome = rib.reconfigure(&routes);
            match outcome {
                Ok(_) => log_removed(&removed),
                Err(_) => rib.put_back(&self.config.settings, &removed)?,
            }
            outcome
        });
        if outcome.is_err() {
            self.reconfigure(&self.config, self.admit_neighbors(&self.config)?)?;
            return outcome;
        }
        for prefix in rib.delete_through(&self.reconfigure(new, ids)?) {
            log::warn!(prefix:%; "route to {prefix} deleted with its neighbor");
        }
        self.runtime.note_added_routes(&rib);
        outcome
    }

    fn admit_neighbors(&self, config: &Config) -> Result<Vec<NeighborId>, String> {
        let wanted = config.for_control_plane(&self.runtime.name).neighbors;
        self.runtime.control.call(move |control, now| control.admit_neighbors(now, &wanted))?
    }

    /// Returns the neighbours that are gone for good.
    fn reconfigure(
        &self,
        config: &Config,
        ids: Vec<NeighborId>,
    ) -> Result<Vec<NeighborId>, Stopping> {
        let config = config.for_control_plane(&self.runtime.name);
        self.runtime.control.call(move |control, now| control.reconfigure(now, config, &ids))
    }

    fn adopt(&mut self, new: Config) {
        let shared = &self.runtime.shared;
        logging::configure(&new.service);
        privileges::warn_of_open_keys(&new);
        shared.spin.store(new.engine.spin, Relaxed);
        for (state, port) in shared.ports.iter().zip(&new.ports) {
            state.has_key.store(port.key.is_some(), Relaxed);
        }
        self.adopt_settings(&new.settings);
        self.config = Arc::new(new);
    }

    /// Applies the hosts, the addresses and the quotas, and waits until the workers and the TAPs have followed.
    fn adopt_settings(&self, new: &Settings) {
        let (runtime, old) = (&self.runtime, &self.config.settings);
        let is_readdressed =
            old.ports.iter().zip(&new.ports).any(|(old, new)| old.addresses != new.addresses);
        if !is_readdressed && old.hosts == new.hosts && old.limits == new.limits {
            return;
        }
        let router = &runtime.shared.router;
        let Withdrawn { drt, bindings, .. } = router.reload(new, runtime.shared.clock.seconds());
        if drt + bindings != 0 {
            log::warn!(drt, bindings; "the configuration no longer allows some entries, and their connections may have ended: bindings {bindings}, aliases {drt}");
        }
        if is_readdressed {
            runtime.settings.store(new.clone().into());
            runtime.are_taps_stale.store(true, SeqCst);
        }
        runtime.control.ask_for_saving();
        let start = Instant::now();
        while start.elapsed() < FOLLOWING_TIME
            && (runtime.are_taps_stale.load(SeqCst) || router.missing_hosts() != 0)
        {
            thread::sleep(TICK / 10);
        }
        if let hosts @ 1.. = router.missing_hosts() {
            log::warn!(hosts; "configured addresses wait for room among the bindings: {hosts}\n  help: raise limits.hosts, and restart");
        }
    }
}

fn log_removed(routes: &[(IpNet, Route)]) {
    for (prefix, _) in routes.iter().filter(|(_, route)| route.source == Source::Control) {
        log::warn!(prefix:%; "route to {prefix} deleted, since a port's addresses have changed");
    }
}
