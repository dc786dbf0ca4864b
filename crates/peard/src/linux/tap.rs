//! The interfaces on which Linux answers for the router: a twin of each port, with its MAC and addresses,
//! and one for the router's own traffic beyond its links.

use std::{fs, io, net::IpAddr};

use anyhow::{Context, Result, anyhow, bail};
use api::Config;
use forward::{Settings, settings};
use ipnet::Ipv4Net;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
    link::{LinkAttribute, LinkFlags, LinkMessage},
    route::{
        RouteAddress, RouteAttribute, RouteHeader, RouteMessage, RouteProtocol, RouteScope,
        RouteType,
    },
};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use super::netlink::Netlink;

/// It goes away when dropped.
pub struct Tap {
    pub(super) device: SyncDevice,
    pub(super) name: String,
    pub index: u32,
}

impl Tap {
    /// One for each port that has one, in the order of the settings.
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
        // Only frames for the router reach a TAP, so these are tidiness, and a container may refuse them.
        set("ipv4", name, "forwarding", "0");
        set("ipv4", name, "arp_ignore", "1");
        set("ipv6", name, "disable_ipv6", "1");
        let mut netlink = Netlink::open()?;
        if port.faces != settings::Faces::Linux {
            port.addresses
                .iter()
                .try_for_each(|&address| self.add_address(&mut netlink, address))?;
            return self.device.enabled(true);
        }

        // Answers come in here, though the route to their source is by a twin. A loose check allows
        // that, if the interface has an address.
        let is_checked = fs::read_to_string("/proc/sys/net/ipv4/conf/all/rp_filter")
            .is_ok_and(|mode| mode.trim() != "0");
        set("ipv4", name, "rp_filter", if is_checked { "2" } else { "0" });
        let any_global = settings
            .ports
            .iter()
            .flat_map(|port| &port.addresses)
            .map(Ipv4Net::addr)
            .find(|own| !settings.scope.contains(own));
        settings
            .address
            .or(any_global.filter(|_| is_checked))
            .map_or(Ok(()), |own| self.add_address(&mut netlink, own.into()))?;
        let mut link = LinkMessage::default();
        let flags = LinkFlags::Up | LinkFlags::Noarp;
        (link.header.index, link.header.flags, link.header.change_mask) =
            (self.index, flags, flags);
        netlink.request(Message::SetLink(link), 0)?;

        let mut to_aliases = RouteMessage::default();
        to_aliases.header = RouteHeader {
            address_family: AddressFamily::Inet,
            destination_prefix_length: settings.interval.prefix_len(),
            table: RouteHeader::RT_TABLE_MAIN,
            protocol: RouteProtocol::Kernel,
            scope: RouteScope::Link,
            kind: RouteType::Unicast,
            ..Default::default()
        };
        // The metric leaves way for a subnet of clients that fills the interval.
        let destination = RouteAttribute::Destination(RouteAddress::Inet(settings.interval.addr()));
        to_aliases.attributes =
            vec![destination, RouteAttribute::Oif(self.index), RouteAttribute::Priority(1)];
        netlink.request(Message::NewRoute(to_aliases), NLM_F_CREATE)
    }

    fn add_address(&self, netlink: &mut Netlink, own: Ipv4Net) -> io::Result<()> {
        let mut message = AddressMessage::default();
        message.header.family = AddressFamily::Inet;
        (message.header.index, message.header.prefix_len) = (self.index, own.prefix_len());
        let address = IpAddr::V4(own.addr());
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        netlink.request(Message::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)
    }
}

fn set(family: &str, name: &str, key: &str, value: &str) {
    if let Err(error) = fs::write(format!("/proc/sys/net/{family}/conf/{name}/{key}"), value) {
        log::debug!("cannot set {key} on {name}: {error}");
    }
}

pub fn set_carrier(index: u32, is_up: bool) -> io::Result<()> {
    let mut link = LinkMessage::default();
    (link.header.index, link.attributes) = (index, vec![LinkAttribute::Carrier(is_up.into())]);
    Netlink::open()?.request(Message::SetLink(link), 0)
}
