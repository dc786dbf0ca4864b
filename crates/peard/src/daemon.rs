//! Starts the threads, and stops them at a signal.

use std::{
    os::fd::AsFd,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, Scope, Thread},
};

use anyhow::{Context, Result, bail, ensure};
use api::Config;
use core_affinity::CoreId;
use dpdk::Eal;
use nix::poll::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::{
    Engine, Worker,
    control::{Control, Socket},
    linux::{self, Tap},
    monitor::Monitor,
};

const TICK_MILLISECONDS: u8 = 200;

/// Runs a router until SIGINT or SIGTERM.
pub fn run(mut config: Config) -> Result<()> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&signalled))?;
    }
    let cores = cores(&config)?;
    Socket::reserve(&config.control_socket)?;
    let eal = Eal::init(&Engine::eal_options(&config))?;
    let route_count = config.routes.len();
    let Engine { routes, workers, shared, .. } = Engine::new(eal, &mut config)?;
    let taps = config.ports.iter().zip(&config.settings.ports).map(|(named, port)| {
        named
            .tap
            .as_ref()
            .map(|name| Tap::create(name, port))
            .transpose()
            .with_context(|| format!("port {:?}", named.name))
    });
    let taps = taps.collect::<Result<Vec<_>>>()?;
    let control = Arc::new(Control::new(config, Arc::clone(&shared), routes));

    thread::scope(|scope| {
        let outcome = (|| {
            let spin = control.config.engine.spin;
            let threads = workers
                .into_iter()
                .zip(&cores)
                .map(|(worker, &core)| start_worker(scope, eal, worker, core, spin));
            let (threads, shared) = (threads.collect::<Result<Vec<_>>>()?, &shared);
            if taps.iter().any(Option::is_some) {
                thread::Builder::new()
                    .name("taps".into())
                    .spawn_scoped(scope, move || linux::pump(shared, taps, &threads))?;
            }
            let socket = Socket::open(&control.config.control_socket)?;
            let (kernels, ports) = (control.config.settings.kernels, shared.ports.len());
            let memory = if eal.uses_hugepages() { "hugepages" } else { "no hugepages" };
            log::info!(
                "ready: ports {ports}, routes {route_count}, cores {cores:?}, {kernels} kernels, {memory}"
            );
            serve(socket, &control, &signalled);
            Ok(())
        })();
        shared.stop.store(true, Relaxed);
        outcome
    })
}

fn cores(config: &Config) -> Result<Vec<usize>> {
    let allowed: Vec<_> =
        core_affinity::get_core_ids().unwrap_or_default().iter().map(|core| core.id).collect();
    match config.engine.cores.iter().find(|core| !allowed.contains(core)) {
        Some(core) => bail!(
            "engine.cores: this process may not use core {core}\n  help: choose among {allowed:?}"
        ),
        None if config.engine.cores.is_empty() => {
            Ok(vec![*allowed.last().context("cannot tell which cores there are")?])
        }
        None => Ok(config.engine.cores.clone()),
    }
}

fn start_worker<'scope>(
    scope: &'scope Scope<'scope, '_>,
    eal: Eal,
    mut worker: Worker,
    core: usize,
    spin: bool,
) -> Result<Thread> {
    let (report, started) = mpsc::channel();
    let thread =
        thread::Builder::new().name(format!("worker{core}")).spawn_scoped(scope, move || {
            let settle = || {
                ensure!(
                    core_affinity::set_for_current(CoreId { id: core }),
                    "cannot pin a worker to core {core}"
                );
                Ok(eal.register_thread()?)
            };
            match settle() {
                Ok(_registered) => {
                    let _ = report.send(Ok(()));
                    worker.run(spin);
                }
                Err(error) => _ = report.send(Err(error)),
            }
        })?;
    started.recv()?.map(|()| thread.thread().clone())
}

fn serve(mut socket: Socket, control: &Arc<Control>, signalled: &AtomicBool) {
    let mut monitor = Monitor::new(control.shared.ports.len());
    while !signalled.load(Relaxed) {
        // A signal or the tick ends the wait too.
        let _ =
            poll(&mut [PollFd::new(socket.listener.as_fd(), PollFlags::POLLIN)], TICK_MILLISECONDS);
        socket.accept(control);
        monitor.look(control);
    }
    log::info!("stopping");
}
