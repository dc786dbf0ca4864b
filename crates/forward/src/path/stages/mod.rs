//! The vector steps of the packet path. Each does what is usual for a whole group, and leaves the rest to `slow`.

pub mod abuse;
pub mod aliases;
pub mod gateway;
pub mod hosts;
pub mod hrt;
pub mod off_link;
pub mod payload;
pub mod proofs;
pub mod provenance;
pub mod routing;
pub mod size;
