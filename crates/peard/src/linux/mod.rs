//! Linux as the control stack.

mod netlink;
mod pump;
mod tap;

pub use pump::pump;
pub use tap::Tap;
