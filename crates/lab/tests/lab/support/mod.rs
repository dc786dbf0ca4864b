//! A lab for one test, driven through `pear-lab`.

mod addresses;
pub mod blocks;
pub mod datagrams;
mod frames;
mod linux;
mod load;
pub mod outages;
pub mod proofs;
mod routing;
mod tcp;
pub mod traffic;
mod udp;
pub mod workloads;

use std::{
    collections::BTreeMap,
    fs,
    io::{BufRead, BufReader},
    net::{Ipv4Addr, Ipv6Addr},
    os::unix::process::CommandExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicUsize, Ordering},
    },
    thread,
    time::{Duration, Instant},
};

use pear_lab::{Capture, Lab};
use serde_json::Value;
use tempfile::TempDir;
pub use topology::plan::Family;

pub use self::{
    addresses::after,
    frames::{UNKNOWN_MAC, containing, discarded, octets},
    load::LoadGenerator,
    routing::{documented, expect_documented_part},
    tcp::TcpConnection,
    udp::{UdpFlow, drain, receive},
};

pub const PEAR_LAB: &str = env!("CARGO_BIN_EXE_pear-lab");
pub const SQUARE: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/topologies/square.toml");
pub const LANS: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/tests/topologies/lans.toml");
pub const PAPER: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../topology/built-in/paper.toml");
/// How long to wait for what must happen. It bounds a failure, and measures nothing.
pub const TIMEOUT: Duration = Duration::from_secs(60);
/// With these, a script fails if any command in it does, even in a pipeline or a substitution.
pub const BASH_OPTIONS: [&str; 7] =
    ["--norc", "-e", "-o", "pipefail", "-O", "inherit_errexit", "-c"];

pub struct Network {
    pub lab: Lab,
    /// That of `$NODE` in commands, of sockets, and of whatever else could be of either.
    pub family: Family,
    name: String,
    /// Where commands run.
    folder: Arc<TempDir>,
    addresses: BTreeMap<String, (Ipv4Addr, Ipv6Addr)>,
    /// Takes the lab down once its input closes, as it does even if the test is killed. A view has none.
    cleanup: Option<Child>,
}

impl Network {
    /// A name and a folder, with nothing started.
    pub fn new() -> Self {
        static COUNT: AtomicUsize = AtomicUsize::new(0);
        let name = format!("test-{}-{}", std::process::id(), COUNT.fetch_add(1, Ordering::Relaxed));
        let lab = Lab::new(&name).expect("`make test` runs these tests as root");
        let cleanup = Command::new("sh")
            .args(["-c", r#"read -r _; exec "$0" --lab "$1" down"#, PEAR_LAB, &name])
            .process_group(0)
            .stdin(Stdio::piped())
            .stdout(Stdio::null())
            .spawn()
            .unwrap();
        let (folder, addresses) = (Arc::new(TempDir::new().unwrap()), BTreeMap::new());
        Self { lab, family: Family::V4, name, folder, addresses, cleanup: Some(cleanup) }
    }

    /// A view of the same lab, in one family.
    pub fn over(&self, family: Family) -> Self {
        let (lab, name, folder) = (self.lab.clone(), self.name.clone(), Arc::clone(&self.folder));
        Self { lab, family, name, folder, addresses: self.addresses.clone(), cleanup: None }
    }

    pub fn families(&self) -> impl Iterator<Item = Self> {
        Family::BOTH.into_iter().map(|family| self.over(family))
    }

    pub fn up(topology: &str) -> Self {
        Self::up_with(topology, &[])
    }

    pub fn up_with(topology: &str, options: &[&str]) -> Self {
        let mut network = Self::new();
        network.start_with(PEAR_LAB, topology, options);
        network
    }

    pub fn start(&mut self, topology: &str) {
        self.start_with(PEAR_LAB, topology, &[]);
    }

    /// Starts the lab with this `pear-lab`, which takes the `peard` that is beside it.
    pub fn start_with(&mut self, pear_lab: &str, topology: &str, options: &[&str]) {
        succeed(self.command(pear_lab).args(["up", topology]).args(options));
        let status: Value = serde_json::from_str(&self.shell("pear-lab status --json")).unwrap();
        for node in status["nodes"].as_array().unwrap() {
            let [name, v4, v6] =
                ["name", "address", "address6"].map(|key| node[key].as_str().unwrap());
            self.addresses.insert(name.into(), (v4.parse().unwrap(), v6.parse().unwrap()));
        }
    }

    pub fn folder(&self) -> &Path {
        self.folder.path()
    }

    /// A command outside the nodes. `pear-lab` there means this lab, and `$d` is the address of node d.
    pub fn command(&self, program: &str) -> Command {
        let programs = Path::new(PEAR_LAB).parent().unwrap().display();
        let mut command = Command::new(program);
        command
            .current_dir(self.folder())
            .stdin(Stdio::null())
            .env("PATH", format!("{programs}:{}", std::env::var("PATH").unwrap()))
            .env("PEAR_LAB", &self.name)
            .env("LC_ALL", "C")
            .envs(self.addresses.keys().map(|node| (node, self.ip(node).to_string())));
        command
    }

    /// Runs a line outside the nodes. It must succeed.
    #[track_caller]
    pub fn shell(&self, line: &str) -> String {
        succeed(self.command("bash").args(BASH_OPTIONS).arg(line))
    }

    /// Runs a line in a node. It must succeed.
    #[track_caller]
    pub fn run(&self, node: &str, line: &str) -> String {
        succeed(&mut self.exec(node, line))
    }

    /// Runs a line in a node. It must exit with status 1, and say this.
    #[track_caller]
    pub fn fail(&self, node: &str, line: &str, saying: &str) {
        fail(&mut self.exec(node, line), saying);
    }

    /// Pings from a node with these arguments. The requests must leave, and draw neither a reply nor an error.
    #[track_caller]
    pub fn expect_ping_timeout(&self, node: &str, arguments: &str) {
        self.fail(node, &format!("ping {arguments}"), ", 0 received, 100% packet loss");
    }

    pub fn exec(&self, node: &str, line: &str) -> Command {
        let mut command = self.command(PEAR_LAB);
        command.args(["exec", node, "--", "timeout", "--foreground", "300", "bash"]);
        command.args(BASH_OPTIONS).arg(line);
        command
    }

    /// What `pearctl show WHAT --json` says at a router.
    #[track_caller]
    pub fn show(&self, router: &str, what: &str) -> Value {
        serde_json::from_str(&self.run(router, &format!("pearctl show {what} --json"))).unwrap()
    }

    #[track_caller]
    pub fn drops(&self, router: &str, reason: &str) -> u64 {
        self.show(router, "drops")[reason].as_u64().expect("no such reason")
    }

    /// Waits until a router has counted `count` drops for a reason, and no more.
    #[track_caller]
    pub fn expect_drops(&self, router: &str, reason: &str, count: u64) {
        eventually(&format!("{router} counts {reason}"), || self.drops(router, reason) >= count);
        assert_eq!(self.drops(router, reason), count, "{reason} at {router}");
    }

    /// Waits until a ping is answered. `ping -w` would give up at a router that has no route yet.
    #[track_caller]
    pub fn expect_path(&self, from: &str, to: &str) {
        let ping = || self.exec(from, &format!("ping -n -c 1 -W 0.3 ${to}")).output().unwrap();
        eventually(&format!("{from} reaches {to}"), || ping().status.success());
    }

    /// Expects `count` more drops for a reason from `cause`.
    #[track_caller]
    pub fn expect_more_drops(&self, router: &str, reason: &str, count: u64, cause: impl FnOnce()) {
        let before = self.drops(router, reason);
        cause();
        self.expect_drops(router, reason, before + count);
    }

    pub fn capture(&self, node: &str, peer: &str) -> Capture {
        Capture::start(&self.lab, node, peer).unwrap()
    }

    pub fn log(&self, router: &str) -> String {
        fs::read_to_string(self.lab.file(router, "log")).unwrap_or_default()
    }

    /// The lab's namespaces, its folder, and the processes that name a file in that folder.
    pub fn leftovers(&self) -> Vec<String> {
        let listed = self.shell("ip netns list");
        let namespaces = listed.lines().filter(|line| line.contains(&format!(".{}.", self.name)));
        let folder = format!("/run/pear-lab/{}/", self.name);
        let processes = fs::read_dir("/proc").unwrap().flatten();
        processes
            .filter_map(|process| fs::read_to_string(process.path().join("cmdline")).ok())
            .filter(|command| command.contains(&folder))
            .chain(namespaces.map(String::from))
            .chain(Path::new(&folder).exists().then(|| folder.clone()))
            .collect()
    }
}

impl Drop for Network {
    fn drop(&mut self) {
        let Some(mut cleanup) = self.cleanup.take() else {
            return if thread::panicking() {
                println!("── over {}", self.family)
            };
        };
        if thread::panicking() {
            for node in self.addresses.keys().filter(|node| self.lab.file(node, "log").exists()) {
                let drops = self.exec(node, "pearctl show drops").output().map(|out| out.stdout);
                let drops = drops.unwrap_or_default();
                println!("── {node}\n{}{}", self.log(node), String::from_utf8_lossy(&drops));
            }
        }
        // Waiting for the child closes its input.
        let down = cleanup.wait().is_ok_and(|status| status.success());
        assert!(down || thread::panicking(), "`pear-lab down` failed");
    }
}

#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command.output().unwrap();
    let [stdout, stderr] =
        [&output.stdout, &output.stderr].map(|text| String::from_utf8_lossy(text));
    let arguments: Vec<_> = command.get_args().collect();
    assert!(output.status.success(), "{arguments:?}: {}\n{stdout}{stderr}", output.status);
    stdout.into()
}

/// The command must exit with status 1, and say this.
#[track_caller]
pub fn fail(command: &mut Command, saying: &str) {
    fail_with_status(command, 1, saying);
}

/// The status is checked too, since a program may print the right words and then crash or hang.
#[track_caller]
pub fn fail_with_status(command: &mut Command, status: i32, saying: &str) {
    let output = command.output().unwrap();
    let said = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    let arguments: Vec<_> = command.get_args().collect();
    assert!(
        output.status.code() == Some(status) && said.contains(saying),
        "{arguments:?} should exit with {status} and say {saying:?}: {}\n{said}",
        output.status
    );
}

/// What a trace or capture prints of `traffic`, which starts once it is on.
pub fn watch(network: &Network, router: &str, line: &str, traffic: impl FnOnce()) -> String {
    let mut command = network.exec(router, line);
    let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut said = BufReader::new(child.stderr.as_mut().unwrap()).lines().map(Result::unwrap);
    assert!(said.any(|line| line == "tracing" || line == "capturing"), "{line}");
    traffic();
    let output = child.wait_with_output().unwrap();
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

#[track_caller]
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < TIMEOUT, "waited in vain until {what}");
        thread::sleep(Duration::from_millis(20));
    }
}

/// Ends a thread's work when a check fails, too.
pub struct StopOnDrop<'a>(pub &'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Ordering::Relaxed);
    }
}
