//! A program that runs under `feed.c`. It is stopped, except during its own slices.

use std::{
    fs::{self, File},
    os::unix::fs::FileExt,
    path::Path,
    process::{Child, Command, Stdio},
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread,
    time::{Duration, Instant},
};

use anyhow::{Context, Result, bail, ensure};
use nix::{
    sys::signal::{Signal, kill},
    unistd::Pid,
};
use tempfile::TempDir;

use crate::traffic::RECORDS;

const LONGEST_WARM_UP: Duration = Duration::from_secs(120);
/// A slice is measured only after this, in which the program refills the caches.
const REFILL: Duration = Duration::from_millis(30);
const SLICE: Duration = Duration::from_millis(60);

/// What all programs of a race have in common.
pub struct Setup {
    /// The worker runs on this core, and the main thread of testpmd or VPP on the other.
    pub core: usize,
    pub other_core: usize,
    pub has_hugepages: bool,
    pub is_cold: bool,
    /// A signal sets it, so that no program is left behind.
    pub is_interrupted: Arc<AtomicBool>,
}

impl Setup {
    pub fn sleep(&self, time: Duration) -> Result<()> {
        thread::sleep(time);
        ensure!(!self.is_interrupted.load(Relaxed), "interrupted");
        Ok(())
    }
}

#[derive(Clone, Copy)]
struct Counts {
    received: u64,
    sent: u64,
    at: Instant,
}

pub struct Runner<'a> {
    pub name: &'static str,
    setup: &'a Setup,
    process: Child,
    /// `feed.c` maps this file: a word that turns the traffic on, and two counters.
    counts: File,
    after_warm_up: Option<Counts>,
    pub folder: TempDir,
}

impl<'a> Runner<'a> {
    /// `dpdk` is the folder of the libraries that the program uses, unless those are the system's.
    pub fn start(
        (name, setup): (&'static str, &'a Setup),
        mut command: Command,
        folder: TempDir,
        frames: &[u8],
        dpdk: Option<&Path>,
    ) -> Result<Self> {
        let file = |name: &str| folder.path().join(name);
        build_feed(folder.path(), dpdk)?;
        fs::write(file("frames"), frames)?;
        fs::write(file("counts"), [0; 24])?;
        let log = File::create(file("log"))?;
        command.env("LD_PRELOAD", file("feed.so"));
        command.env("FEED_FRAMES", file("frames")).env("FEED_COUNTS", file("counts"));
        command.envs(setup.is_cold.then_some(("FEED_COLD", "1")));
        command.envs(dpdk.map(|dpdk| ("LD_LIBRARY_PATH", dpdk)));
        // testpmd ends when its input does.
        command.stdin(Stdio::piped()).stdout(log.try_clone()?).stderr(log);
        let counts = File::options().read(true).write(true).open(file("counts"))?;
        let process =
            command.spawn().with_context(|| format!("cannot run {:?}", command.get_program()))?;
        Ok(Self { name, setup, process, counts, after_warm_up: None, folder })
    }

    /// Lets every frame pass several times, so that all entries are made.
    pub fn warm_up(&mut self) -> Result<()> {
        self.counts.write_all_at(&[1], 0)?;
        let start = Instant::now();
        while self.read()?.sent < 8 * RECORDS {
            if self.process.try_wait()?.is_some() || start.elapsed() > LONGEST_WARM_UP {
                bail!("{} forwards nothing. Its log ends:\n{}", self.name, self.end_of_log());
            }
            self.setup.sleep(Duration::from_millis(100))?;
        }
        self.setup.sleep(Duration::from_secs(1))?;
        self.signal(Signal::SIGSTOP)?;
        self.after_warm_up = Some(self.read()?);
        Ok(())
    }

    /// Runs one slice, and returns its rate in millions of frames a second.
    pub fn slice(&self) -> Result<f64> {
        self.signal(Signal::SIGCONT)?;
        self.setup.sleep(REFILL)?;
        let before = self.read()?;
        self.setup.sleep(SLICE)?;
        let after = self.read()?;
        self.signal(Signal::SIGSTOP)?;
        Ok((after.sent - before.sent) as f64 / (after.at - before.at).as_secs_f64() / 1e6)
    }

    /// A program that drops frames could seem fast.
    pub fn check_that_all_was_sent(&self) -> Result<()> {
        let (start, end) = (self.after_warm_up.context("it has not been warmed up")?, self.read()?);
        let (received, sent) = (end.received - start.received, end.sent - start.sent);
        ensure!(
            sent > 0 && sent.abs_diff(received) <= received / 500,
            "{} received {received} frames and sent {sent}. Its log ends:\n{}",
            self.name,
            self.end_of_log()
        );
        Ok(())
    }

    pub fn end_of_log(&self) -> String {
        let log = fs::read(self.folder.path().join("log")).unwrap_or_default();
        String::from_utf8_lossy(&log[log.len().saturating_sub(1500)..]).into()
    }

    fn read(&self) -> Result<Counts> {
        let mut words = [[0; 8]; 2];
        self.counts.read_exact_at(words.as_flattened_mut(), 8)?;
        let [received, sent] = words.map(u64::from_ne_bytes);
        Ok(Counts { received, sent, at: Instant::now() })
    }

    fn signal(&self, signal: Signal) -> Result<()> {
        Ok(kill(Pid::from_raw(self.process.id().try_into()?), signal)?)
    }
}

impl Drop for Runner<'_> {
    fn drop(&mut self) {
        let _ = self.process.kill();
        let _ = self.process.wait();
    }
}

/// It reaches into DPDK's structures, so it is compiled for the DPDK that each program has.
fn build_feed(folder: &Path, dpdk: Option<&Path>) -> Result<()> {
    let mut pkg_config = Command::new("pkg-config");
    let descriptions = dpdk.map(|dpdk| dpdk.join("pkgconfig"));
    pkg_config.envs(descriptions.iter().map(|folder| ("PKG_CONFIG_PATH", folder)));
    // By its name alone, the system's DPDK would silently stand in for one that is missing.
    let package = descriptions.map_or("libdpdk".into(), |folder| folder.join("libdpdk.pc"));
    let flags = output(pkg_config.arg("--cflags").arg(package))?;
    fs::write(folder.join("feed.c"), include_str!("feed.c"))?;
    let mut cc = Command::new("cc");
    cc.current_dir(folder).args(["-O3", "-shared", "-fPIC", "feed.c", "-o", "feed.so"]);
    output(cc.args(flags.split_whitespace()).arg("-march=native")).map(drop)
}

fn output(command: &mut Command) -> Result<String> {
    let program = command.get_program().to_owned();
    let output = command.output().with_context(|| format!("cannot run {program:?}"))?;
    ensure!(
        output.status.success(),
        "{program:?} failed: {}",
        String::from_utf8_lossy(&output.stderr)
    );
    Ok(String::from_utf8(output.stdout)?)
}
