//! What the control plane asks its owner to do.

use std::{fmt, net::Ipv4Addr};

use forward::{
    NeighborId, PortId, Router,
    moves::Conflict,
    proofs::{Change, Routed},
    provenance::{Block, Flow},
    settings::Neighbor,
};
use ipnet::Ipv4Net;
use wire::Mac;

/// The owner carries these out in order, and before it gives the control plane anything new.
pub enum Action {
    Send {
        port: PortId,
        frame: Vec<u8>,
    },
    /// Sends a message along a path. [`Proofs::route`](forward::proofs::Proofs::route) makes its frame.
    Route(Routed),
    Update(Update),
    /// [`Control::neighbors`](crate::Control::neighbors) has changed, so readers need a new copy.
    NeighborsChanged,
    /// An address may now belong to another neighbour, so the kernel's routes must be resolved again.
    ResolveRoutesAgain,
    /// Two addresses have turned out to be one neighbour's. Routes through `old` must go through `new`.
    Merge {
        old: NeighborId,
        new: NeighborId,
    },
    /// [`Control::save`](crate::Control::save) has something new.
    Save,
    Log(Event),
}

/// A change to the tables of the packet path.
pub enum Update {
    /// The neighbours by their numbers. One that is down is `None`.
    Neighbors(Vec<Option<Neighbor>>),
    /// Ends all that the HRT has with a neighbour that is down.
    Forget(NeighborId),
    /// Clears what has been counted against a number that may go to another neighbour.
    Vacate(NeighborId),
    /// Replaces all blocks.
    Blocks(Vec<Block>),
    /// Keeps the names of blocked flows from idling out.
    Refresh {
        flows: Vec<Flow>,
        second: u32,
    },
    /// Replaces the router's secret.
    Rekey([u8; 16]),
    Proofs(Change),
    /// The holder of an address is about to be probed.
    MarkProbed(Conflict),
    /// It has not answered, and loses the address.
    Evict(Conflict),
}

impl Update {
    /// Forgetting and rekeying wait until each forwarder has finished its batch.
    pub fn apply(&self, router: &Router) {
        match self {
            Self::Neighbors(neighbors) => router.set_neighbors(neighbors),
            Self::Forget(neighbor) => router.forget_neighbor(*neighbor),
            Self::Vacate(neighbor) => router.clear_failures(*neighbor),
            Self::Blocks(blocks) => router.set_blocks(blocks),
            Self::Refresh { flows, second } => {
                flows.iter().for_each(|flow| router.keep(flow, *second));
            }
            Self::Rekey(secret) => router.rekey(*secret),
            Self::Proofs(change) => router.proofs().apply(*change),
            Self::MarkProbed(conflict) => conflict.mark_probed(router),
            Self::Evict(conflict) => conflict.evict(router),
        }
    }
}

/// Something that the operator should hear of. It is displayed as the text of its line in the log.
#[derive(Clone, Debug, PartialEq)]
pub enum Event {
    NeighborUp {
        neighbor: String,
        port: String,
    },
    NeighborDown {
        neighbor: String,
        port: String,
        reason: String,
    },
    WrongKey {
        port: String,
        from: Mac,
    },
    /// A genuine hello cannot be acted on.
    HelloIgnored {
        port: String,
        reason: String,
    },
    /// Another router's aliases can meet ours.
    Overlap {
        with: Overlap,
        interval: Ipv4Net,
    },
    SavedBlocksLifted {
        count: usize,
    },
    /// A HIP has become its own sender.
    Unanswered {
        hip: Ipv4Addr,
        neighbor: String,
    },
    AddressMoved {
        port: String,
        conflict: Conflict,
    },
    /// The holder keeps the address.
    AddressConflict {
        port: String,
        conflict: Conflict,
    },
    /// Records who asked for a block or a traceback, and what came of it.
    Audit(String),
}

#[derive(Clone, Debug, PartialEq)]
pub enum Overlap {
    OnLink { router: String, port: String },
    Gateway(Ipv4Addr),
}

impl fmt::Display for Event {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::NeighborUp { neighbor, port } => {
                write!(out, "neighbor {neighbor:?} on port {port:?} is up")
            }
            Self::NeighborDown { neighbor, port, reason } => {
                write!(out, "neighbor {neighbor:?} on port {port:?} is down: {reason}")
            }
            Self::WrongKey { port, from } => {
                write!(out, "port {port:?}: a hello from {from} does not have our key")
            }
            Self::HelloIgnored { port, reason } => write!(out, "port {port:?}: {reason}"),
            Self::Overlap { with, interval } => write!(
                out,
                "{with}, and our intervals overlap ({interval}): answers may reach the wrong router\n  \
                 help: give one of the two another interval"
            ),
            Self::SavedBlocksLifted { count } => {
                write!(out, "{count} saved blocks are lifted, since the limits are lower now")
            }
            Self::Unanswered { hip, neighbor } => write!(
                out,
                "HIP {hip} from neighbor {neighbor:?} answers no challenge, so a reroute will rename its clients"
            ),
            Self::AddressMoved { port, conflict: Conflict { address, holder, claimant, .. } } => {
                write!(out, "port {port:?}: {address} has moved from {holder} to {claimant}")
            }
            Self::AddressConflict {
                port,
                conflict: Conflict { address, holder, claimant, .. },
            } => write!(
                out,
                "port {port:?}: {claimant} uses {address}, which {holder} still holds; its frames are dropped"
            ),
            Self::Audit(line) => out.write_str(line),
        }
    }
}

impl fmt::Display for Overlap {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        match self {
            Self::OnLink { router, port } => {
                write!(out, "router {router:?} is on the link of port {port:?} too")
            }
            Self::Gateway(address) => {
                write!(out, "the gateway at {address} may lead to the same upstream as ours")
            }
        }
    }
}
