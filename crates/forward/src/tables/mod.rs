//! The state that traffic makes: HRT, DRT and bindings, and what proofs have said of it.
//!
//! Every thread reads every entry and may refresh it. Each key belongs to one shard, and only that
//! shard's thread adds or removes it, choosing HIPs, aliases and origin IDs that hash to the same shard.
//! So one key gets one entry, and two keys never get one name. An entry from a run with another number of
//! shards may have its key in one shard and its name in another, and then each of the two undoes its own part.
//!
//! The tables have a fixed capacity, in memory that costs nothing until it is used, so the packet path
//! never allocates and no entry ever moves.

mod all;
pub mod bindings;
pub mod blocks;
mod chains;
pub mod drt;
pub mod horizon;
pub mod hrt;
#[cfg(all(test, crossbeam_loom))]
mod model;
pub mod paths;
mod plane;
mod policy;
mod quota;
pub mod reach;
mod records;
mod refusal;
pub mod senders;
mod shard;
mod start;

pub use all::Tables;
pub use plane::Plane;
pub use policy::Policy;
pub use refusal::Refusal;
pub use shard::Shard;
pub use start::Withdrawn;
