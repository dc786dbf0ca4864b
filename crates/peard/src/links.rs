//! Keeps each TAP in step with its port. This is the main thread's job, since no other has `CAP_NET_ADMIN`.

use std::{
    sync::{
        Arc,
        atomic::Ordering::{Relaxed, SeqCst},
    },
    time::{Duration, Instant},
};

use forward::PortId;

use crate::{
    linux::{Holder, Interface, Strays, own_routes},
    multicast::Groups,
    runtime::Runtime,
};

/// A NIC takes a while to get its link back after a start. The routing daemon is not told of that.
const LINK_START_TIME: Duration = Duration::from_secs(3);

pub struct Links<'a> {
    runtime: &'a Runtime,
    /// This is indexed by port.
    taps: Vec<Option<Interface>>,
    /// The carrier that each TAP was last given.
    carriers: Vec<Option<bool>>,
    holder: Option<Holder>,
    strays: Option<Strays>,
    groups: Groups,
    started: Instant,
}

impl<'a> Links<'a> {
    pub fn new(runtime: &'a Runtime, taps: Vec<Option<Interface>>, holder: Option<Holder>) -> Self {
        let warn = |error: &_| log::warn!("cannot watch the TAPs' addresses: {error}");
        let strays = taps
            .iter()
            .any(Option::is_some)
            .then(|| Strays::watch().inspect_err(warn).ok())
            .flatten();
        Self {
            runtime,
            strays,
            groups: Groups::new(runtime),
            carriers: vec![None; taps.len()],
            taps,
            holder,
            started: Instant::now(),
        }
    }

    pub fn check(&mut self) {
        self.follow_links();
        self.follow_addresses();
        self.follow_routes();
        self.groups.follow(self.runtime);
        if self.holder.take_if(Holder::has_ended).is_some() {
            log::warn!(
                "the process that holds the TAPs has ended, so they will not outlast the next restart"
            );
        }
    }

    /// This thread must not wait for the RIB, so it tries again in its next turn.
    fn follow_routes(&self) {
        let (runtime, is_stale) = (self.runtime, &self.runtime.are_own_routes_stale);
        let own_tap =
            runtime.config.settings.linux_port().and_then(|port| self.taps[port.index()].as_ref());
        let Some(tap) = own_tap.filter(|_| is_stale.load(Relaxed)) else { return };
        let Ok(rib) = runtime.rib.try_lock() else { return };
        is_stale.store(false, Relaxed);
        let wanted = own_routes::wanted(rib.routes(), &runtime.config, &runtime.settings.load());
        drop(rib);
        if let Err(error) = own_routes::install(tap, &wanted) {
            log::warn!("cannot give Linux the routes from the file and from pearctl: {error}");
        }
    }

    fn follow_addresses(&mut self) {
        let (runtime, is_stale) = (self.runtime, self.runtime.are_taps_stale.load(SeqCst));
        let settings = runtime.settings.load_full();
        if is_stale {
            for (tap, port) in self.taps.iter().zip(&settings.ports) {
                if let Some(tap) = tap
                    && let Err(error) = tap.configure(port, &settings)
                {
                    log::error!("cannot give the TAP {:?} its new addresses: {error}", tap.name);
                }
            }
            runtime.are_own_routes_stale.store(true, Relaxed);
            // Another reload may have come meanwhile.
            runtime.are_taps_stale.store(false, SeqCst);
            runtime
                .are_taps_stale
                .fetch_or(!Arc::ptr_eq(&settings, &runtime.settings.load()), SeqCst);
        } else if let Some(Err(error)) =
            self.strays.as_mut().map(|it| it.check(&self.taps, &settings))
        {
            log::debug!("cannot read the TAPs' addresses: {error}");
        }
    }

    fn follow_links(&mut self) {
        let runtime = self.runtime;
        for (at, (port, state)) in
            runtime.config.ports.iter().zip(&runtime.shared.ports).enumerate()
        {
            let is_up = state.device().is_none_or(dpdk::Port::link_up);
            if state.is_up.load(Relaxed) != is_up {
                state.is_up.store(is_up, Relaxed);
                log::info!(port = &*port.name, up = is_up; "port {:?}: link {}", port.name, if is_up { "up" } else { "down" });
            }
            let is_shut = runtime.shared.shut.has(PortId(at as u8));
            let is_starting = !is_up
                && !is_shut
                && self.carriers[at].is_none()
                && self.started.elapsed() < LINK_START_TIME;
            let is_up = is_up && !is_shut;
            // The TAP's carrier follows the link, so that a routing protocol need not wait for its own timers.
            if let Some(tap) = &self.taps[at]
                && !is_starting
                && self.carriers[at].replace(is_up) != Some(is_up)
                && let Err(error) = tap.set_carrier(is_up)
            {
                log::warn!(port = &*port.name; "port {:?}: cannot set its TAP's carrier: {error}", port.name);
            }
        }
    }
}
