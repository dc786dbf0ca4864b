//! What a router has once for IPv4 and once for IPv6.

use std::net::IpAddr;

use ipnet::IpNet;
use lockfree::Published;

use super::{bindings::Bindings, blocks::Blocks, drt::Drt};
use crate::{
    family::{Family, Subnet},
    journal::Past,
    secret::{Mixer, Purpose, Secret},
    settings::{NO_ADDRESSES, Settings},
};

pub struct Plane {
    pub family: Family,
    pub scope: Subnet,
    /// An alias is 32 bits of the interval, after the rest of this.
    pub aliases: Subnet,
    /// The source of errors that go back over router links.
    pub address: IpAddr,
    pub loopbacks: Option<Subnet>,
    /// The largest datagram that a host may send.
    pub mtu: u16,
    pub drt: Drt,
    pub bindings: Bindings,
    pub blocks: Published<Blocks>,
    pub block_mixer: Mixer,
}

impl Plane {
    pub fn new(family: Family, settings: &Settings, secret: &Secret, past: &Past) -> Self {
        let of_family = |address: &IpAddr| Family::of(*address) == family;
        let nobody = NO_ADDRESSES[family as usize];
        let scope = settings.scope_of(nobody);
        let block_mixer = secret.mixer(Purpose::BlockBuckets);
        Self {
            family,
            scope: scope.into(),
            aliases: settings.aliases_of(nobody).into(),
            address: settings.loopback_addresses().find(of_family).unwrap_or(nobody),
            loopbacks: settings.loopbacks_of(nobody).map(IpNet::into),
            mtu: settings.mtu_of(nobody),
            drt: Drt::new(family, settings, secret, past),
            bindings: Bindings::new(family, settings, secret, past),
            blocks: Published::new(Blocks::new(Vec::new(), block_mixer)),
            block_mixer,
        }
    }

    pub fn alias(&self, name: u32) -> u128 {
        self.aliases.start >> 32 << 32 | u128::from(name)
    }
}
