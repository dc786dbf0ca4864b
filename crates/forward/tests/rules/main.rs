//! The protocol's promises, tested on routers that are wired together in memory.

mod anonymity;
mod blocks;
mod edges;
mod gateways;
mod ipv6;
mod ipv6_edges;
mod kernels;
mod lifetimes;
mod neighbors;
mod net;
mod packets;
mod packets6;
mod paper;
mod provenance;
mod quotas;
mod restarts;
mod routing;
mod threads;
