//! What `show ports` and `show stats` give beside the fields of their first release.

use serde::{Deserialize, Serialize};

use crate::{control::Port, stats::Stats};

#[derive(Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct PortRow {
    #[serde(flatten)]
    pub port: Port,
    /// It is set after `pearctl port NAME down`.
    #[serde(default)]
    pub admin_down: bool,
    /// The frames that the driver holds to be damaged, since the start. Some drivers still deliver them.
    #[serde(default)]
    pub driver_errors: u64,
    #[serde(flatten)]
    pub bytes: Bytes,
}

/// These count whole frames, with their tags and without their check sequences.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[doc(hidden)]
pub struct Bytes {
    pub received_bytes: u64,
    pub sent_bytes: u64,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct StatsReply {
    #[serde(flatten)]
    pub stats: Stats,
    /// There is one for each of the ports, in their order.
    #[serde(default)]
    pub bytes: Vec<Bytes>,
    /// There is one for each key that bounds a table.
    #[serde(default)]
    pub refusals: Vec<Refusals>,
    #[serde(default)]
    pub warnings: Vec<Warning>,
}

/// Something that is wrong now, and that only the daemon can see.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Warning {
    /// The name of the check under which `pearctl doctor` lists it.
    pub check: String,
    pub finding: String,
    pub cure: String,
}

/// The frames that were dropped for lack of room in a table.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[doc(hidden)]
pub struct Refusals {
    /// The key of the configuration that bounds it.
    pub limit: String,
    pub frames: u64,
    pub cure: String,
}
