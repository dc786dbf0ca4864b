//! Fuzz targets for the files that users write: configurations, route files and topologies.

use std::{
    fs::File,
    io::Write,
    os::fd::AsRawFd,
    path::{Path, PathBuf},
};

use api::{Config, Problem};
use forward::Router;
use nix::sys::memfd::{MFdFlags, memfd_create};
use topology::{Topology, plan::Plan};

use crate::Parser;

pub const ROUTER: &str = include_str!("router.toml");

/// Calls `read` with the path of a file that holds `bytes`.
pub fn as_file<T>(bytes: &[u8], read: impl FnOnce(&Path) -> T) -> T {
    let mut file = File::from(memfd_create("input", MFdFlags::MFD_CLOEXEC).unwrap());
    file.write_all(bytes).unwrap();
    read(&PathBuf::from(format!("/proc/self/fd/{}", file.as_raw_fd())))
}

/// Returns the value if the input was accepted. Otherwise it checks that the error is short and
/// safe to print.
fn accepted<T>(outcome: Result<T, Problem>) -> Option<T> {
    let check = |problem: &Problem| {
        let message = problem.to_string().replacen("\n  help", "", 1);
        assert!(message.len() < 8192 && !message.contains(char::is_control), "{message:?}");
    };
    outcome.inspect_err(check).ok()
}

fn text(bytes: &[u8]) -> Option<String> {
    accepted(as_file(bytes, |path| api::text::read(path, 1 << 16)))
}

fn in_every_encoding(text: &str) -> Vec<Vec<u8>> {
    let mut gzip = flate2::write::GzEncoder::new(vec![], Default::default());
    gzip.write_all(text.as_bytes()).unwrap();
    let windows = format!("\u{feff}{}", text.replace('\n', "\r\n"));
    let utf16 = windows.encode_utf16().flat_map(u16::to_le_bytes).collect();
    vec![text.into(), windows.into(), utf16, gzip.finish().unwrap()]
}

pub const ROUTE_FILE: Parser = Parser {
    name: "route-file",
    feed: |bytes| {
        let with_file = |path: &Path| {
            Config::parse(Path::new("router.toml"), &format!("route_file = {path:?}\n{ROUTER}"))
        };
        accepted(as_file(bytes, with_file)).inspect(start).is_some()
    },
    seeds: || {
        in_every_encoding(
            "# prefix next-hop distance\n198.51.100.0/24 i,j 4\n198.51.100.128/25 10.0.0.2 260 # far\n\n\
             172.16.0.0/12\ti\t5\n172.16.0.0/12 j 6\n172.20.1.1/32 203.0.113.1\n\
             2001:db8:77::/48 i,2001:db8:10::2 4\n2001:DB8:77::1:0/112 j 2\n\
             172.21.0.0/16,\"i,j\",4 ; CSV\nblackhole 172.22.0.1\n172.23.0.0/16 metric 9\n\tnexthop via 10.0.0.2 dev a\n",
        )
    },
};

pub const CONFIGURATION: Parser = Parser {
    name: "configuration",
    feed: |bytes| {
        // The fuzzer must not open whatever path it makes up.
        let names_a_file = |text: &String| {
            text.parse::<toml::Table>()
                .is_ok_and(|top| top.keys().any(|key| key.ends_with("_file")))
        };
        let text = text(bytes).filter(|text| !names_a_file(text));
        let config = text.and_then(|text| accepted(Config::parse(Path::new("router.toml"), &text)));
        config.inspect(start).is_some()
    },
    seeds: || in_every_encoding(ROUTER),
};

/// Checks that a router can start from a configuration that `peard --check` accepts. Large tables
/// are skipped, since they would only slow the fuzzer down.
fn start(config: &Config) {
    let settings = &config.settings;
    if settings.interval.prefix_len() >= 16 && settings.limits.drt <= 1 << 12 {
        let (_router, mut routes, _) = Router::new(settings);
        routes.apply(config.routes.iter().map(|(prefix, route)| (*prefix, Some(route)))).unwrap();
    }
}

pub const GML: Parser = Parser {
    name: "gml",
    feed: |bytes| topology("input.gml", bytes),
    seeds: || {
        let mut seeds =
            in_every_encoding(include_str!("../../crates/lab/tests/topologies/triangle.gml"));
        seeds.push(b"Creator \"x\" # y\ngraph[directed 1 node[id \"a\" g[w -1.5e3]] node[id 2.0] edge[source \"a\" target 2]]".into());
        seeds
    },
};

pub const TOML_TOPOLOGY: Parser = Parser {
    name: "toml-topology",
    feed: |bytes| topology("input", bytes),
    seeds: || {
        vec![
            include_bytes!("../../crates/topology/built-in/gateway.toml").into(),
            include_bytes!("../../crates/topology/built-in/stub.toml").into(),
            include_bytes!("../../crates/topology/built-in/two-as.toml").into(),
            include_bytes!("../../crates/topology/built-in/sites.toml").into(),
            include_bytes!("../../crates/topology/tests/formats/line.graphml").into(),
            include_bytes!("../../crates/topology/tests/formats/line.json").into(),
            include_bytes!("../../crates/topology/tests/formats/line.txt").into(),
            include_bytes!("../../crates/topology/tests/formats/line.xml").into(),
        ]
    },
};

/// Parses a topology, checks the invariants that its module promises, and plans it as `pear-lab
/// check` does.
fn topology(name: &str, bytes: &[u8]) -> bool {
    let parsed = text(bytes).and_then(|text| accepted(Topology::parse(Path::new(name), &text)));
    let Some(topology) = parsed else { return false };
    for (router, mut neighbors) in topology.neighbors().into_iter().enumerate() {
        neighbors.push(router);
        neighbors.sort_unstable();
        assert!(neighbors.is_sorted_by(|a, b| a < b), "a link is doubled, or a loop");
    }
    assert!(topology.links.iter().filter_map(|link| link.km).all(|km| km.is_finite() && km >= 0.0));
    assert!(!topology.notes.concat().contains(char::is_control), "{:?}", topology.notes);
    Plan::new(&topology).is_ok()
}
