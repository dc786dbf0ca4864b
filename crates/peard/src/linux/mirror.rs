//! Keeps a copy of one of the kernel's routing tables.
//!
//! Route events are applied as they arrive. When events are not enough to keep the copy right, the
//! whole table is read again. That happens after an overrun, after anything that makes the kernel
//! remove routes without an event, and when two routes have the same prefix and metric, so that
//! only their order decides.

use std::{
    collections::{BTreeMap, HashSet, btree_map::Entry},
    io,
    os::fd::AsFd,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use forward::{Reserved, Route, RouteError, settings::MAX_ROUTES};
use netlink_packet_core::NLM_F_REPLACE;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message, link::LinkMessage, route::RouteMessage,
};
use nix::{
    libc::{
        ENOBUFS, RTM_DELADDR, RTM_DELLINK, RTM_DELROUTE, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWROUTE,
        RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV6_ROUTE, RTNLGRP_LINK, RTNLGRP_NEXTHOP,
    },
    poll::{PollFd, PollFlags, poll},
};

use super::{
    netlink::{Netlink, RawMessage},
    nexthops::{Nexthops, RTM_DELNEXTHOP, RTM_NEWNEXTHOP},
    route::{Resolve, Translator},
    zebra::{self, Zebra},
};
use crate::{control_plane::ControlThread, rib::Key, runtime::Runtime};

/// Up to this many netlink datagrams are applied under one lock, and in one change of the trie.
const BATCH: usize = 4096;
const TICK_MILLISECONDS: u8 = 200;
/// The kernel may have several routes to a prefix.
const MOST_ROUTES: usize = 2 * MAX_ROUTES;

enum Change {
    Add,
    Replace,
    Delete,
}

pub struct Mirror<'a> {
    runtime: &'a Runtime,
    events: Netlink,
    translator: Translator<'a>,
    /// The keys for which the kernel may have another route than the one in our copy.
    duplicates: HashSet<Key>,
    /// How many of those the last reading of the table left. The rest may be of routes that have gone since.
    duplicates_at_read: usize,
    is_stale: bool,
    /// The table is not read again before this, so that reading takes at most half of the time.
    next_read: Instant,
}

impl<'a> Mirror<'a> {
    /// `taps` holds the interface index of each port's TAP. The table is read before this returns.
    pub fn open(
        runtime: &'a Runtime,
        table: u32,
        taps: &[Option<u32>],
        control: &mut ControlThread,
    ) -> Result<Self> {
        const FAILURE: &str = "cannot read the kernel's routes";
        let zebra = Zebra::open(&runtime.config, table)?;
        let events = Netlink::subscribe(&[
            RTNLGRP_LINK,
            RTNLGRP_IPV4_IFADDR,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_ROUTE,
            RTNLGRP_NEXTHOP,
        ])
        .context(FAILURE)?;
        let mut mirror = Self {
            runtime,
            events,
            translator: Translator::new(&runtime.config.settings, table, taps, zebra),
            duplicates: HashSet::new(),
            duplicates_at_read: 0,
            is_stale: false,
            next_read: Instant::now(),
        };
        mirror
            .read_table(&mut |port, address| {
                control.call(|it, now| it.resolve_next_hop(now, port, address))
            })
            .context(FAILURE)?;
        Ok(mirror)
    }

    /// Runs until the router stops.
    pub fn run(mut self) {
        let control = &self.runtime.control;
        // Only a next hop that is new needs the control thread.
        let resolve = &mut |port, address| match control.neighbors().at_address(port, address) {
            Some(id) => Ok(id),
            None => control.call(move |it, now| it.resolve_next_hop(now, port, address))?,
        };
        let (mut second, mut settings) = (0, self.runtime.settings.load_full());
        while !self.runtime.shared.stop.load(Relaxed) {
            let wait = if self.is_stale { TICK_MILLISECONDS / 10 } else { TICK_MILLISECONDS };
            let sockets = self.translator.zebra.socket().into_iter().chain([self.events.as_fd()]);
            let _ = poll(
                &mut Vec::from_iter(sockets.map(|it| PollFd::new(it, PollFlags::POLLIN))),
                wait,
            );
            let old = std::mem::replace(&mut settings, self.runtime.settings.load_full());
            if !Arc::ptr_eq(&old, &settings) {
                self.translator.reserved = Reserved::new(&settings);
                self.is_stale = true;
            }
            self.take_events(resolve);
            self.take_distances();
            let now = self.runtime.shared.clock.seconds();
            if std::mem::replace(&mut second, now) != now {
                self.translator.left_out.report(&self.runtime.warnings);
                self.translator.zebra.report(&self.runtime.warnings);
                if self.runtime.free_neighbor_places() {
                    self.is_stale |= std::mem::take(&mut self.translator.has_lacked_a_place);
                }
            }
            self.is_stale |= control.take_routes_are_stale();
            if self.is_stale
                && Instant::now() >= self.next_read
                && let Err(error) = self.read_table(resolve)
            {
                log::warn!("cannot read the kernel's routes: {error}");
                self.is_stale = true;
                self.next_read = Instant::now() + Duration::from_secs(1);
            }
        }
    }

    fn take_distances(&mut self) {
        let changes = self.translator.zebra.take_changes();
        if changes.is_empty() {
            return;
        }
        let mut rib = self.runtime.rib();
        for &(prefix, distance) in &changes {
            rib.kernel
                .entry((prefix, zebra::KERNEL_METRIC))
                .and_modify(|route| route.distance = distance);
        }
        rib.refresh(changes.into_iter().map(|(prefix, _)| prefix));
    }

    fn take_events(&mut self, resolve: Resolve) {
        let mut changes = Vec::new();
        for _ in 0..BATCH {
            let events = match self.events.receive() {
                Ok(events) => events,
                Err(error) if error.raw_os_error() == Some(ENOBUFS) => {
                    if !std::mem::replace(&mut self.is_stale, true) {
                        log::info!("netlink overrun: reading the kernel's routes again");
                    }
                    continue;
                }
                Err(_) => break,
            };
            for raw in events {
                let change = match raw.kind {
                    RTM_NEWROUTE if raw.flags & NLM_F_REPLACE != 0 => Change::Replace,
                    RTM_NEWROUTE => Change::Add,
                    RTM_DELROUTE => Change::Delete,
                    RTM_NEWNEXTHOP => {
                        self.is_stale |= self.translator.nexthops.set(&raw);
                        continue;
                    }
                    kind => {
                        let is_our_link = raw
                            .interface()
                            .is_some_and(|index| self.translator.ports.contains_key(&index));
                        self.is_stale |= matches!(
                            (kind, is_our_link),
                            (RTM_NEWLINK | RTM_DELLINK | RTM_NEWADDR, true)
                                | (RTM_DELADDR | RTM_DELNEXTHOP, _)
                        );
                        continue;
                    }
                };
                if !self.is_stale {
                    changes.extend(
                        self.translator
                            .read(&raw, resolve)
                            .map(|(key, route)| (change, key, route)),
                    );
                }
            }
        }
        if !changes.is_empty() {
            self.apply(changes);
        }
    }

    fn apply(&mut self, changes: Vec<(Change, Key, Option<Route>)>) {
        let mut rib = self.runtime.rib();
        let mut prefixes = Vec::new();
        for (change, key, route) in changes {
            prefixes.push(key.0);
            let is_unique = !self.duplicates.contains(&key);
            let has_room = rib.kernel.len() < MOST_ROUTES;
            match (change, rib.kernel.entry(key), route) {
                (Change::Add | Change::Replace, Entry::Vacant(place), Some(route)) if has_room => {
                    _ = place.insert(route)
                }
                (Change::Add | Change::Replace, Entry::Vacant(_), Some(_)) => {
                    self.translator.left_out.add(key, RouteError::TooMany.to_string().into())
                }
                (Change::Add, _, None) | (Change::Replace, Entry::Vacant(_), None)
                    if self.duplicates.len() < MOST_ROUTES =>
                {
                    _ = self.duplicates.insert(key)
                }
                (_, Entry::Vacant(_), _) | (Change::Add | Change::Delete, _, None) => {}
                // This is a duplicate, or an event from before the table was last read.
                (Change::Add, Entry::Occupied(ours), Some(route)) if *ours.get() == route => {
                    _ = self.duplicates.insert(key)
                }
                (Change::Replace, Entry::Occupied(mut ours), Some(route)) if is_unique => {
                    _ = ours.insert(route)
                }
                (Change::Delete, Entry::Occupied(ours), Some(route))
                    if is_unique && *ours.get() == route =>
                {
                    _ = ours.remove()
                }
                _ => self.is_stale = true,
            }
        }
        self.is_stale |= self.duplicates.len() > 2 * self.duplicates_at_read + BATCH;
        rib.refresh(prefixes);
    }

    fn read_table(&mut self, resolve: Resolve) -> io::Result<()> {
        let start = Instant::now();
        let mut netlink = Netlink::open()?;
        let mut table = BTreeMap::new();
        // Queued events are discarded, since the dump includes their effects. Besides, a socket
        // that has overrun takes no new events until it is empty.
        while !self.events.receive().is_err_and(|error| error.raw_os_error() != Some(ENOBUFS)) {}
        // The kernel reports a link's change before it has removed the link's routes. It holds the
        // RTNL lock for both, and this request waits for that lock.
        let mut loopback = LinkMessage::default();
        loopback.header.index = 1;
        netlink.request(Message::GetLink(loopback), 0)?;

        self.is_stale = false;
        self.duplicates.clear();
        self.translator.nexthops = Nexthops::read(&mut netlink)?;
        self.translator.zebra.remove_all_routes();
        self.translator.left_out.start_again();
        let mut take = |raw: RawMessage| {
            let Some((key, route)) = self.translator.read(&raw, resolve) else { return };
            if table.len().max(self.duplicates.len()) >= MOST_ROUTES {
                return self.translator.left_out.add(key, RouteError::TooMany.to_string().into());
            }
            // Of duplicates, the kernel uses the one that it lists first.
            match (table.entry(key), route) {
                (Entry::Vacant(place), Some(route)) => _ = place.insert(route),
                _ => _ = self.duplicates.insert(key),
            }
        };
        for family in [AddressFamily::Inet, AddressFamily::Inet6] {
            let mut all = RouteMessage::default();
            all.header.address_family = family;
            netlink.dump(Message::GetRoute(all), &mut take)?;
        }
        self.duplicates_at_read = self.duplicates.len();
        self.runtime.rib().replace_kernel(table);
        self.next_read = Instant::now() + start.elapsed();
        Ok(())
    }
}
