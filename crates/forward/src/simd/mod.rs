//! Columns that hold one field of every frame, and vector operations on them. Nothing here knows of packets.
//!
//! A kernel is written once, over [`Lanes`]. That has 16 lanes with AVX-512, 8 with AVX2, and one in the portable form.

mod addresses;
#[cfg(test)]
mod agreement;
#[cfg(target_arch = "x86_64")]
mod avx2;
#[cfg(target_arch = "x86_64")]
mod avx512;
mod column;
mod kernels;
mod lanes;
mod mask;
mod portable;
#[cfg(all(test, not(crossbeam_loom)))]
mod races;
mod small_table;
mod vector;

pub use addresses::{Addresses, IpVersion, V4, V6};
pub(crate) use column::columns;
pub use column::{Column, Columns, Part, parts};
pub use kernels::Kernels;
pub(crate) use lanes::outlined;
pub use lanes::{Job, Lanes, Row, Rows};
pub(crate) use mask::for_each_lane;
pub use mask::{BATCH, Mask};
pub use portable::One;
pub use small_table::SmallTable;
pub use vector::Vector;
