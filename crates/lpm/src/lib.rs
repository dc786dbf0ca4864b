//! Longest-prefix match for IPv4 in a compressed trie that one thread changes while others read it.
//!
//! A lookup is two dependent loads for prefixes up to /24, in under 6 MiB for a full Internet table.
//! Readers never wait and never write. A lookup that overlaps a change gives the answer from before or
//! after it.
//!
//! ```
//! let mut table = lpm::Ipv4Table::new();
//! let reader = table.reader();
//! table.insert("192.0.2.0/24".parse()?, 7)?;
//!
//! let guard = lpm::pin();
//! assert_eq!(reader.lookup("192.0.2.1".parse()?, &guard), Some(7));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod arena;
mod limbo;
mod node;
#[allow(unsafe_code)]
mod pages;
#[allow(unsafe_code)]
mod published;
#[allow(unsafe_code)]
mod reader;
mod rib;
mod table;

pub use crossbeam::epoch::{Guard, pin};
pub use reader::Ipv4Reader;
pub use table::{Error, Ipv4Table};

/// Values run from 1 to this.
pub const MAX_VALUE: u32 = 0x7fff;

/// Shared with the router's other lock-free tables; not part of the interface.
#[doc(hidden)]
pub mod support {
    pub use crate::{
        limbo::Limbo,
        pages::Pages,
        published::Published,
        reader::{Steps, prefetch},
    };
}
