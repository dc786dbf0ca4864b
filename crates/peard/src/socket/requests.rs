//! Reads a client's request, and hands it to what answers it.

use std::{
    io::{self, BufRead, BufReader, BufWriter, Read},
    os::{fd::AsFd, unix::net::UnixStream},
    sync::{
        Arc,
        mpsc::{self, RecvTimeoutError, Sender},
    },
    time::Duration,
};

use api::{
    config::make_route,
    control::{LONGEST_REQUEST, Rekeyed, Reloaded, Request},
    steering::Steering,
};
use forward::Source;
use ipnet::IpNet;
use nix::poll::{PollFd, PollFlags, poll};
use serde::Deserialize;
use wire::Distance;

use super::{
    abuse,
    reply::{confirm, refuse, reply},
    steering, tables, watch,
};
use crate::{cleared, control_plane::Stopping, runtime::Runtime, stats};

/// A client that neither writes nor reads for this long is cut off.
const TIMEOUT: Duration = Duration::from_secs(10);

/// A channel to the thread that does a job. Each request is the channel on which the outcome is to
/// be sent.
type Jobs<T> = Sender<Sender<Result<T, String>>>;

#[derive(Deserialize)]
struct Command {
    command: String,
}

pub struct Server {
    pub runtime: Arc<Runtime>,
    pub reloads: Jobs<Reloaded>,
    pub rekeys: Jobs<Rekeyed>,
}

impl Server {
    /// Answers one request.
    pub(super) fn serve(&self, stream: &UnixStream) -> io::Result<()> {
        stream.set_read_timeout(Some(TIMEOUT))?;
        stream.set_write_timeout(Some(TIMEOUT))?;
        let mut line = Vec::new();
        BufReader::new(stream.take(LONGEST_REQUEST + 1)).read_until(b'\n', &mut line)?;
        let out = &mut BufWriter::with_capacity(1 << 16, stream);
        if line.len() as u64 > LONGEST_REQUEST {
            return refuse(out, format!("a request has at most {LONGEST_REQUEST} bytes"));
        }
        let command = serde_json::from_slice::<Command>(&line);
        let answered = match command.is_ok_and(|it| Steering::has(&it.command)) {
            true => {
                serde_json::from_slice(&line).map(|it| steering::answer(&self.runtime, it, out))
            }
            false => serde_json::from_slice(&line).map(|request| self.answer(request, out)),
        };
        answered.unwrap_or_else(|error| refuse(out, format!("bad request: {error}")))
    }

    fn answer(&self, request: Request, out: &mut BufWriter<&UnixStream>) -> io::Result<()> {
        let runtime = &*self.runtime;
        match request {
            Request::ShowRoutes { address: None } => tables::routes(runtime, out),
            Request::ShowRoutes { address: Some(to) } => {
                reply(out, Ok(tables::route_to(runtime, to)))
            }
            Request::ShowNeighbors => reply(out, Ok(stats::neighbors(runtime))),
            Request::ShowHosts => tables::hosts(runtime, out),
            Request::ShowHrt => tables::hrt(runtime, out),
            Request::ShowDrt => tables::drt(runtime, out),
            Request::ShowPorts => reply(out, Ok(tables::ports(runtime))),
            Request::ShowDrops => reply(out, Ok(cleared::counts(runtime).stats.drops)),
            Request::ShowStats => {
                let mut counts = cleared::counts(runtime);
                counts.stats.tables = stats::tables(runtime);
                reply(out, Ok(counts))
            }
            Request::ShowBlocks => abuse::blocks(runtime, out),
            Request::ShowTalkers { top } => reply(out, abuse::talkers(runtime, top)),
            Request::ShowProvenance => reply(out, Ok(abuse::provenance(runtime))),
            Request::Capture { filter, count, snap_length } => {
                watch::capture(runtime, filter, count, snap_length, out)
            }
            Request::Trace { filter, count } => watch::trace(runtime, filter, count, out),
            Request::Block { alias, server, router, seconds } => {
                confirm(out, abuse::block(runtime, abuse::target(alias, server, router), seconds))
            }
            Request::Unblock { alias, server, router } => {
                confirm(out, abuse::unblock(runtime, abuse::target(alias, server, router)))
            }
            Request::Traceback { alias, server } => {
                confirm(out, abuse::traceback(runtime, alias, server))
            }
            Request::Rekey => {
                let outcome = run(&self.rekeys, out.get_ref());
                confirm(out, outcome)
            }
            Request::Reload => {
                let outcome = run(&self.reloads, out.get_ref());
                confirm(out, outcome)
            }
            Request::RouteAdd { prefix, via, distance } => {
                confirm(out, add_route(runtime, prefix, &via, distance))
            }
            Request::RouteDel { prefix } => confirm(out, delete_route(runtime, prefix)),
        }
    }
}

/// A job may hang on a file. Its client then gives up its place when it leaves.
fn run<T>(jobs: &Jobs<T>, client: &UnixStream) -> Result<T, String> {
    let (reply, outcome) = mpsc::channel();
    jobs.send(reply).map_err(|_| Stopping)?;
    loop {
        match outcome.recv_timeout(Duration::from_secs(1)) {
            Err(RecvTimeoutError::Timeout) if !has_hung_up(client) => {}
            outcome => return outcome.map_err(|_| Stopping)?,
        }
    }
}

fn has_hung_up(client: &UnixStream) -> bool {
    poll(&mut [PollFd::new(client.as_fd(), PollFlags::empty())], 0u8) == Ok(1)
}

fn add_route(
    runtime: &Runtime,
    prefix: IpNet,
    via: &[String],
    distance: Option<Distance>,
) -> Result<(), String> {
    let via: Vec<_> = via.iter().map(String::as_str).collect();
    // A reload holds the RIB while it changes the neighbours, so they are looked up under the same lock.
    let mut rib = runtime.rib();
    let neighbors = runtime.control.neighbors();
    let mut route =
        make_route(prefix, &via, distance, &runtime.settings.load(), |word| neighbors.find(word))?;
    route.source = Source::Control;
    rib.add(prefix, &route)?;
    runtime.note_added_routes(&rib);
    log::info!(prefix:%; "route to {prefix} set: via {} at distance {}", via.join(","), route.distance);
    Ok(())
}

fn delete_route(runtime: &Runtime, prefix: IpNet) -> Result<(), String> {
    let mut rib = runtime.rib();
    rib.delete(prefix)?;
    runtime.note_added_routes(&rib);
    log::info!(prefix:%; "route to {prefix} deleted");
    Ok(())
}
