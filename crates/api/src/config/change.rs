//! Tells which changes to the configuration can be reloaded, and which need a restart.

use std::collections::{BTreeMap, BTreeSet};

use toml::{Table, Value};

use super::Config;

/// A reload can change these keys. Any other needs a restart, so a reload never silently ignores a
/// key that is added later.
const RELOADABLE: [&str; 22] = [
    "accept_blocks",
    "accept_traceroute",
    "domain.hello_interval",
    "engine.idle",
    "host",
    "key",
    "key_file",
    "limits.blocks",
    "limits.blocks_per_neighbor",
    "limits.drt_per_host",
    "limits.drt_per_neighbor",
    "limits.drt_per_router",
    "limits.hrt_per_neighbor",
    "log_format",
    "log_level",
    "metrics",
    "neighbor",
    "port.addresses",
    "port.key",
    "route",
    "route_file",
    "trust_traceback",
];

impl Config {
    /// Returns the keys in which `new` differs and that only a restart can apply.
    pub fn changes_that_need_a_restart(&self, new: &Self) -> Vec<String> {
        let [(old_ports, old), (new_ports, new)] = [self, new].map(|config| {
            let ports: Vec<_> = config.ports.iter().map(|port| &port.name).collect();
            (ports, fixed_values(config))
        });
        let keys: BTreeSet<_> = old.keys().chain(new.keys()).collect();
        let changed = keys.into_iter().filter(|&key| old.get(key) != new.get(key)).cloned();
        if old_ports == new_ports {
            return changed.collect();
        }
        let others = changed.filter(|key| !key.starts_with("port."));
        others.chain(["the list of ports".into()]).collect()
    }
}

/// Returns the values that a reload cannot change, under names such as `domain.mtu` and
/// `port.lan.device`.
fn fixed_values(config: &Config) -> BTreeMap<String, Value> {
    let mut values = BTreeMap::new();
    let mut add = |section: &str, shown: &str, table: Table| {
        let fixed =
            table.into_iter().filter(|(key, _)| !RELOADABLE.contains(&&*format!("{section}{key}")));
        values.extend(fixed.map(|(key, value)| (format!("{shown}{key}"), value)));
    };
    for (key, value) in config.text.parse::<Table>().expect("it has been parsed before") {
        match value {
            Value::Table(table) => add(&format!("{key}."), &format!("{key}."), table),
            Value::Array(tables) if key == "port" => {
                for (port, table) in config.ports.iter().zip(tables) {
                    add(
                        "port.",
                        &format!("port.{}.", port.name),
                        table.try_into().unwrap_or_default(),
                    );
                }
            }
            value => add("", "", Table::from_iter([(key, value)])),
        }
    }
    values
}
