//! End to end: real routers and Linux hosts in namespaces, driven as a user would drive them.
//!
//! These need root and the programs that `make test` builds and installs. Each test has a lab of its own.

mod abuse;
mod anonymity;
mod behind_servers;
mod bgp;
mod changes;
mod cuts;
mod dissector;
mod frr;
mod full_table;
mod gateways;
mod hellos;
mod hosts;
mod idle;
mod ipv6;
mod kernel_routes;
mod lifecycle;
mod lost_state;
mod moves;
mod next_hops;
mod operations;
mod ospf;
mod oversized;
mod own_traffic;
mod proofs;
mod provenance;
mod reloads;
mod reroutes;
mod restarts;
mod room;
mod scale;
mod sites;
mod soak;
mod steering;
mod support;
mod tour;
mod traceroute;
mod traffic;
mod tutorial;
mod unseen_restarts;
mod upgrade;
mod vlans;
mod vrrp;
