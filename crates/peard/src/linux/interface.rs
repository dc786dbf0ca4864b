//! A TAP as Linux sees it: its flags, addresses and routes.
//!
//! Setting one up changes only what is not right yet, so the routing daemon sees nothing of a restart or a reload.

use std::{fs, io, net::IpAddr, path::Path};

use forward::{
    Settings,
    settings::{self, Faces},
};
use ipnet::{IpNet, Ipv6Net};
use netlink_packet_core::NLM_F_CREATE;
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    link::{LinkAttribute, LinkFlags, LinkMessage},
    route::{
        RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope,
        RouteType,
    },
};

use wire::ipv6;

use super::netlink::Netlink;

#[derive(Clone)]
pub struct Interface {
    pub name: String,
    pub index: u32,
}

impl Interface {
    /// Gives it the port's MAC, MTU and addresses, and takes all other addresses away.
    pub fn configure(&self, port: &settings::Port, settings: &Settings) -> io::Result<()> {
        let netlink = &mut Netlink::open()?;
        self.set_mac_and_mtu(netlink, port)?;
        self.set_sysctls(port, settings);
        let wanted = addresses_for(port, settings);
        for (_, stale) in all_addresses(netlink)?.into_iter().filter(|it| it.0 == self.index) {
            if !wanted.contains(&stale) {
                // Linux may have removed it already, with the first address of its subnet.
                let _ = netlink.request(Message::DelAddress(self.address(stale)), 0);
            }
        }
        for &address in &wanted {
            create(netlink, Message::NewAddress(self.address(address)))?;
        }

        let mut link = self.link();
        link.header.flags = LinkFlags::Up;
        link.header.flags.set(LinkFlags::Noarp, port.faces == Faces::Linux);
        link.header.change_mask = link.header.flags;
        netlink.request(Message::SetLink(link), 0)?;
        if port.faces == Faces::Linux {
            self.add_route(netlink, settings.interval.into())?;
            if has_ipv6(port, settings) {
                self.add_route(netlink, settings.aliases_of(settings.scope6.addr().into()))?;
            }
        }
        Ok(())
    }

    pub fn set_carrier(&self, is_up: bool) -> io::Result<()> {
        let netlink = &mut Netlink::open()?;
        self.set(netlink, LinkAttribute::Carrier(is_up.into()))?;
        // Linux announces a change of carrier up to a second late. Since 6.8, a query has it do so at once.
        netlink.request(Message::GetLink(self.link()), 0)
    }

    pub(super) fn set(&self, netlink: &mut Netlink, attribute: LinkAttribute) -> io::Result<()> {
        let mut link = self.link();
        link.attributes = vec![attribute];
        netlink.request(Message::SetLink(link), 0)
    }

    pub(super) fn link(&self) -> LinkMessage {
        let mut link = LinkMessage::default();
        link.header.index = self.index;
        link
    }

    fn set_mac_and_mtu(&self, netlink: &mut Netlink, port: &settings::Port) -> io::Result<()> {
        let links = all_links(netlink)?;
        let own = links.iter().find(|link| link.header.index == self.index);
        for wanted in
            [LinkAttribute::Address(port.mac.0.into()), LinkAttribute::Mtu(port.mtu.into())]
        {
            if !own.is_some_and(|link| link.attributes.contains(&wanted)) {
                self.set(netlink, wanted)?;
            }
        }
        Ok(())
    }

    /// Only frames for the router reach a TAP, so most of these are a precaution, and it does no harm if a container
    /// refuses them.
    fn set_sysctls(&self, port: &settings::Port, settings: &Settings) {
        let set = |family: &str, key: &str, value: &str| {
            let path = format!("/proc/sys/net/{family}/conf/{}/{key}", self.name);
            if !fs::read_to_string(&path).is_ok_and(|old| old.trim() == value)
                && let Err(error) = fs::write(path, value)
            {
                log::debug!("cannot set {key} on {}: {error}", self.name);
            }
        };
        set("ipv4", "forwarding", "0");
        set("ipv4", "arp_ignore", "1");
        if port.faces == Faces::Linux {
            set("ipv4", "rp_filter", if has_rp_filter() { "2" } else { "0" });
        }
        set("ipv6", "disable_ipv6", if has_ipv6(port, settings) { "0" } else { "1" });
        // The link-local address comes from the MAC, so neighbours know it without being told.
        for key in
            ["addr_gen_mode", "accept_ra", "accept_redirects", "accept_dad", "router_solicitations"]
        {
            set("ipv6", key, "0");
        }
        set("ipv6", "keep_addr_on_down", "1");
        // Set on a single interface, this does not make Linux forward. It makes Linux answer
        // neighbour discovery as a router, without which hosts would drop their default route.
        if matches!(port.faces, Faces::Hosts | Faces::Gateway) {
            set("ipv6", "forwarding", "1");
        }
    }

    /// With metric 1, the connected route of a client subnet that fills the whole interval takes precedence.
    fn add_route(&self, netlink: &mut Netlink, aliases: IpNet) -> io::Result<()> {
        create(netlink, Message::NewRoute(self.route_to(aliases, 1)))
    }

    /// The route counts as the kernel's own, so no routing daemon learns it.
    pub(super) fn route_to(&self, prefix: IpNet, metric: u32) -> RouteMessage {
        let mut route = RouteMessage::default();
        route.header = RouteHeader {
            address_family: family(prefix.addr()),
            destination_prefix_length: prefix.prefix_len(),
            table: RouteHeader::RT_TABLE_MAIN,
            protocol: RouteProtocol::Kernel,
            scope: RouteScope::Link,
            kind: RouteType::Unicast,
            ..Default::default()
        };
        let destination = RouteAttribute::Destination(RouteAddress::from(prefix.addr()));
        route.attributes =
            vec![destination, RouteAttribute::Oif(self.index), RouteAttribute::Priority(metric)];
        route
    }

    fn address(&self, own: IpNet) -> AddressMessage {
        let mut message = AddressMessage::default();
        message.header.family = family(own.addr());
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.index;
        message.header.prefix_len = own.prefix_len();
        let address = own.addr();
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        message
    }
}

/// Returns the addresses that a port's TAP should have.
pub fn addresses_for(port: &settings::Port, settings: &Settings) -> Vec<IpNet> {
    let mut addresses = port.addresses.clone();
    if has_ipv6(port, settings) {
        addresses.insert(0, Ipv6Net::new_assert(port.mac.link_local(), 64).into());
    }
    if port.faces == Faces::Linux {
        // Replies arrive on this TAP, although the route to their source leaves by a port's TAP.
        // Loose reverse-path filtering allows that, but only if the interface has an address.
        let any_global =
            settings.own_addresses().find(|&own| own.is_ipv4() && !settings.is_in_scope(own));
        let fallback = any_global.filter(|_| settings.address.is_none() && has_rp_filter());
        addresses.extend(settings.loopback_addresses().chain(fallback).map(IpNet::from));
    }
    addresses
}

/// Returns every address that Linux has, with the index of its interface.
pub fn all_addresses(netlink: &mut Netlink) -> io::Result<Vec<(u32, IpNet)>> {
    let mut all = Vec::new();
    netlink.dump(Message::GetAddress(AddressMessage::default()), |raw| {
        let Ok(Some(Message::NewAddress(message))) = raw.parse() else { return };
        // An address with a peer has both attributes, and ours is the later.
        let address = message.attributes.iter().rev().find_map(|attribute| match attribute {
            AddressAttribute::Local(address) | AddressAttribute::Address(address) => Some(*address),
            _ => None,
        });
        let net = address.and_then(|it| IpNet::new(it, message.header.prefix_len).ok());
        all.extend(net.map(|net| (message.header.index, net)));
    })?;
    Ok(all)
}

pub(super) fn all_links(netlink: &mut Netlink) -> io::Result<Vec<LinkMessage>> {
    let mut all = Vec::new();
    netlink.dump(Message::GetLink(LinkMessage::default()), |raw| {
        if let Ok(Some(Message::NewLink(link))) = raw.parse() {
            all.push(link);
        }
    })?;
    Ok(all)
}

/// Leaves an address or a route as it is, if Linux has it already.
fn create(netlink: &mut Netlink, message: Message) -> io::Result<()> {
    match netlink.request(message, NLM_F_CREATE) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => Ok(()),
        outcome => outcome,
    }
}

fn has_ipv6(port: &settings::Port, settings: &Settings) -> bool {
    let can_have_it = || port.mtu >= ipv6::LEAST_MTU && Path::new("/proc/sys/net/ipv6").exists();
    match port.faces {
        // On an unnumbered link, the link-local address is the only one.
        Faces::Routers | Faces::Gateway if port.addresses.is_empty() && can_have_it() => true,
        Faces::Hosts | Faces::Gateway => port.addresses.iter().any(|own| own.addr().is_ipv6()),
        Faces::Routers | Faces::Linux => settings.own_addresses().any(|own| own.is_ipv6()),
    }
}

fn has_rp_filter() -> bool {
    fs::read_to_string("/proc/sys/net/ipv4/conf/all/rp_filter").is_ok_and(|mode| mode.trim() != "0")
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}
