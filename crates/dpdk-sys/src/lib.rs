//! Raw bindings to the stable API of the system's DPDK, 22.11 or later.
//!
//! Names that start with `pear_` are from `shim.h`: DPDK's inline functions and macros, which no library
//! exports, and the few structures whose field paths differ between releases.

#![allow(unsafe_code, missing_docs, non_camel_case_types, non_snake_case, non_upper_case_globals)]
#![allow(unsafe_op_in_unsafe_fn, clippy::all, clippy::undocumented_unsafe_blocks)]

/// The first cache line of a packet buffer, which is all that Rust reads.
pub type rte_mbuf = pear_mbuf;

/// Only ever behind a pointer.
#[repr(C)]
pub struct rte_mempool([u8; 0]);

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
