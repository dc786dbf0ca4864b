//! The state that traffic makes: HRT, DRT and bindings, and what proofs have said of it.
//!
//! Every thread reads every entry and may refresh it. Each key belongs to one shard, and only that
//! shard's thread adds or removes it, choosing HIPs, aliases and origin IDs that hash to the same shard.
//! So one key gets one entry, and two keys never get one name.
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
mod quota;
pub mod reach;
mod records;
mod refusal;
pub mod senders;
mod shard;
mod start;

pub use all::Tables;
pub use plane::Plane;
pub use refusal::Refusal;
pub use shard::Shard;
