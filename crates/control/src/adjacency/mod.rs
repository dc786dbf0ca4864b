//! The neighbours: those configured, those heard, and those that routes lead to.
//!
//! A neighbour that is found by hellos is known by its port and address, and keeps its number while it is
//! down. So routes have to be resolved again only when two addresses turn out to be one neighbour's.

mod discovery;
mod neighbors;
mod places;
mod renewal;
mod saved;
mod statics;
mod table;
#[cfg(test)]
mod tests;

pub use neighbors::{Adjacency, Neighbors};
pub use places::{Places, SPARE_PLACES};
pub use renewal::Renewal;
pub use saved::{InitialNeighbors, SavedNeighbors};
pub use table::Adjacencies;
