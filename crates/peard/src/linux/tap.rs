//! The TAP interfaces on which Linux answers for the router. A port's TAP has that port's MAC and
//! addresses. One more TAP carries the router's own traffic beyond its links.

use std::os::fd::AsFd;

use anyhow::{Context, Result, anyhow, ensure};
use api::Config;
use netlink_packet_route::{
    RouteNetlinkMessage as Message,
    link::{LinkAttribute, LinkMessage},
};
use tun_rs::{DeviceBuilder, Layer, SyncDevice};

use super::{
    holder::Holder,
    interface::{Interface, all_links},
    netlink::Netlink,
};

/// Linux keeps at most this many bytes of an interface's alias.
const LONGEST_ALIAS: usize = 255;

/// An open TAP. Linux deletes it when this value is dropped and no [`Holder`] has it.
pub struct Tap {
    pub(super) device: SyncDevice,
    pub interface: Interface,
}

impl Tap {
    pub fn is_any_wanted(config: &Config) -> bool {
        names(config).flatten().next().is_some()
    }

    /// Makes the TAPs, or takes over those that the last run of this router has left. The result has an entry for each
    /// port of the settings, which is `None` if the port has no TAP.
    pub fn open_all(config: &Config, holder: Option<&Holder>) -> Result<Vec<Option<Self>>> {
        let settings = &config.settings;
        if !Self::is_any_wanted(config) {
            return Ok(settings.ports.iter().map(|_| None).collect());
        }
        let (netlink, alias) = (&mut Netlink::open()?, alias(config));
        let ours: Vec<_> =
            all_links(netlink)?.into_iter().filter(|it| it.attributes.contains(&alias)).collect();
        let has_name = |link: &LinkMessage, name: &str| {
            link.attributes.contains(&LinkAttribute::IfName(name.into()))
        };
        for link in &ours {
            if !names(config).flatten().any(|name| has_name(link, name)) {
                let mut unwanted = LinkMessage::default();
                unwanted.header.index = link.header.index;
                // Its holder may have let go of it meanwhile.
                let _ = netlink.request(Message::DelLink(unwanted), 0);
            }
        }

        let (mut taps, mut spare_queues) = (Vec::new(), Vec::new());
        for (name, port) in names(config).zip(&settings.ports) {
            let Some(name) = name else {
                taps.push(None);
                continue;
            };
            let is_ours = ours.iter().any(|link| has_name(link, name));
            ensure!(
                is_ours || nix::net::if_::if_nametoindex(name).is_err(),
                "there is an interface {name:?} already\n  help: give that TAP another name: tap = \"NAME\""
            );
            let tap = Self::open(name)?;
            let mut set_up = || {
                let spare = tap.device.try_clone()?;
                dpdk::tap::detach_queue(spare.as_fd())?;
                spare_queues.push(spare);
                tap.interface.set(netlink, alias.clone())?;
                tap.interface.configure(port, settings)
            };
            set_up().with_context(|| format!("cannot set up the TAP {name:?}"))?;
            taps.push(Some(tap));
        }
        let spare_queues: Vec<_> = spare_queues.iter().map(AsFd::as_fd).collect();
        if let Some(Err(error)) = holder.map(|holder| holder.hold(&spare_queues)) {
            log::warn!("the TAPs will not outlast a restart: {error}");
        }
        Ok(taps)
    }

    fn open(name: &str) -> Result<Self> {
        let builder = DeviceBuilder::new().name(name).layer(Layer::L2).multi_queue(true);
        let device = builder.inherit_enable_state().build_sync().map_err(|error| {
            let help =
                "run as root or with CAP_NET_ADMIN and /dev/net/tun, or do without: tap = false";
            anyhow!("cannot make the TAP {name:?}: {error}\n  help: {help}")
        })?;
        device.set_nonblocking(true)?;
        Ok(Self { interface: Interface { name: name.into(), index: device.if_index()? }, device })
    }
}

fn names(config: &Config) -> impl Iterator<Item = Option<&str>> {
    config.ports.iter().map(|port| &port.tap).chain([&config.tap]).map(Option::as_deref)
}

/// Marks a TAP as this router's. Only one daemon at a time can have its folder of state.
fn alias(config: &Config) -> LinkAttribute {
    let folder = config.state_dir.canonicalize().unwrap_or_else(|_| config.state_dir.clone());
    let folder = folder.to_string_lossy().escape_default().to_string();
    let excess = ("peard ".len() + folder.len()).saturating_sub(LONGEST_ALIAS);
    LinkAttribute::IfAlias(format!("peard {}", &folder[excess..]))
}
