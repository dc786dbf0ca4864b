//! What tables need that one thread changes while others read them: arrays that never move, values that are
//! replaced whole, and a place for what a reader may still be using.
//!
//! A build with `--cfg crossbeam_loom` gets loom's atomics, in our code and in the epochs under it, and tables
//! that are small enough to be made anew for every schedule.

mod guard;
mod limbo;
#[cfg(crossbeam_loom)]
mod model;
#[cfg(not(crossbeam_loom))]
#[allow(unsafe_code)]
mod pages;
#[allow(unsafe_code)]
mod published;

#[cfg(not(crossbeam_loom))]
pub use std::sync::atomic;

pub use guard::{Guard, pin};
pub use limbo::{Limbo, wait_for_readers};
#[cfg(crossbeam_loom)]
pub use model::{Pages, atomic};
#[cfg(not(crossbeam_loom))]
pub use pages::Pages;
pub use published::Published;

/// Chooses between a size as it ships and the size that is model-checked.
pub const fn size<T: Copy>(shipped: T, modelled: T) -> T {
    if cfg!(crossbeam_loom) { modelled } else { shipped }
}
