//! The log, on standard error: text or JSON, with a limit on the lines of each kind.

mod limit;
mod line;

use std::{
    env,
    io::{self, Write},
    sync::{
        LazyLock, Mutex, MutexGuard, OnceLock, PoisonError,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Instant,
};

use anyhow::{Result, anyhow};
use api::config::{LogFormat, LogLevel, Service};
use log::{Level, LevelFilter, Log, Metadata, Record};

use self::{limit::Limits, line::Line};

/// Lines with this target are never left out.
const AUDIT: &str = "audit";

/// That of `PEAR_LOG`, which overrides the configuration's.
static FORCED: OnceLock<LevelFilter> = OnceLock::new();
static LEVEL: Mutex<LevelFilter> = Mutex::new(LevelFilter::Info);
static IS_JSON: AtomicBool = AtomicBool::new(false);
static LIMITS: LazyLock<Mutex<Limits>> = LazyLock::new(Mutex::default);

fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

struct Logger;

impl Log for Logger {
    fn enabled(&self, metadata: &Metadata) -> bool {
        metadata.target() == AUDIT || metadata.level() <= *lock(&LEVEL)
    }

    fn log(&self, record: &Record) {
        if !self.enabled(record.metadata()) {
            return;
        }
        let (line, place) = (Line::of(record), (record.file_static(), record.line()));
        let is_exempt = record.target() == AUDIT || record.level() >= Level::Debug;
        if is_exempt || lock(&LIMITS).admit(place, &line, Instant::now()) {
            write(&line);
        }
    }

    fn flush(&self) {}
}

/// Starts the log, and makes a panic in any thread the end of the process.
pub fn init() -> Result<()> {
    log::set_logger(&Logger).map_err(|_| anyhow!("the log has been started already"))?;
    // A router that has lost a thread would drop part of its traffic in silence.
    std::panic::set_hook(Box::new(|panic| {
        let thread = std::thread::current();
        let (name, why) = (thread.name().unwrap_or("?"), panic.to_string().replace('\n', " "));
        write(&Line::error(&format!("the router stops, because thread {name} {why}")));
        std::process::abort();
    }));
    if let Some(given) = env::var_os("PEAR_LOG").filter(|given| !given.is_empty()) {
        let level = given.to_str().and_then(|level| level.parse().ok());
        let level = level.ok_or_else(|| {
            anyhow!("PEAR_LOG is {given:?}, but must be error, warn, info or debug")
        })?;
        FORCED.get_or_init(|| level);
    }
    set_level(LevelFilter::Info);
    Ok(())
}

pub(crate) fn configure(service: &Service) {
    IS_JSON.store(service.log_format == LogFormat::Json, Relaxed);
    set_level(match service.log_level {
        LogLevel::Error => LevelFilter::Error,
        LogLevel::Warn => LevelFilter::Warn,
        LogLevel::Info => LevelFilter::Info,
        LogLevel::Debug => LevelFilter::Debug,
    });
}

fn set_level(configured: LevelFilter) {
    let level = FORCED.get().copied().unwrap_or(configured);
    *lock(&LEVEL) = level;
    // The audit lines must get past the macros.
    log::set_max_level(level.max(LevelFilter::Info));
}

/// Says why the daemon ends.
pub fn fatal(error: &anyhow::Error) {
    match IS_JSON.load(Relaxed) {
        true => write(&Line::error(&format!("{error:#}"))),
        false => _ = writeln!(io::stderr(), "{error:#}"),
    }
}

/// Tells of the lines that were left out in periods that are over, or in all at the end.
pub(crate) fn settle(is_the_end: bool) {
    let summaries = lock(&LIMITS).settle(Some(Instant::now()).filter(|_| !is_the_end));
    summaries.iter().for_each(write);
}

fn write(line: &Line) {
    let mut text = if IS_JSON.load(Relaxed) { line.json() } else { line.text() };
    if goes_to_journal() {
        text = text.lines().map(|part| format!("<{}>{part}\n", line.priority())).collect();
    }
    // There is nowhere to report a failure, and it must not stop the router.
    let _ = io::stderr().write_all(text.as_bytes());
}

/// The variable is inherited by programs whose output goes elsewhere, so it names the stream.
fn goes_to_journal() -> bool {
    static ANSWER: LazyLock<bool> = LazyLock::new(|| {
        let ours =
            nix::sys::stat::fstat(io::stderr()).map(|it| format!("{}:{}", it.st_dev, it.st_ino));
        ours.is_ok_and(|ours| env::var("JOURNAL_STREAM") == Ok(ours))
    });
    *ANSWER
}
