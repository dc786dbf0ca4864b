//! Registers with each virtual function the groups that the router listens to, since it may get no other multicast.

use std::fs;

use wire::{Mac, control::GROUP};

use crate::runtime::Runtime;

pub struct Groups {
    /// For each port that is the first on a virtual function, its index and the groups that were last registered.
    registered: Vec<(usize, Vec<[u8; 6]>)>,
}

impl Groups {
    pub fn new(runtime: &Runtime) -> Self {
        let ports = runtime.config.ports.iter().zip(&runtime.shared.ports).enumerate();
        let chosen = ports.filter(|(at, (port, state))| {
            port.trunk == *at && state.device().is_some_and(dpdk::Port::is_virtual_function)
        });
        Self { registered: chosen.map(|(at, _)| (at, Vec::new())).collect() }
    }

    /// Follows the groups that Linux and the routing daemon have joined on the TAPs.
    pub fn follow(&mut self, runtime: &Runtime) {
        if self.registered.is_empty() {
            return;
        }
        let memberships = fs::read_to_string("/proc/thread-self/net/dev_mcast").unwrap_or_default();
        for (at, registered) in &mut self.registered {
            let sharing = runtime.config.ports.iter().filter(|port| port.trunk == *at);
            let wanted = groups(
                &memberships,
                &Vec::from_iter(sharing.filter_map(|port| port.tap.as_deref())),
            );
            let Some(device) = runtime.shared.ports[*at].device().filter(|_| *registered != wanted)
            else {
                continue;
            };
            let name = &runtime.config.ports[*at].name;
            let subject = format!("multicast on {name}");
            match device.join(&wanted) {
                Ok(()) => runtime.warnings.withdraw(&subject),
                Err(error) => {
                    let finding = format!("port {name:?}: {}", error.problem());
                    if runtime.warnings.raise(&subject, "multicast", &finding, error.help()) {
                        log::warn!(port = &**name; "port {name:?}: {error}");
                    }
                }
            }
            *registered = wanted;
        }
    }
}

/// The hellos' group comes first, in case there is no room for all.
fn groups(memberships: &str, taps: &[&str]) -> Vec<[u8; 6]> {
    let group = |line: &str| match Vec::from_iter(line.split_whitespace())[..] {
        [_, interface, _, _, address] if taps.contains(&interface) => {
            let [_, _, mac @ ..] = u64::from_str_radix(address, 16).ok()?.to_be_bytes();
            Some(mac)
        }
        _ => None,
    };
    let mut joined = Vec::from_iter(memberships.lines().filter_map(group));
    joined.sort_unstable();
    joined.dedup();
    let Mac(hellos) = GROUP;
    [vec![hellos], joined].concat()
}

#[test]
fn the_groups_are_those_of_hellos_and_of_the_devices_own_taps() {
    let memberships = "\
        2    eth0            1     0     01005e0000fb\n\
        5    rt-a            1     0     3333ff000101\n\
        5    rt-a            1     0     01005e000005\n\
        6    rt-b            1     0     01005e000005\n";
    let groups = groups(memberships, &["rt-a", "rt-b"]).into_iter().map(|it| Mac(it).to_string());
    assert_eq!(
        Vec::from_iter(groups),
        ["03:50:45:41:52:00", "01:00:5e:00:00:05", "33:33:ff:00:01:01"]
    );
}
