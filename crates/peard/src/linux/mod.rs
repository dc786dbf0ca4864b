//! Uses Linux as the control stack, through TAP interfaces and a mirror of a kernel routing table.

mod fpm;
mod holder;
mod interface;
mod left_out;
mod metric_file;
mod mirror;
mod netlink;
mod nexthops;
pub mod own_routes;
mod pump;
mod route;
mod strays;
mod tap;
pub mod tunnels;
pub mod zebra;

pub use holder::Holder;
pub use interface::Interface;
pub use mirror::Mirror;
pub use pump::Pump;
pub use strays::Strays;
pub use tap::Tap;
