//! Gives Linux the routes from the file and from `pearctl`, so that the router's own traffic can take them.
//!
//! Each leads into the router's own TAP, and the FIB does the rest.

use std::{collections::BTreeSet, io, net::IpAddr};

use api::Config;
use forward::{Routes, Settings, Source};
use ipnet::IpNet;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    route::{RouteAddress, RouteAttribute, RouteMessage},
};
use nix::libc::{RTA_DST, RTA_OIF, RTA_PREFSRC, RTA_PRIORITY};

use super::{
    interface::Interface,
    netlink::{Netlink, ROUTE},
};

/// Any other route to the same prefix wins, such as a default for management. FRR takes the top byte for the
/// administrative distance, so its routes win too.
const METRIC: u32 = 255 << 24 | 8192;
/// A family with more routes than this gets one default route in their place.
const MOST: usize = 4096;

/// A prefix, and the source address for it. Linux might choose one that the router may not send from.
type OwnRoute = (IpNet, IpAddr);

pub fn wanted(routes: &Routes, config: &Config, settings: &Settings) -> BTreeSet<OwnRoute> {
    let with_taps = config.ports.iter().zip(&settings.ports).filter(|(port, _)| port.tap.is_some());
    let on_taps = with_taps.flat_map(|(_, port)| &port.addresses).map(IpNet::addr);
    let sources = Vec::from_iter(settings.loopback_addresses().chain(on_taps));
    let mut wanted = BTreeSet::new();
    for default in [IpNet::V4(Default::default()), IpNet::V6(Default::default())] {
        let of_family = sources.iter().filter(|it| default.contains(*it));
        let Some(&source) = of_family.min_by_key(|&&it| settings.is_in_scope(it)) else { continue };
        let all = routes.iter_from(default).take_while(|(prefix, _)| default.contains(prefix));
        let given =
            all.filter(|(_, route)| matches!(route.source, Source::Config | Source::Control));
        let prefixes = Vec::from_iter(given.map(|(prefix, _)| prefix).take(MOST + 1));
        let prefixes = if prefixes.len() > MOST { vec![default] } else { prefixes };
        wanted.extend(prefixes.into_iter().map(|prefix| (prefix, source)));
    }
    wanted
}

/// Changes only what is not right yet. Some may be left from before a restart.
pub fn install(tap: &Interface, wanted: &BTreeSet<OwnRoute>) -> io::Result<()> {
    let netlink = &mut Netlink::open()?;
    let present = read(tap, netlink)?;
    let message = |&(prefix, source): &OwnRoute| {
        let mut route = tap.route_to(prefix, METRIC);
        route.attributes.push(RouteAttribute::PrefSource(RouteAddress::from(source)));
        route
    };
    for stale in present.difference(wanted) {
        // Linux may have removed it meanwhile, with its source address.
        let _ = netlink.request(Message::DelRoute(message(stale)), 0);
    }
    let add = |new| netlink.request(Message::NewRoute(message(new)), NLM_F_CREATE | NLM_F_REPLACE);
    wanted.difference(&present).try_for_each(add)
}

fn read(tap: &Interface, netlink: &mut Netlink) -> io::Result<BTreeSet<OwnRoute>> {
    // Before Linux 4.20 the whole table comes, which is only slower.
    let _ = netlink.filter_dumps();
    let (mut present, mut request) = (BTreeSet::new(), RouteMessage::default());
    request.attributes.push(RouteAttribute::Oif(tap.index));
    netlink.dump(Message::GetRoute(request), |raw| {
        let route = || {
            let ([_, len, ..], source) =
                (raw.fixed_part::<ROUTE>()?, raw.address(ROUTE, RTA_PREFSRC)?);
            let prefix = IpNet::new(raw.address(ROUTE, RTA_DST).unwrap_or(source), len).ok()?;
            let is_ours = [RTA_OIF, RTA_PRIORITY].map(|it| raw.number(ROUTE, it))
                == [tap.index, METRIC].map(Some);
            is_ours.then_some((prefix.trunc(), source))
        };
        present.extend(route());
    })?;
    Ok(present)
}
