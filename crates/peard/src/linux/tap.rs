//! The TAP interfaces on which Linux answers for the router. A port's TAP has that port's MAC and
//! addresses. One more TAP carries the router's own traffic beyond its links.

use std::{fs, io, net::IpAddr};

use anyhow::{Context, Result, anyhow, bail};
use api::Config;
use forward::{
    Settings,
    settings::{self, Faces},
};
use ipnet::{IpNet, Ipv6Net};
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressHeaderFlags, AddressMessage},
    link::{LinkAttribute, LinkFlags, LinkMessage},
    route::{
        RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope,
        RouteType,
    },
};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use super::netlink::Netlink;

/// A TAP interface. Linux deletes it when this value is dropped.
pub struct Tap {
    pub(super) device: SyncDevice,
    pub(super) name: String,
    pub index: u32,
}

impl Tap {
    /// Creates the TAPs. The result has an entry for each port of the settings, which is `None` if
    /// the port has no TAP.
    pub fn create_all(config: &Config) -> Result<Vec<Option<Self>>> {
        let names = config.ports.iter().map(|port| &port.tap).chain([&config.tap]);
        let create = |(name, port): (&Option<String>, _)| {
            name.as_ref().map(|name| Self::create(name, port, &config.settings)).transpose()
        };
        names.zip(&config.settings.ports).map(create).collect()
    }

    fn create(name: &str, port: &settings::Port, settings: &Settings) -> Result<Self> {
        if nix::net::if_::if_nametoindex(name).is_ok() {
            bail!(
                "there is an interface {name:?} already\n  help: give that TAP another name: tap = \"NAME\""
            );
        }
        let builder =
            DeviceBuilder::new().name(name).layer(Layer::L2).mac_addr(port.mac.0).mtu(port.mtu);
        let device = builder.enable(false).build_sync().map_err(|error| {
            let help =
                "run as root or with CAP_NET_ADMIN and /dev/net/tun, or do without: tap = false";
            anyhow!("cannot make the TAP {name:?}: {error}\n  help: {help}")
        })?;
        let tap = Self { name: name.into(), index: device.if_index()?, device };
        tap.configure(port, settings).with_context(|| format!("cannot set up the TAP {name:?}"))?;
        Ok(tap)
    }

    fn configure(&self, port: &settings::Port, settings: &Settings) -> io::Result<()> {
        let name = &self.name;
        self.device.set_nonblocking(true)?;
        // Only frames for the router reach a TAP, so these settings are a precaution, and it does
        // no harm if a container refuses them.
        set_sysctl("ipv4", name, "forwarding", "0");
        set_sysctl("ipv4", name, "arp_ignore", "1");
        let mut netlink = Netlink::open()?;
        let has_ipv6 = match port.faces {
            Faces::Hosts | Faces::Gateway => port.addresses.iter().any(|own| own.addr().is_ipv6()),
            Faces::Routers | Faces::Linux => settings.own_addresses().any(|own| own.is_ipv6()),
        };
        set_sysctl("ipv6", name, "disable_ipv6", if has_ipv6 { "0" } else { "1" });
        if has_ipv6 {
            self.configure_ipv6(&mut netlink, port)?;
        }
        if port.faces != Faces::Linux {
            port.addresses
                .iter()
                .try_for_each(|&address| self.add_address(&mut netlink, address))?;
            return self.device.enabled(true);
        }

        // Replies arrive on this TAP, although the route to their source leaves by a port's TAP.
        // Loose reverse-path filtering allows that, but only if the interface has an address.
        let has_rp_filter = fs::read_to_string("/proc/sys/net/ipv4/conf/all/rp_filter")
            .is_ok_and(|mode| mode.trim() != "0");
        set_sysctl("ipv4", name, "rp_filter", if has_rp_filter { "2" } else { "0" });
        let any_global =
            settings.own_addresses().find(|&own| own.is_ipv4() && !settings.is_in_scope(own));
        let fallback_address = any_global.filter(|_| has_rp_filter && settings.address.is_none());
        for own in settings.loopback_addresses().chain(fallback_address) {
            self.add_address(&mut netlink, own.into())?;
        }
        let mut link = LinkMessage::default();
        let flags = LinkFlags::Up | LinkFlags::Noarp;
        link.header.index = self.index;
        link.header.flags = flags;
        link.header.change_mask = flags;
        netlink.request(Message::SetLink(link), 0)?;

        self.add_route(&mut netlink, settings.interval.into())?;
        match has_ipv6 {
            true => {
                self.add_route(&mut netlink, settings.aliases_of(settings.scope6.addr().into()))
            }
            false => Ok(()),
        }
    }

    fn configure_ipv6(&self, netlink: &mut Netlink, port: &settings::Port) -> io::Result<()> {
        // The link-local address comes from the MAC, so neighbours know it without being told.
        for key in
            ["addr_gen_mode", "accept_ra", "accept_redirects", "accept_dad", "router_solicitations"]
        {
            set_sysctl("ipv6", &self.name, key, "0");
        }
        set_sysctl("ipv6", &self.name, "keep_addr_on_down", "1");
        // Set on a single interface, this does not make Linux forward. It makes Linux answer
        // neighbour discovery as a router, without which hosts would drop their default route.
        if matches!(port.faces, Faces::Hosts | Faces::Gateway) {
            set_sysctl("ipv6", &self.name, "forwarding", "1");
        }
        self.add_address(netlink, Ipv6Net::new_assert(port.mac.link_local(), 64).into())
    }

    fn add_route(&self, netlink: &mut Netlink, aliases: IpNet) -> io::Result<()> {
        let mut to_aliases = RouteMessage::default();
        to_aliases.header = RouteHeader {
            address_family: family(aliases.addr()),
            destination_prefix_length: aliases.prefix_len(),
            table: RouteHeader::RT_TABLE_MAIN,
            protocol: RouteProtocol::Kernel,
            scope: RouteScope::Link,
            kind: RouteType::Unicast,
            ..Default::default()
        };
        // With metric 1, the connected route of a client subnet that fills the whole interval takes
        // precedence.
        let destination = RouteAttribute::Destination(RouteAddress::from(aliases.addr()));
        to_aliases.attributes =
            vec![destination, RouteAttribute::Oif(self.index), RouteAttribute::Priority(1)];
        netlink.request(Message::NewRoute(to_aliases), NLM_F_CREATE)
    }

    fn add_address(&self, netlink: &mut Netlink, own: IpNet) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = family(own.addr());
        message.header.flags = AddressHeaderFlags::Nodad;
        message.header.index = self.index;
        message.header.prefix_len = own.prefix_len();
        let address = own.addr();
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        netlink.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)
    }
}

fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn set_sysctl(family: &str, name: &str, key: &str, value: &str) {
    if let Err(error) = fs::write(format!("/proc/sys/net/{family}/conf/{name}/{key}"), value) {
        log::debug!("cannot set {key} on {name}: {error}");
    }
}

pub fn set_carrier(index: u32, is_up: bool) -> io::Result<()> {
    let mut link = LinkMessage::default();
    link.header.index = index;
    let query = Message::GetLink(link.clone());
    link.attributes = vec![LinkAttribute::Carrier(is_up.into())];
    let mut netlink = Netlink::open()?;
    netlink.request(Message::SetLink(link), 0)?;
    // Linux announces a change of carrier up to a second late. Since 6.8, a query has it do so at once.
    netlink.request(query, 0)
}
