//! A network with two paths, in which links and relays fail under traffic.
//!
//! ```text
//!   h ──┐ ┌───── b ─────┐ ┌── d
//!        a               z
//!   s ──┘ └── c ─── e ──┘ └── g
//! ```
//!
//! h talks to d, and g listens to s in silence. Their traffic enters at different routers, so
//! nothing that h sends can find a new path for g.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs, thread,
    time::Duration,
};

use serde_json::Value;

use super::{
    Network, PEAR_LAB, eventually, succeed,
    traffic::{Traffic, Workload},
};

/// OSPF announces a router's links at most once in 5 s (RFC 2328, MinLSInterval). A failure that
/// comes sooner after the last change would mostly measure that wait.
const OSPF_REST: Duration = Duration::from_secs(5);
const POLL_INTERVAL: Duration = Duration::from_millis(200);
/// With equal-cost paths, g listens on this many more addresses of each family. All of its
/// streams then take the same path only once in 100,000 runs.
const MORE_ADDRESSES: usize = 8;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Layout {
    Plain,
    /// There is no e, so the path by c is as short as that by b.
    EqualCost,
    /// z is an AS of its own.
    TwoAses,
    /// z is a gateway to outside host w, which is both server and client. d and g are at a router
    /// q beside a.
    Gateway,
    TwoWorkers,
}

impl Layout {
    pub const ALL: [Self; 5] =
        [Self::Plain, Self::EqualCost, Self::TwoAses, Self::Gateway, Self::TwoWorkers];

    /// Writes the topology into a lab's folder, and returns the file's name.
    pub fn write(self, network: &Network) -> &'static str {
        let far_hosts = "clients = ['g']\nservers = ['d']";
        let mut routers = BTreeMap::from([
            ("a", "clients = ['h']\nservers = ['s']".to_owned()),
            ("b", String::new()),
            ("c", String::new()),
            ("e", String::new()),
            ("z", far_hosts.to_owned()),
        ]);
        let mut links = vec![["a", "b"], ["b", "z"], ["a", "c"], ["c", "e"], ["e", "z"]];
        let mut text = String::new();
        match self {
            Self::Plain => {}
            Self::EqualCost => {
                routers.remove("e");
                links.retain(|link| !link.contains(&"e"));
                links.push(["c", "z"]);
            }
            Self::TwoAses => *routers.get_mut("z").unwrap() += "\nas = 65001",
            Self::Gateway => {
                routers.insert("q", far_hosts.to_owned());
                routers.insert("z", String::new());
                links.push(["q", "a"]);
                text += "[outside]\nnat = 'nat'\ngateways = ['z']\nhosts = ['w']\n";
            }
            Self::TwoWorkers => routers.values_mut().for_each(|keys| *keys += "\nworkers = 2"),
        }
        for (name, keys) in routers {
            text += &format!("[[router]]\nname = '{name}'\n{keys}\n");
        }
        for link in links {
            text += &format!("[[link]]\nbetween = {link:?}\n");
        }
        fs::write(network.folder().join("two-paths.toml"), text).unwrap();
        "two-paths.toml"
    }

    /// The relays that carry traffic while all is well.
    fn relays(self) -> &'static [&'static str] {
        if self == Self::EqualCost { &["b", "c"] } else { &["b"] }
    }

    /// Pairs of a client that talks and its server.
    fn talking(self) -> &'static [(&'static str, &'static str)] {
        if self == Self::Gateway { &[("h", "w"), ("w", "s")] } else { &[("h", "d")] }
    }

    /// Pairs of a silent client and its server.
    fn silent(self) -> &'static [(&'static str, &'static str)] {
        if self == Self::Gateway { &[("g", "w"), ("w", "d")] } else { &[("g", "s")] }
    }

    fn egresses(self) -> &'static [&'static str] {
        if self == Self::Gateway { &["a", "q", "z"] } else { &["a", "z"] }
    }

    /// The routers at which the paths part, each with a server at the other end.
    fn forks(self) -> [(&'static str, &'static str); 2] {
        [("a", self.talking()[0].1), ("z", "s")]
    }
}

#[derive(Clone, Debug, PartialEq)]
pub enum Routers {
    /// This `pear-lab` restarts them.
    Pear {
        pear_lab: String,
    },
    Linux,
}

impl Routers {
    pub fn current() -> Self {
        Self::Pear { pear_lab: PEAR_LAB.into() }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Event {
    Cut,
    Return,
    Flaps,
    /// The relay's links stay up, so only OSPF's and BGP's timers tell its neighbours.
    RelayDeath,
    /// The relay comes back without its saved state.
    RelayReturn,
    RelayRekey,
}

/// The longest stall of each workload in each event, over both families.
pub type Stalls = BTreeMap<(Event, Workload), Duration>;

/// A running network of a [`Layout`], with every workload in both families.
pub struct Scenario {
    traffic: Traffic,
    pub network: Network,
    layout: Layout,
    routers: Routers,
    first_aliases: BTreeSet<String>,
    latest_event: Option<Event>,
    stalls: Stalls,
}

impl Scenario {
    pub fn start(layout: Layout, routers: Routers) -> Self {
        let mut network = Network::new();
        let topology = layout.write(&network);
        network.start_with(PEAR_LAB, topology, &["--routing", "bird"]);
        Self::on(network, layout, routers)
    }

    /// Starts the traffic in a lab that is up under BIRD.
    pub fn on(network: Network, layout: Layout, routers: Routers) -> Self {
        shorten_ospf_timers(&network);
        if layout == Layout::TwoAses {
            shorten_bgp_timers(&network);
        }
        if routers == Routers::Linux {
            network.replace_routers_with_linux();
        }
        let mut scenario = Self {
            traffic: Traffic::new(),
            network,
            layout,
            routers,
            first_aliases: BTreeSet::new(),
            latest_event: None,
            stalls: Stalls::new(),
        };
        layout.relays().iter().for_each(|relay| scenario.expect_routes(relay, Relay::InUse));
        scenario.network.families().for_each(|network| scenario.start_workloads(&network));
        scenario.expect_progress("at first");
        scenario.first_aliases = scenario.aliases();
        scenario
    }

    fn start_workloads(&self, network: &Network) {
        for (pairs, workloads) in [
            (self.layout.talking(), &Workload::TALKING[..]),
            (self.layout.silent(), &Workload::SILENT[..]),
        ] {
            for (client, server) in pairs {
                network.expect_path(client, server);
                workloads.iter().for_each(|&it| self.traffic.add(network, it, client, server));
            }
        }
        if self.layout == Layout::EqualCost {
            for address in network.subnet("g").hosts().skip(10).take(MORE_ADDRESSES) {
                let option = network.family.pick("", "nodad");
                network.run("g", &format!("ip address add {address} dev to-z {option}"));
                self.traffic.add_from(network, Workload::StreamToClient, ("g", address), "s");
            }
        }
    }

    /// Goes through every [`Event`]. Where two relays are in use, both have their turn.
    pub fn run_all_events(mut self) -> Stalls {
        let relays = self.layout.relays();
        self.cut_and_restore(relays[0]);
        for relay in relays.iter().cycle().take(10) {
            self.flap(relay);
        }
        for relay in relays {
            self.kill_and_revive(relay);
            self.rekey(relay);
        }
        self.finish()
    }

    pub fn cut_and_restore(&mut self, relay: &str) {
        self.cut(relay, Event::Cut);
        self.restore(relay, Event::Return);
    }

    /// Each flap waits for the routes, so that it moves the traffic twice.
    fn flap(&mut self, relay: &str) {
        self.cut(relay, Event::Flaps);
        self.restore(relay, Event::Flaps);
    }

    fn cut(&mut self, relay: &str, event: Event) {
        self.rest(event);
        self.network.lab.set_link(relay, "z", false).unwrap();
        self.expect_recovery(event, relay, Relay::Avoided);
    }

    fn restore(&mut self, relay: &str, event: Event) {
        self.network.lab.set_link(relay, "z", true).unwrap();
        self.expect_recovery(event, relay, Relay::InUse);
    }

    fn kill_and_revive(&mut self, relay: &str) {
        self.rest(Event::RelayDeath);
        match &self.routers {
            Routers::Pear { .. } => self.network.signal(relay, "KILL"),
            Routers::Linux => _ = self.network.run(relay, DROP_EVERYTHING),
        }
        self.expect_recovery(Event::RelayDeath, relay, Relay::Avoided);

        match &self.routers {
            Routers::Pear { pear_lab } => {
                let socket = self.network.lab.file(relay, "sock").display().to_string();
                self.network.shell(&format!("rm -r {socket}.state {socket}.journal"));
                succeed(self.network.command(pear_lab).args(["restart", relay]));
            }
            Routers::Linux => _ = self.network.run(relay, "nft delete table inet dead"),
        }
        self.expect_recovery(Event::RelayReturn, relay, Relay::InUse);
    }

    /// Linux has no secrets to change, so its stall here is that of undisturbed traffic.
    fn rekey(&mut self, relay: &str) {
        if self.routers != Routers::Linux {
            self.network.run(relay, "pearctl rekey");
        }
        self.expect_recovery(Event::RelayRekey, relay, Relay::InUse);
    }

    /// Checks that no server can have seen a second alias for any client.
    pub fn finish(self) -> Stalls {
        let aliases = self.aliases();
        self.traffic.finish();
        assert_eq!(aliases, self.first_aliases, "{:?}", self.layout);
        self.stalls
    }

    #[track_caller]
    pub fn expect_progress(&self, when: &str) {
        self.traffic.expect_progress(&format!("{:?}, {when}", self.layout));
    }

    /// A stall during the rest is a late effect of the event before, and counts for that.
    fn rest(&mut self, next: Event) {
        thread::sleep(OSPF_REST);
        self.expect_progress(&format!("before {next:?}"));
        match self.latest_event {
            Some(event) => self.record_stalls(event),
            None => _ = self.traffic.take_stalls(),
        }
    }

    fn expect_recovery(&mut self, event: Event, relay: &str, state: Relay) {
        self.expect_routes(relay, state);
        self.expect_progress(&format!("after {event:?} at {relay}"));
        println!("{:?} has recovered from {event:?} at {relay}", self.layout);
        self.record_stalls(event);
        self.latest_event = Some(event);
    }

    fn record_stalls(&mut self, event: Event) {
        for (workload, stall) in self.traffic.take_stalls() {
            let longest = self.stalls.entry((event, workload)).or_default();
            *longest = stall.max(*longest);
        }
    }

    /// BIRD's routes are in Linux's table with either kind of router.
    fn expect_routes(&self, relay: &str, state: Relay) {
        for network in self.network.families() {
            for (router, server) in self.layout.forks() {
                let address = network.ip(server).to_string();
                let what = format!("{:?}: {relay} is {state:?} from {router}", self.layout);
                eventually(&format!("{what} to {address}"), || {
                    let mut ip = network.lab.command(router, "ip").unwrap();
                    let output = ip.args(["route", "get", "fibmatch", &address]).output().unwrap();
                    let route = String::from_utf8(output.stdout).unwrap();
                    let is_in_use = route.contains(&format!("-{relay} "));
                    let holds = output.status.success() && is_in_use == (state == Relay::InUse);
                    if !holds {
                        thread::sleep(POLL_INTERVAL);
                    }
                    holds
                });
            }
        }
    }

    /// Every alias that an egress has given out. Linux routers have none.
    fn aliases(&self) -> BTreeSet<String> {
        if self.routers == Routers::Linux {
            return BTreeSet::new();
        }
        let mut aliases = BTreeSet::new();
        for egress in self.layout.egresses() {
            let rows = self.network.show(egress, "drt");
            let describe = |row: &Value| format!("{} to {}", row["alias"], row["destination"]);
            aliases.extend(rows.as_array().unwrap().iter().map(describe));
        }
        aliases
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
enum Relay {
    InUse,
    Avoided,
}

/// This silences a Linux router as a kill does peard, and leaves its links up.
const DROP_EVERYTHING: &str = "nft 'add table inet dead
    add chain inet dead in { type filter hook prerouting priority 0; policy drop; }
    add chain inet dead out { type filter hook output priority 0; policy drop; }'";

/// TCP sends again 3.1, 6.3 and 12.7 s into an outage. With the lab's dead interval of 6 s, chance
/// would decide on which side of the second of these the routes converge, with either kind of router.
fn shorten_ospf_timers(network: &Network) {
    network.shell("sed -i 's/dead 6;/dead 5;/' /run/pear-lab/$PEAR_LAB/ospf.conf");
    for (router, _) in network.lab.plan().unwrap().routers() {
        network.birdc(&router.name, "configure");
    }
}

/// By default BGP takes minutes to miss a dead neighbour, and waits longer after each flap.
fn shorten_bgp_timers(network: &Network) {
    network.shell(
        "sed -i 's/error wait time 1, 30;/error wait time 1, 1; hold time 5;/' \
         /run/pear-lab/$PEAR_LAB/border.conf",
    );
    for router in ["b", "e", "z"] {
        network.birdc(router, "configure");
    }
    // A session keeps the hold time that it was opened with.
    network.birdc("z", r#"restart '"ebgp*"'"#);
    eventually("z has its four sessions again", || {
        network.birdc("z", "show protocols").matches("Established").count() == 4
    });
}
