//! Starts the threads, and stops them at a signal.

use std::{
    net::TcpListener,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
        mpsc,
    },
    thread::{self, Scope, Thread},
    time::Instant,
};

use anyhow::{Context, Result, bail, ensure};
use api::Config;
use control::Control;
use core_affinity::CoreId;
use dpdk::Eal;
use forward::Kernels;
use nix::unistd::User;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

use crate::{
    control_plane::ControlThread,
    engine::Engine,
    links::Links,
    linux::{Holder, Mirror, Pump, Tap, tunnels},
    logging, metrics,
    monitor::Monitor,
    notify::Notifier,
    privileges,
    reload::Reloader,
    rib::Rib,
    runtime::Runtime,
    socket::{Server, Socket},
    state::{self, Disk},
    talkers::Talkers,
    worker::Worker,
};

/// Runs a router until SIGINT or SIGTERM. SIGHUP reloads its configuration.
pub fn run(config: Config) -> Result<()> {
    logging::configure(&config.service);
    let outcome = run_router(config);
    logging::finish();
    outcome
}

fn run_router(mut config: Config) -> Result<()> {
    privileges::warn_of_open_keys(&config);
    let must_stop = flag_for(&[SIGINT, SIGTERM])?;
    let must_reload = flag_for(&[SIGHUP])?;
    let user = privileges::find_user(&config)?;
    let name = config.name.clone().or_else(host_name).unwrap_or_default();
    let route_count = config.routes.len();
    config.engine.cores = cores(&config)?;
    config.settings.kernels = checked_kernels(config.settings.kernels);
    Socket::check(&config.control_socket)?;
    tunnels::check(&config)?;

    let disk = Disk::open(&config)?;
    let holder = Tap::is_any_wanted(&config).then(|| start_holder(user.as_ref())).flatten();
    let eal = Eal::init(&Engine::eal_options(&config))?;
    let (engine, restored) =
        Engine::start(eal, &mut config, |config| state::restore(disk, config, &name))?;
    let Engine { router, routes, workers, shared } = engine;
    let mut state_writer = restored.writer;
    let taps = Tap::open_all(&config, holder.as_ref())?;
    let interfaces: Vec<_> = taps.iter().map(|tap| Some(tap.as_ref()?.interface.clone())).collect();
    let tap_indexes: Vec<_> = interfaces.iter().map(|it| Some(it.as_ref()?.index)).collect();

    let control_config = config.for_control_plane(&name);
    let control =
        Control::new(control_config, router, restored.start, rand::random(), shared.clock.now());
    let (mut control_thread, control) = ControlThread::new(control, Arc::clone(&shared));
    let runtime = &Arc::new(Runtime {
        settings: Arc::new(config.settings.clone()).into(),
        are_taps_stale: false.into(),
        are_own_routes_stale: true.into(),
        warnings: Default::default(),
        config: Arc::new(config),
        name,
        shared,
        control,
        reload_has_failed: false.into(),
        added_routes: 0.into(),
        cleared: Default::default(),
        rib: Rib::new(routes).into(),
        talkers: Talkers::new(Instant::now()).into(),
    });
    let config = &runtime.config;
    for port in restored.shut_ports.iter().filter_map(|name| runtime.find_port(name).ok()) {
        runtime.shared.shut.set(port, true);
        let name = runtime.port_name(port);
        log::warn!(port = &*name; "port {name:?} stays down, as pearctl left it\n  help: pearctl port NAME up");
    }
    let mirror = config
        .kernel_table
        .map(|table| Mirror::open(runtime, table, &tap_indexes, &mut control_thread));
    let mirror = mirror.transpose()?;
    let (reloads, reload_requests) = mpsc::channel();
    let (rekeys, rekey_requests) = mpsc::channel();
    let server = Server { runtime: Arc::clone(runtime), reloads, rekeys };
    let mut socket = Socket::bind(&config.control_socket, server)?;
    let metrics = listen_for_metrics(config);
    state_writer.begin(runtime, &mut control_thread)?;

    let stop_control = AtomicBool::new(false);
    let outcome = thread::scope(|outer| {
        // The control thread stops last, so that a reload or a rekey that has begun can finish.
        let _stop_control = StopOnDrop(&stop_control);
        privileges::drop_unneeded(config, user)?;
        let notifier = &Notifier::start()?;
        let run_control = || control_thread.run(&stop_control);
        thread::scope(|scope| {
            let _stop_others = StopOnDrop(&runtime.shared.stop);
            let threads = workers.into_iter().zip(&config.engine.cores);
            let threads = threads.map(|(worker, &core)| start_worker(scope, eal, worker, core));
            let threads = threads.collect::<Result<_>>()?;
            runtime.shared.workers.get_or_init(|| threads);
            start(outer, "control", run_control)?;
            start(scope, "taps", || Pump::new(runtime, taps).run())?;
            if let Some(mirror) = mirror {
                start(scope, "routes", || mirror.run())?;
            }
            start(scope, "state", || state_writer.run(runtime, rekey_requests))?;
            let reloader = Reloader::new(Arc::clone(runtime), metrics);
            start(scope, "reload", || reloader.run(reload_requests, &must_reload, notifier))?;
            socket.listen()?;

            log_ready(config, route_count, eal);
            notifier.ready();
            let links = Links::new(runtime, interfaces, holder);
            let outcome =
                serve(runtime, &mut socket, (links, Monitor::new(runtime, notifier)), &must_stop);
            notifier.stopping();
            outcome
        })
    });
    state_writer.finish(runtime, &mut control_thread);
    outcome
}

/// The threads of a scope must end before it does, however it is left.
struct StopOnDrop<'a>(&'a AtomicBool);

impl Drop for StopOnDrop<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

fn flag_for(signals: &[i32]) -> Result<Arc<AtomicBool>> {
    let flag = Arc::default();
    for &signal in signals {
        signal_hook::flag::register(signal, Arc::clone(&flag))?;
    }
    Ok(flag)
}

fn start_holder(user: Option<&User>) -> Option<Holder> {
    let warn =
        |error: &_| log::warn!("the TAPs will not outlast a restart: cannot run /bin/sh: {error}");
    Holder::start(user).inspect_err(warn).ok()
}

fn host_name() -> Option<String> {
    nix::unistd::gethostname().ok()?.into_string().ok()
}

/// Returns the configured cores, or else the last one that the process may use. Configured cores
/// are not checked here, because isolated cores are missing from a process's initial affinity mask
/// and only pinning shows whether they work.
fn cores(config: &Config) -> Result<Vec<usize>> {
    if !config.engine.cores.is_empty() {
        return Ok(config.engine.cores.clone());
    }
    let last = core_affinity::get_core_ids().and_then(|mut cores| cores.pop());
    Ok(vec![last.context("cannot tell which cores there are")?.id])
}

/// No test may ever have run these kernels on this kind of processor.
fn checked_kernels(chosen: Kernels) -> Kernels {
    for kernels in Kernels::available().skip_while(|&better| better != chosen) {
        if kernels.agree_with_portable() {
            return kernels;
        }
        log::error!(
            "the {kernels} kernels forward wrongly on this processor, so they are not used\n  \
             help: report this as a bug, with the output of lscpu"
        );
    }
    Kernels::available().last().unwrap_or(chosen)
}

/// If the metrics address is in use, the router logs a warning and runs without metrics.
fn listen_for_metrics(config: &Config) -> Option<TcpListener> {
    metrics::listen(config.service.metrics?).inspect_err(|error| log::warn!("{error}")).ok()
}

/// Starts a thread, and returns once it has dropped `CAP_NET_ADMIN`, which only the main thread
/// needs.
fn start<'scope>(
    scope: &'scope Scope<'scope, '_>,
    name: &str,
    job: impl FnOnce() + Send + 'scope,
) -> Result<Thread> {
    let (starting, started) = mpsc::channel::<()>();
    let thread = thread::Builder::new().name(name.into()).spawn_scoped(scope, || {
        privileges::drop_net_admin();
        drop(starting);
        job();
    })?;
    let _ = started.recv();
    Ok(thread.thread().clone())
}

fn start_worker<'scope>(
    scope: &'scope Scope<'scope, '_>,
    eal: Eal,
    mut worker: Worker,
    core: usize,
) -> Result<Thread> {
    let (report, started) = mpsc::channel();
    let thread = start(scope, &format!("worker{core}"), move || {
        let pin_and_register = || {
            ensure!(
                core_affinity::set_for_current(CoreId { id: core }),
                "cannot pin a worker to core {core}\n  help: set engine.cores to cores that lscpu lists"
            );
            Ok(eal.register_thread()?)
        };
        match pin_and_register() {
            Ok(_registered) => {
                let _ = report.send(Ok(()));
                worker.run();
            }
            Err(error) => _ = report.send(Err(error)),
        }
    })?;
    started.recv()?.map(|()| thread)
}

fn log_ready(config: &Config, routes: usize, eal: Eal) {
    log::info!(
        "ready: ports {}, routes {routes}, cores {:?}, {} kernels, {}",
        config.ports.len(),
        config.engine.cores,
        config.settings.kernels,
        if eal.uses_hugepages() { "hugepages" } else { "no hugepages" },
    );
}

/// This is the main thread's loop. It runs at least ten times a second.
fn serve(
    runtime: &Runtime,
    socket: &mut Socket,
    (mut links, mut monitor): (Links, Monitor),
    must_stop: &AtomicBool,
) -> Result<()> {
    links.check();
    while !must_stop.load(Relaxed) {
        socket.accept();
        check_devices(runtime)?;
        let router = &runtime.shared.router;
        let identify = |flow: &_| router.proofs().identity_of(flow);
        runtime.talkers().add(router.take_samples(), identify, Instant::now());
        links.check();
        monitor.check();
        logging::summarize();
    }
    log::info!("stopping");
    Ok(())
}

/// A device can be reset only while no worker has its queues. A restart sees to that, and keeps every connection.
fn check_devices(runtime: &Runtime) -> Result<()> {
    for (port, state) in runtime.config.ports.iter().zip(&runtime.shared.ports) {
        if state.device().is_some_and(dpdk::Port::needs_reset) {
            bail!(
                "port {:?}: its device asks for a reset, so peard stops with its state saved\n  \
                 help: start it again, as the package's service does by itself",
                port.name
            );
        }
    }
    Ok(())
}
