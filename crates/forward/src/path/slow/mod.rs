//! The slow path: whatever is rare, as plain code that takes one frame and its values. It has no columns and no vectors.

mod classify;
pub mod entries;
pub mod errors;
mod exit;
pub mod fragment;
pub mod hosts;
pub mod local;
pub mod payload;
pub mod proofs;
mod verdicts;

pub use exit::Exit;
pub use verdicts::{blame, settle};
