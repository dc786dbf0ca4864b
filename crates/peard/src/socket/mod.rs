//! The control socket, and what `pearctl` can ask through it.
//!
//! Each client has a thread of its own, which holds no lock while it writes. So one that stalls holds up nobody.

mod abuse;
mod listener;
mod paging;
mod reply;
mod requests;
mod steering;
mod tables;
mod traceroute;
mod watch;

pub use listener::Socket;
pub use requests::Server;
