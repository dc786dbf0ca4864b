//! Loads a network's routers, links and hosts from a file or a built-in name.
//!
//! In a topology that loads, names are unique and fit an interface's, each link joins two different
//! routers, and no two links join the same pair. A stub has one link, within its AS. A topology need not be
//! connected, but where there are several ASes, each one is.
//!
//! A [`plan`] adds addresses and routes. Neither needs root or DPDK.

#![forbid(unsafe_code)]

mod builder;
mod format;
mod gml;
mod graph;
mod node_link;
pub mod plan;
mod sndlib;
mod toml;
mod xml;

use std::{collections::VecDeque, path::Path};

use api::Problem;
use serde::{Deserialize, Serialize};

use self::format::Format;

pub const MAX_FILE_BYTES: u64 = 1 << 20;
pub const MAX_ROUTERS: usize = 1024;
pub const MAX_LINKS: usize = 4096;
pub const MAX_HOSTS: usize = 4096;
pub const MAX_WORKERS: usize = 64;
/// `to-NAME` must fit the 15 bytes of an interface's name.
pub const MAX_NAME_LEN: usize = 12;
#[doc(hidden)]
pub const MAX_SITES: usize = 64;
/// This limits both the gateways and the hosts outside.
pub const MAX_OUTSIDE: usize = 16;

const DEFAULT_AS: u32 = 65000;
const BUILT_IN: [(&str, &str); 6] = [
    ("paper", include_str!("../built-in/paper.toml")),
    ("ring", include_str!("../built-in/ring.toml")),
    ("stub", include_str!("../built-in/stub.toml")),
    ("gateway", include_str!("../built-in/gateway.toml")),
    ("two-as", include_str!("../built-in/two-as.toml")),
    ("sites", include_str!("../built-in/sites.toml")),
];

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Topology {
    pub routers: Vec<Router>,
    pub links: Vec<Link>,
    pub outside: Option<Outside>,
    /// These tell the user what was left out or merged, and what else may be a surprise.
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Router {
    pub name: String,
    /// This is free text from the file, and must be escaped wherever it is shown.
    pub label: Option<String>,
    pub position: Option<Position>,
    pub workers: usize,
    pub clients: Vec<String>,
    pub servers: Vec<String>,
    #[serde(rename = "as")]
    pub asn: u32,
    /// A stub has only a default route.
    pub stub: bool,
}

/// The ordinary IP network outside: a Linux router that does NAT, with a link to each gateway and
/// each host.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct Outside {
    pub nat: String,
    /// These are indices into [`Topology::routers`].
    pub gateways: Vec<usize>,
    pub hosts: Vec<String>,
}

/// An ordinary IP router between sites. A link between two sites is a tunnel across it.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Underlay {
    pub router: String,
    /// These are indices into [`Topology::routers`].
    pub sites: Vec<usize>,
}

/// A place on Earth, in degrees.
#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Position {
    pub longitude: f64,
    pub latitude: f64,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize)]
pub struct Link {
    /// These are indices into [`Topology::routers`].
    pub ends: [usize; 2],
    pub km: Option<f64>,
}

impl Topology {
    /// Loads the built-in topology of that name, or else the file.
    pub fn load(source: &Path) -> Result<Self, Problem> {
        Self::load_with_underlay(source).map(|(topology, _)| topology)
    }

    #[doc(hidden)]
    pub fn load_with_underlay(source: &Path) -> Result<(Self, Option<Underlay>), Problem> {
        if let Some((_, text)) = BUILT_IN.iter().find(|(name, _)| source.as_os_str() == *name) {
            return toml::parse(source, text);
        }
        if let Ok(false) = source.try_exists() {
            let names = BUILT_IN.map(|(name, _)| name).join(", ");
            return Err(Problem::new(source, None, "no such file or built-in topology")
                .help(format!("give a file, or one of: {names}")));
        }
        Self::parse_with_underlay(source, &api::text::read(source, MAX_FILE_BYTES)?)
    }

    /// Parses `text` in the format that the extension of `path` names. Without a known extension,
    /// the format is guessed from the text.
    pub fn parse(path: &Path, text: &str) -> Result<Self, Problem> {
        Self::parse_with_underlay(path, text).map(|(topology, _)| topology)
    }

    fn parse_with_underlay(path: &Path, text: &str) -> Result<(Self, Option<Underlay>), Problem> {
        let topology = match Format::of(path, text) {
            Format::Toml => return toml::parse(path, text),
            Format::Gml => gml::parse(path, text),
            Format::Xml => xml::parse(path, text)?.build_under_any_ids(path),
            Format::NodeLink => node_link::parse(path, text)?.build_under_any_ids(path),
            Format::Sndlib => sndlib::parse(path, text)?.build_under_any_ids(path),
            Format::Other(name, conversion) => {
                Err(Problem::new(path, None, format!("is {name}, which we do not read"))
                    .help(conversion))
            }
        };
        Ok((topology?, None))
    }

    /// Tells whether the topology is one AS, with no stub and no outside.
    pub fn is_flat(&self) -> bool {
        self.outside.is_none() && !self.has_borders() && !self.routers.iter().any(|at| at.stub)
    }

    fn has_borders(&self) -> bool {
        self.routers.windows(2).any(|pair| pair[0].asn != pair[1].asn)
    }

    /// Returns a copy without the links between ASes.
    #[doc(hidden)]
    pub fn interior(&self) -> Self {
        let mut interior = self.clone();
        interior
            .links
            .retain(|&Link { ends: [a, b], .. }| self.routers[a].asn == self.routers[b].asn);
        interior
    }

    /// Returns, for each router, the routers that it has a link to.
    pub fn neighbors(&self) -> Vec<Vec<usize>> {
        let mut neighbors = vec![Vec::new(); self.routers.len()];
        for &Link { ends: [a, b], .. } in &self.links {
            neighbors[a].push(b);
            neighbors[b].push(a);
        }
        neighbors
    }

    /// Returns, for each pair of routers, the number of links on a shortest path, if there is a
    /// path.
    pub fn hops(&self) -> Vec<Vec<Option<u16>>> {
        let neighbors = self.neighbors();
        (0..neighbors.len()).map(|start| hops_from(start, &neighbors)).collect()
    }
}

fn hops_from(start: usize, neighbors: &[Vec<usize>]) -> Vec<Option<u16>> {
    let mut hops = vec![None; neighbors.len()];
    let mut queue = VecDeque::from([(start, 0)]);
    while let Some((router, count)) = queue.pop_front() {
        if hops[router].is_none() {
            hops[router] = Some(count);
            queue.extend(neighbors[router].iter().map(|&next| (next, count + 1)));
        }
    }
    hops
}

/// Tells whether `name` can stand unquoted in a file name, an interface's name and a command line.
#[doc(hidden)]
pub fn is_plain(name: &str, max_len: usize) -> bool {
    name.len() <= max_len
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte))
}

/// Quotes text from a file for an error message, shortened and with control characters escaped.
fn quoted(text: &str) -> String {
    match text.char_indices().nth(40) {
        Some((cut, _)) => format!("{:?}…", &text[..cut]),
        None => format!("{text:?}"),
    }
}
