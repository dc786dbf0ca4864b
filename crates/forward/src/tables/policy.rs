//! What the packet path knows of the settings that a reload can change. A reload replaces it whole.

use wire::ip;

use super::drt;
use crate::{
    family::{Family, Subnet},
    ids::Station,
    journal::Loss,
    ports::Port,
    secret::Secret,
    settings::Settings,
};

pub struct Policy {
    pub ports: Vec<Port>,
    /// By family.
    pub families: [FamilyPolicy; 2],
}

pub struct FamilyPolicy {
    /// The router's own addresses on its clients' subnets.
    pub addresses_in_scope: Vec<u128>,
    pub client_subnets: Vec<Subnet>,
    pub drt: drt::Rules,
    /// The bindings that never expire: those of the configured hosts, and then our own.
    pub configured: Vec<(u128, Station)>,
}

impl Policy {
    pub fn new(settings: &Settings, secret: &Secret, loss: Option<Loss>) -> Self {
        let in_scope = settings.ports.iter().flat_map(|port| &port.addresses);
        let in_scope = in_scope.copied().filter(|own| settings.is_in_scope(own.addr()));
        let ports = Port::all(&settings.ports);
        let hosts = settings.hosts.iter().map(|&(address, mac)| {
            let port = ports.iter().find(|port| port.admits(address));
            (address, Station::new(port.expect("a host lies in a subnet").id, mac))
        });
        let own = settings.linux_port().into_iter().flat_map(|port| {
            let station = Station::new(port, settings.ports[port.index()].mac);
            settings.own_addresses().map(move |address| (address, station))
        });
        let configured = Vec::from_iter(hosts.chain(own));
        let families = Family::BOTH.map(|family| {
            let own = in_scope.clone().filter(|own| Family::of(own.addr()) == family);
            let configured = configured.iter().filter(|it| Family::of(it.0) == family);
            FamilyPolicy {
                configured: configured
                    .map(|&(address, station)| (ip::bits(address), station))
                    .collect(),
                addresses_in_scope: own.clone().map(|own| ip::bits(own.addr())).collect(),
                client_subnets: own.map(Subnet::from).collect(),
                drt: drt::Rules::new(family, settings, secret, loss),
            }
        });
        Self { ports, families }
    }

    #[inline(always)]
    pub fn of(&self, family: Family) -> &FamilyPolicy {
        &self.families[family as usize]
    }
}
