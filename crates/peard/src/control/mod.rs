//! What `pearctl` can ask of a running router.

mod show;
mod socket;

use std::{
    io::{self, Write},
    sync::{Arc, Mutex, MutexGuard, PoisonError},
};

use api::{
    Config,
    config::{distance_or_default, find_neighbor},
    control::{Reply, Request},
};
use forward::{Route, Routes, Source};
use ipnet::Ipv4Net;
use serde::Serialize;
pub use socket::Socket;
use wire::Distance;

use crate::engine::Shared;

/// The state of the control threads. No worker waits for any of it.
pub struct Control {
    pub config: Config,
    pub shared: Arc<Shared>,
    routes: Mutex<Routes>,
}

impl Control {
    pub fn new(config: Config, shared: Arc<Shared>, routes: Routes) -> Self {
        Self { config, shared, routes: routes.into() }
    }

    pub fn routes(&self) -> MutexGuard<'_, Routes> {
        self.routes.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// No lock is held while the reply is written, so a client that stalls holds up nobody.
    fn answer(&self, request: Request, out: &mut impl Write) -> io::Result<()> {
        match request {
            Request::ShowRoutes { address } => reply(out, Ok(self.show_routes(address))),
            Request::ShowNeighbors => reply(out, Ok(self.show_neighbors())),
            Request::ShowHosts => reply(out, Ok(self.show_hosts())),
            Request::ShowHrt => reply(out, Ok(self.show_hrt())),
            Request::ShowDrt => reply(out, Ok(self.show_drt())),
            Request::ShowPorts => reply(out, Ok(self.show_ports())),
            Request::ShowDrops => reply(out, Ok(self.show_drops())),
            Request::RouteAdd { prefix, via, distance } => {
                reply(out, self.add_route(prefix, &via, distance))
            }
            Request::RouteDel { prefix } => reply(out, self.delete_route(prefix)),
        }
    }

    fn add_route(
        &self,
        prefix: Ipv4Net,
        via: &[String],
        distance: Option<Distance>,
    ) -> Result<(), String> {
        let next_hops = via
            .iter()
            .map(|name| find_neighbor(&self.config.neighbors, name))
            .collect::<Result<_, _>>()?;
        let mut route = Route::via(next_hops, distance_or_default(prefix, distance)?);
        route.source = Source::Control;
        self.routes().apply([(prefix, Some(&route))]).map_err(|error| error.to_string())?;
        log::info!("route to {prefix} set: via {} at distance {}", via.join(","), route.distance);
        Ok(())
    }

    fn delete_route(&self, prefix: Ipv4Net) -> Result<(), String> {
        let mut routes = self.routes();
        let existed = routes.get(prefix).is_some();
        routes.apply([(prefix, None)]).map_err(|error| error.to_string())?;
        if !existed {
            return Err(format!("there is no route to {prefix}"));
        }
        log::info!("route to {prefix} deleted");
        Ok(())
    }
}

fn reply(out: &mut impl Write, outcome: Result<impl Serialize, String>) -> io::Result<()> {
    serde_json::to_writer(&mut *out, &outcome.map_or_else(Reply::Error, Reply::Ok))?;
    out.write_all(b"\n")?;
    out.flush()
}
