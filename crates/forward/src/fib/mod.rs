//! The FIB. A trie gives each address a route's number, which stands for a distance and its next hops.

mod action;
mod attached;
mod host_hops;
mod multipath;
mod reader;
mod route;
mod tries;
mod writer;

pub use action::{Action, BLACKHOLE, kind};
pub use host_hops::HostHop;
pub use multipath::Flows;
pub use reader::{Fib, Matches};
pub use route::{Reserved, Route, RouteError, Source, Target};
pub use tries::Tries;
pub use writer::Routes;
