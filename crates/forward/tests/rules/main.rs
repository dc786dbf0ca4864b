//! The protocol's promises, tested on routers that are wired together in memory.

mod anonymity;
mod edges;
mod kernels;
mod lifetimes;
mod net;
mod packets;
mod paper;
mod provenance;
mod routing;
mod threads;
