//! The configuration as it is written. A value that a later check may refuse is `Spanned`, so that
//! the error can give its line.

use std::{
    net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr},
    path::PathBuf,
};

use ipnet::IpNet;
use serde::Deserialize;
use toml::Spanned;
pub use wire::control::name::{LONGEST as LONGEST_NAME, is_valid as is_name};
use wire::{Distance, Mac};

type Number = Option<Spanned<i64>>;

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct File {
    pub interval: Spanned<Prefix>,
    pub address: Option<Spanned<Ipv4Addr>>,
    pub address6: Option<Spanned<Ipv6Addr>>,
    pub control_socket: Option<Spanned<PathBuf>>,
    pub state_dir: Option<PathBuf>,
    pub route_file: Option<PathBuf>,
    pub name: Option<Name>,
    pub key: Option<Spanned<String>>,
    pub key_file: Option<Spanned<PathBuf>>,
    pub accept_blocks: Option<Vec<Spanned<String>>>,
    #[serde(default)]
    pub trust_traceback: Vec<Spanned<String>>,
    pub accept_traceroute: Option<Vec<Spanned<String>>>,
    pub kernel_table: Number,
    pub user: Option<Name>,
    pub metrics: Option<super::service::Metrics>,
    pub fpm: Option<Spanned<Fpm>>,
    #[serde(default)]
    pub log_format: super::LogFormat,
    #[serde(default)]
    pub log_level: super::LogLevel,
    pub tap: Option<Spanned<Tap>>,
    #[serde(default)]
    pub domain: Domain,
    #[serde(default)]
    pub engine: Engine,
    #[serde(default)]
    pub limits: Limits,
    #[serde(default)]
    pub port: Vec<Spanned<Port>>,
    #[serde(default)]
    pub neighbor: Vec<Spanned<Neighbor>>,
    #[serde(default)]
    pub host: Vec<Spanned<Host>>,
    #[serde(default)]
    pub route: Vec<Route>,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Domain {
    pub scope: Option<Spanned<Prefix>>,
    pub scope6: Option<Spanned<Prefix>>,
    pub mtu: Number,
    pub idle_time: Number,
    pub hello_interval: Number,
    pub loopbacks: Option<Spanned<Prefix>>,
    pub loopbacks6: Option<Spanned<Prefix>>,
}

#[derive(Default, Deserialize)]
#[serde(default, deny_unknown_fields)]
pub struct Engine {
    pub cores: Vec<Spanned<usize>>,
    pub idle: Idle,
    pub kernels: Option<Spanned<String>>,
    pub hugepages: Option<bool>,
    pub hash_ports: Option<bool>,
    pub eal_args: Vec<String>,
}

#[derive(Default, Deserialize, PartialEq)]
#[serde(rename_all = "lowercase")]
pub enum Idle {
    #[default]
    Sleep,
    Spin,
}

#[derive(Default, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Limits {
    pub hosts: Number,
    pub hrt_per_neighbor: Number,
    pub drt: Number,
    pub drt_per_neighbor: Number,
    pub drt_per_router: Number,
    pub drt_per_host: Number,
    pub blocks: Number,
    pub blocks_per_neighbor: Number,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Port {
    pub name: Spanned<Name>,
    pub device: Spanned<String>,
    pub faces: Faces,
    #[serde(default)]
    pub addresses: Vec<Spanned<Prefix>>,
    pub mac: Option<Spanned<Mac>>,
    pub mtu: Number,
    pub tap: Option<Spanned<Tap>>,
    pub learn: Option<bool>,
    pub kernel_rate: Number,
    pub vlan: Number,
    pub key: Option<Spanned<String>>,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Faces {
    Hosts,
    Routers,
    Gateway,
}

#[derive(Deserialize)]
#[serde(
    untagged,
    expecting = "expected true, false, or an address and port such as \"127.0.0.1:2620\""
)]
pub enum Fpm {
    Wanted(bool),
    At(SocketAddr),
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected the name of an interface, or false")]
pub enum Tap {
    Wanted(bool),
    Named(String),
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Neighbor {
    pub name: Spanned<Name>,
    pub port: Spanned<String>,
    pub mac: Spanned<Mac>,
    pub interval: Spanned<Prefix>,
    pub address: Option<Spanned<Ipv4Addr>>,
    pub address6: Option<Spanned<Ipv6Addr>>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Host {
    pub address: Spanned<IpAddr>,
    pub mac: Spanned<Mac>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Route {
    pub prefix: Spanned<Prefix>,
    pub via: Spanned<Via>,
    pub distance: Option<Distance>,
}

#[derive(Deserialize)]
#[serde(untagged, expecting = "expected a neighbour, or a list of them")]
pub enum Via {
    One(String),
    Several(Vec<String>),
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Prefix(pub IpNet);

impl Prefix {
    pub fn refusal(text: &str) -> String {
        format!("{text:?} is not an address with a length, such as 192.0.2.0/24 or 2001:db8::/32")
    }
}

impl TryFrom<String> for Prefix {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        crate::route_list::parse_prefix(&text).map(Self).map_err(Self::refusal)
    }
}

#[derive(Deserialize)]
#[serde(try_from = "String")]
pub struct Name(pub String);

impl TryFrom<String> for Name {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        match is_name(&text, LONGEST_NAME) {
            true => Ok(Self(text)),
            false => Err(format!(
                "a name is 1 to {LONGEST_NAME} letters, digits, '-', '_' or '.', and {text:?} is not"
            )),
        }
    }
}
