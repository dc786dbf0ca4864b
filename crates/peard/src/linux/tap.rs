//! A port's twin: an interface with its MAC and addresses, on which Linux answers for the router.

use std::{fs, io, net::IpAddr};

use anyhow::{Context, Result, bail};
use forward::settings;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};
use netlink_packet_route::{
    AddressFamily, RouteNetlinkMessage as Message,
    address::{AddressAttribute, AddressMessage},
};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use super::netlink::Netlink;

/// It goes away when dropped.
pub struct Tap {
    pub(super) device: SyncDevice,
}

impl Tap {
    pub fn create(name: &str, port: &settings::Port) -> Result<Self> {
        if nix::net::if_::if_nametoindex(name).is_ok() {
            bail!(
                "there is an interface {name:?} already\n  help: give the port another name for its twin: tap = \"NAME\""
            );
        }
        let builder =
            DeviceBuilder::new().name(name).layer(Layer::L2).mac_addr(port.mac.0).mtu(port.mtu);
        let device = builder.enable(false).build_sync().map_err(|error| {
            let help =
                "run as root or with CAP_NET_ADMIN and /dev/net/tun, or do without: tap = false";
            anyhow::anyhow!("cannot make the TAP {name:?}: {error}\n  help: {help}")
        })?;
        configure(&device, name, port)
            .with_context(|| format!("cannot set up the TAP {name:?}"))?;
        Ok(Self { device })
    }
}

fn configure(device: &SyncDevice, name: &str, port: &settings::Port) -> io::Result<()> {
    device.set_nonblocking(true)?;
    // Only frames for the router reach the twin, so these are tidiness, and a container may refuse them.
    for (family, key, value) in
        [("ipv4", "forwarding", "0"), ("ipv4", "arp_ignore", "1"), ("ipv6", "disable_ipv6", "1")]
    {
        if let Err(error) = fs::write(format!("/proc/sys/net/{family}/conf/{name}/{key}"), value) {
            log::debug!("cannot set {key} on {name}: {error}");
        }
    }
    let netlink = Netlink::open()?;
    for own in &port.addresses {
        let mut message = AddressMessage::default();
        message.header.family = AddressFamily::Inet;
        (message.header.index, message.header.prefix_len) = (device.if_index()?, own.prefix_len());
        let address = IpAddr::V4(own.addr());
        message.attributes =
            vec![AddressAttribute::Local(address), AddressAttribute::Address(address)];
        netlink.change(Message::NewAddress(message), NLM_F_CREATE | NLM_F_REPLACE)?;
    }
    device.enabled(true)
}
