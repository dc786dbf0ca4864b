//! `pear-sim`, as a user runs it.

mod soak;
mod study;
mod support;
