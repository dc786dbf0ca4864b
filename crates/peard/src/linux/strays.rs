//! Warns of addresses that somebody has put on a TAP by hand. Linux has them, but the packet path does not.

use std::{collections::BTreeSet, io};

use forward::Settings;
use ipnet::IpNet;
use nix::libc::{RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR};

use super::{
    interface::{Interface, addresses_for, all_addresses},
    netlink::Netlink,
};

/// One check takes at most this many of Linux's announcements.
const MOST_EVENTS: usize = 4096;

pub struct Strays {
    events: Netlink,
    /// Those that are in the log already, each with its interface's index.
    known: BTreeSet<(u32, IpNet)>,
}

impl Strays {
    pub fn watch() -> io::Result<Self> {
        let events = Netlink::subscribe(&[RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV6_IFADDR])?;
        Ok(Self { events, known: BTreeSet::new() })
    }

    /// `taps` is indexed by port.
    pub fn check(&mut self, taps: &[Option<Interface>], settings: &Settings) -> io::Result<()> {
        let is_news = |_: &usize| {
            !self.events.receive().is_err_and(|it| it.kind() == io::ErrorKind::WouldBlock)
        };
        if (0..MOST_EVENTS).take_while(is_news).count() == 0 {
            return Ok(());
        }
        let (all, known) = (all_addresses(&mut Netlink::open()?)?, std::mem::take(&mut self.known));
        for (tap, port) in
            taps.iter().zip(&settings.ports).filter_map(|(tap, port)| Some((tap.as_ref()?, port)))
        {
            let wanted = addresses_for(port, settings);
            for &(index, address) in
                all.iter().filter(|it| it.0 == tap.index && !wanted.contains(&it.1))
            {
                if self.known.insert((index, address)) && !known.contains(&(index, address)) {
                    log::warn!(
                        tap = &*tap.name, address:%;
                        "the TAP {:?} has the address {address}, which is not in the configuration, so the router \
                         takes no traffic for it\n  help: add it to the port's addresses, and reload",
                        tap.name
                    );
                }
            }
        }
        Ok(())
    }
}
