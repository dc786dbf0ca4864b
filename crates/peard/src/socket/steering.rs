//! Takes ports down and up, and clears what the router has learnt or counted.

use std::{
    io::{self, Write},
    net::IpAddr,
};

use api::steering::Steering;

use super::{
    reply::{confirm, reply},
    traceroute,
};
use crate::{cleared, runtime::Runtime};

pub fn answer(runtime: &Runtime, request: Steering, out: &mut impl Write) -> io::Result<()> {
    let outcome = match request {
        Steering::Port { name, up } => set_port(runtime, &name, up),
        Steering::ClearHost { address } => clear_host(runtime, address),
        Steering::ClearNeighbor { name } => clear_neighbor(runtime, name),
        Steering::Traceroute { address, from } => {
            return reply(out, traceroute::run(runtime, from, address));
        }
        Steering::ClearCounters => {
            cleared::clear(runtime);
            log::info!("counters cleared");
            Ok(())
        }
    };
    confirm(out, outcome)
}

fn set_port(runtime: &Runtime, name: &str, up: bool) -> Result<(), String> {
    runtime.shared.shut.set(runtime.find_port(name)?, !up);
    runtime.control.ask_for_saving();
    log::info!(port = name, up; "port {name:?}: set {} with pearctl", if up { "up" } else { "down" });
    Ok(())
}

fn clear_host(runtime: &Runtime, address: IpAddr) -> Result<(), String> {
    if runtime.shared.router.clear_host(address) == 0 {
        return Err(format!(
            "{address} has no learnt binding\n  \
             help: pearctl show hosts lists the bindings; a permanent one is changed in the configuration"
        ));
    }
    log::info!(address:%; "binding of {address} cleared");
    Ok(())
}

fn clear_neighbor(runtime: &Runtime, name: String) -> Result<(), String> {
    let word = name.clone();
    runtime.control.call(move |control, now| control.clear_neighbor(now, &word))??;
    log::info!(neighbor = &*name; "neighbor {name:?} cleared");
    Ok(())
}
