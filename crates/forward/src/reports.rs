//! What the packet path tells other threads of its traffic.

use std::net::{IpAddr, Ipv4Addr};

use serde::{Deserialize, Serialize};
use wire::Mac;

use crate::{
    ids::{Hip, NeighborId, PortId, SenderId},
    reason::Reason,
};

/// What a sender is called on one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Names {
    pub hip: Ipv4Addr,
    pub origin_id: Ipv4Addr,
}

/// One host's traffic to one server, as it comes to this router.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Flow {
    /// `None` for the router's own hosts, whose origin IDs are secret.
    pub from: Option<NeighborId>,
    /// In our interval, as an answer to `from` would carry them.
    pub names: Names,
    pub server: IpAddr,
}

/// A datagram that was forwarded, and how much traffic it stands for.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub flow: Flow,
    /// At the egress.
    pub alias: Option<IpAddr>,
    pub packets: u32,
    pub bytes: u64,
}

/// A datagram that could not show where it came from.
#[derive(Clone, Copy, Debug)]
pub struct Example {
    pub reason: Reason,
    pub(crate) port: PortId,
    pub mac: Mac,
    pub source: IpAddr,
    pub destination: IpAddr,
    /// In seconds.
    pub age: u32,
}

/// A datagram that TFR refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct TfrDrop {
    pub destination: IpAddr,
    pub neighbor: NeighborId,
    /// The metric of the distance that it carried.
    pub carried: u16,
}

/// An origin ID and a server. A message under these takes the path of that host's datagrams to that server.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Subject {
    pub origin: u32,
    pub server: IpAddr,
}

/// What a worker has to tell the control plane.
#[derive(Clone, Copy, Debug)]
pub enum Report {
    /// A datagram came on a path that asks for a report.
    Datagram { hip: Hip, subject: Subject },
    /// An answer found no way back. The origin ID is the sender's.
    Answer { sender: SenderId, subject: Subject },
}

/// A station has used an address that another on its link holds.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub port: PortId,
    pub address: IpAddr,
    pub holder: Mac,
    pub claimant: Mac,
}
