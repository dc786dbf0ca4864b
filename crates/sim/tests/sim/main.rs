//! `pear-sim`, as a user runs it.

mod browser;
mod chromium;
mod soak;
mod study;
mod support;
