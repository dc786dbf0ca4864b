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

use anyhow::{Context, Result, ensure};
use api::Config;
use core_affinity::CoreId;
use dpdk::Eal;
use nix::poll::{PollFd, PollFlags, poll};
use signal_hook::consts::{SIGINT, SIGTERM};

use crate::{
    Engine, Worker,
    control::{Control, Socket},
    linux::{Mirror, Pump, Tap},
    monitor::Monitor,
};

const TICK_MILLISECONDS: u8 = 100;

/// Runs a router until SIGINT or SIGTERM.
pub fn run(mut config: Config) -> Result<()> {
    let signalled = Arc::new(AtomicBool::new(false));
    for signal in [SIGINT, SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&signalled))?;
    }
    let cores = cores(&config)?;
    config.engine.cores.clone_from(&cores);
    Socket::reserve(&config.control_socket)?;
    let eal = Eal::init(&Engine::eal_options(&config))?;
    let route_count = config.routes.len();
    let Engine { routes, workers, shared, .. } = Engine::new(eal, &mut config)?;
    let taps = Tap::create_all(&config)?;
    let indexes: Vec<_> = taps.iter().map(|tap| tap.as_ref().map(|tap| tap.index)).collect();
    let control = Arc::new(Control::new(config, Arc::clone(&shared), routes));

    thread::scope(|scope| {
        let outcome = (|| {
            let spin = control.config.engine.spin;
            let threads = workers
                .into_iter()
                .zip(&cores)
                .map(|(worker, &core)| start_worker(scope, eal, worker, core, spin));
            let (threads, control) = (threads.collect::<Result<Vec<_>>>()?, &control);
            let named = |name: &str| thread::Builder::new().name(name.into());
            if shared.ports.iter().any(|port| port.has_tap || port.has_key) {
                named("taps")
                    .spawn_scoped(scope, move || Pump::new(control, taps, threads).run())?;
            }
            if let Some(table) = control.config.kernel_table {
                let mirror = Mirror::open(control, table, &indexes)
                    .context("cannot read the kernel's routes")?;
                named("routes").spawn_scoped(scope, move || mirror.run())?;
            }
            let socket = Socket::open(&control.config.control_socket)?;
            let (kernels, ports) = (control.config.settings.kernels, control.config.ports.len());
            let memory = if eal.uses_hugepages() { "hugepages" } else { "no hugepages" };
            log::info!(
                "ready: ports {ports}, routes {route_count}, cores {cores:?}, {kernels} kernels, {memory}"
            );
            serve(socket, Monitor::new(indexes), control, &signalled);
            Ok(())
        })();
        shared.stop.store(true, Relaxed);
        outcome
    })
}

/// Isolated cores are not among those that a process starts with, so only pinning tells which can be used.
fn cores(config: &Config) -> Result<Vec<usize>> {
    if !config.engine.cores.is_empty() {
        return Ok(config.engine.cores.clone());
    }
    let last = core_affinity::get_core_ids().and_then(|mut cores| cores.pop());
    Ok(vec![last.context("cannot tell which cores there are")?.id])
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
                    "cannot pin a worker to core {core}\n  help: set engine.cores to cores that lscpu lists"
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

fn serve(mut socket: Socket, mut monitor: Monitor, control: &Arc<Control>, signalled: &AtomicBool) {
    while !signalled.load(Relaxed) {
        // A signal or the tick ends the wait too.
        let _ =
            poll(&mut [PollFd::new(socket.listener.as_fd(), PollFlags::POLLIN)], TICK_MILLISECONDS);
        socket.accept(control);
        monitor.look(control);
        control.abuse.tick(control);
    }
    log::info!("stopping");
}
