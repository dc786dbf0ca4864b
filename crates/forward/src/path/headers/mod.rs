//! From the bytes of headers to columns, and back. IPv6 has the same columns as IPv4, so the rules see no difference.

mod checksum;
mod columns;
mod ipv4;
mod ipv6;
mod parse;
pub mod transport;
pub mod write;

pub use columns::{Flags, Headers};
pub use parse::{Parsed, parse};
