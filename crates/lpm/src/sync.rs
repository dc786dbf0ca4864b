//! What the model checker replaces. A build with `--cfg crossbeam_loom` gets loom's atomics, in our code
//! and in the epochs under it, and tables that are small enough to be made anew for every schedule.

#[cfg(not(crossbeam_loom))]
pub use std::sync::atomic;

#[cfg(crossbeam_loom)]
pub use crate::model::{Pages, atomic};
#[cfg(not(crossbeam_loom))]
pub use crate::pages::Pages;

/// A size as it ships, and as it is model-checked.
pub const fn size<T: Copy>(shipped: T, modelled: T) -> T {
    if cfg!(crossbeam_loom) { modelled } else { shipped }
}
