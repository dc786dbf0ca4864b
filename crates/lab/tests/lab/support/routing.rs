//! Labs whose routers find each other, and what those routers know.

use std::fs;

use serde_json::Value;
use toml::Table;

use super::{Network, eventually};

const MANUAL: &str = include_str!("../../../../../docs/routing.md");

impl Network {
    pub fn with_bird(topology: &str) -> Self {
        Self::up_with(topology, &["--routing", "bird"])
    }

    pub fn without_routes(topology: &str) -> Self {
        Self::up_with(topology, &["--routing", "manual"])
    }

    /// With intervals so short that a name drawn afresh would soon be one that is still in use.
    pub fn paper_with_interval_len(prefix_len: u8) -> Self {
        let network = Self::up("paper");
        let routers = ["p", "q", "i", "n", "y"];
        routers.iter().for_each(|router| network.stop(router));
        network.shell(&format!(
            r"cd /run/pear-lab/$PEAR_LAB
              sed -i 's|\.0\.0/16|.0.0/{prefix_len}|' ?.toml
              rm -r ?.sock.state ?.sock.journal"
        ));
        routers.iter().for_each(|router| _ = network.shell(&format!("pear-lab restart {router}")));
        network
    }

    /// As if for the first time.
    pub fn restart_afresh(&self, router: &str) {
        self.stop(router);
        let socket = self.lab.file(router, "sock").display().to_string();
        self.shell(&format!("rm -r {socket}.state {socket}.journal; pear-lab restart {router}"));
    }

    /// [Edits](Self::edit) a router's file, and restarts it.
    #[track_caller]
    pub fn configure(&self, router: &str, changes: &str) {
        self.edit(router, changes);
        self.shell(&format!("pear-lab restart {router}"));
    }

    /// [Edits](Self::edit) a router's file, and has it read that again.
    #[track_caller]
    pub fn reload(&self, router: &str, changes: &str) {
        self.edit(router, changes);
        self.run(router, "pearctl reload");
    }

    /// `[port.NAME]` edits or adds a port, and `""` removes a key.
    #[track_caller]
    pub fn edit(&self, router: &str, changes: &str) {
        let path = self.lab.file(router, "toml");
        let mut config: Table = fs::read_to_string(&path).unwrap().parse().unwrap();
        let mut changes: Table = changes.parse().unwrap();
        let ports = config["port"].as_array_mut().unwrap();
        for (name, keys) in changes.remove("port").map_or_else(Table::new, table) {
            let at = ports.iter().position(|port| port["name"].as_str() == Some(&name));
            let at = at.unwrap_or_else(|| {
                ports.push(Table::from_iter([("name".into(), name.into())]).into());
                ports.len() - 1
            });
            merge(ports[at].as_table_mut().unwrap(), table(keys));
        }
        merge(&mut config, changes);
        fs::write(path, config.to_string()).unwrap();
    }

    /// Changes every router's file in the same way.
    #[track_caller]
    pub fn configure_all(&self, changes: &str) {
        for (node, _) in self.lab.plan().unwrap().routers() {
            self.configure(&node.name, changes);
        }
    }

    /// The route that a router takes to an address, as in `b,c 3 kernel`, or `none`.
    #[track_caller]
    pub fn route(&self, router: &str, address: &str) -> String {
        let route = &self.show(router, &format!("routes {address}"))[0];
        let Some(via) = route["via"].as_array() else { return "none".into() };
        let mut via: Vec<&str> = via.iter().filter_map(Value::as_str).collect();
        via.sort();
        let via = if via.is_empty() { "blackhole".into() } else { via.join(",") };
        format!("{via} {} {}", route["distance"], route["source"].as_str().unwrap())
    }

    #[track_caller]
    pub fn expect_route(&self, router: &str, address: &str, route: &str) {
        expect(&format!("{router}'s route to {address}"), route, || self.route(router, address));
    }

    /// `up`, `down: REASON` or `unknown`.
    #[track_caller]
    pub fn neighbor(&self, router: &str, name: &str) -> String {
        let all = self.show(router, "neighbors");
        let Some(it) = all.as_array().unwrap().iter().find(|it| it["name"] == name) else {
            return "unknown".into();
        };
        let words = [&it["state"], &it["reason"]].into_iter().filter_map(Value::as_str);
        words.collect::<Vec<_>>().join(": ")
    }

    #[track_caller]
    pub fn expect_neighbor(&self, router: &str, name: &str, state: &str) {
        expect(&format!("{router}'s neighbour {name}"), state, || self.neighbor(router, name));
    }

    /// Waits until two routers each have the other up.
    #[track_caller]
    pub fn expect_adjacency(&self, a: &str, b: &str) {
        self.expect_neighbor(a, b, "up");
        self.expect_neighbor(b, a, "up");
    }

    #[track_caller]
    pub fn expect_log(&self, router: &str, text: &str) {
        eventually(&format!("{router} logs {text:?}"), || self.log(router).contains(text));
    }

    #[track_caller]
    pub fn birdc(&self, router: &str, command: &str) -> String {
        self.shell(&format!("pear-lab exec {router} -- birdc {command}"))
    }

    /// Waits until `pearctl doctor` says this in a router.
    #[track_caller]
    pub fn expect_doctor(&self, router: &str, text: &str) {
        eventually(&format!("doctor says {text:?}"), || self.doctor(router).contains(text));
    }

    /// It may fail checks of the machine, which are no concern here.
    pub fn doctor(&self, router: &str) -> String {
        String::from_utf8(self.exec(router, "pearctl doctor").output().unwrap().stdout).unwrap()
    }

    /// The process ID of a program that runs once in a node.
    #[track_caller]
    pub fn process(&self, node: &str, program: &str) -> u32 {
        let all = self.shell(&format!("ip netns pids pear.$PEAR_LAB.{node}"));
        let name = |id: &str| fs::read_to_string(format!("/proc/{id}/comm")).unwrap_or_default();
        all.lines().find(|id| name(id).trim() == program).expect("it should run").parse().unwrap()
    }

    #[track_caller]
    pub fn signal(&self, router: &str, signal: &str) {
        self.shell(&format!("kill -{signal} {}", self.process(router, "peard")));
    }

    /// Stops a router's peard, and waits until it has written its last. Its TAPs go as they do after a long stop.
    #[track_caller]
    pub fn stop(&self, router: &str) {
        let namespace = format!("/proc/{}/ns/net", self.process(router, "peard"));
        self.signal(router, "TERM");
        eventually("peard ends", || fs::metadata(&namespace).is_err());
        self.run(router, "ip tuntap list | cut -d : -f 1 | xargs -r -n 1 ip link delete || true");
        eventually("the TAPs go", || self.run(router, "ip tuntap list").is_empty());
    }

    /// Holds `docs/routing.md` to a router's own BIRD file, as the lab wrote it.
    #[track_caller]
    pub fn check_documented(&self, router: &str) {
        let file = fs::read_to_string(self.lab.file(router, "bird.conf")).unwrap();
        expect_documented_part(&format!("{router}.bird.conf"), &file);
    }
}

/// The block of `docs/routing.md` whose first line is a comment with this file name.
#[track_caller]
pub fn documented(name: &str) -> &'static str {
    let start = MANUAL.find(&format!("\n# {name}")).expect("the manual should show it") + 1;
    MANUAL[start..].split_once("```").unwrap().0
}

/// The block of this name must stand in `file`, word for word.
#[track_caller]
pub fn expect_documented_part(name: &str, file: &str) {
    let part = documented(name).split_once('\n').unwrap().1;
    assert!(!part.is_empty() && file.contains(part), "{name} lacks\n{part}\nIt is:\n{file}");
}

/// Waits until something is as it should be, and otherwise says how it was.
#[track_caller]
fn expect(what: &str, wanted: &str, look: impl Fn() -> String) {
    let mut last = String::new();
    eventually(&format!("{what} is {wanted:?}"), || {
        let now = look();
        if now != last {
            println!("{what} is {now:?}");
        }
        last = now;
        last == wanted
    });
}

fn table(value: toml::Value) -> Table {
    value.try_into().unwrap()
}

fn merge(config: &mut Table, changes: Table) {
    for (key, value) in changes {
        match (config.get_mut(&key), value) {
            (Some(toml::Value::Table(old)), toml::Value::Table(new)) => merge(old, new),
            (_, value) if value.as_str() == Some("") => _ = config.remove(&key),
            (_, value) => _ = config.insert(key, value),
        }
    }
}
