//! The types of saved state, and the journal in which the tables note their changes. `saved` puts them to use.

mod entry;
mod past;
mod ring;

pub use entry::Entry;
pub(crate) use entry::{action, table};
pub use past::{Loss, Past, Unfit};
pub use ring::{Damage, Journal, Notes};
