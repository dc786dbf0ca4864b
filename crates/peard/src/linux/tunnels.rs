//! Checks the MTU of each tunnel that a port works through, before DPDK's advice for a cable can mislead.

use anyhow::{Result, bail};
use api::{Config, device};
use netlink_packet_route::link::{LinkAttribute, LinkInfo, LinkMessage};

use super::{interface::all_links, netlink::Netlink};

pub fn check(config: &Config) -> Result<()> {
    let links = Netlink::open().and_then(|mut netlink| all_links(&mut netlink)).unwrap_or_default();
    for (port, settings) in config.ports.iter().zip(&config.settings.ports) {
        let Some(name) = device::interface(&port.device) else { continue };
        let link =
            links.iter().find(|link| link.attributes.contains(&LinkAttribute::IfName(name.into())));
        if let Some((kind, mtu)) =
            link.and_then(kind_and_mtu).filter(|&(_, mtu)| mtu < settings.mtu.into())
            && let Some(cure) = device::cure_for_tunnel(&kind, mtu)
        {
            bail!(
                "port {:?}: interface {name:?} has MTU {mtu}, and the port {}\n  help: {cure}",
                port.name,
                settings.mtu
            );
        }
    }
    Ok(())
}

fn kind_and_mtu(link: &LinkMessage) -> Option<(String, u32)> {
    let (mut kind, mut mtu) = (None, None);
    for attribute in &link.attributes {
        match attribute {
            LinkAttribute::Mtu(it) => mtu = Some(*it),
            LinkAttribute::LinkInfo(infos) => {
                kind = infos.iter().find_map(|info| match info {
                    LinkInfo::Kind(kind) => Some(kind.to_string()),
                    _ => None,
                })
            }
            _ => {}
        }
    }
    kind.zip(mtu)
}
