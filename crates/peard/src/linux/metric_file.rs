//! A file with zebra's metrics, which bridges the seconds after a restart until zebra has connected again.

use std::{
    fs::File,
    io,
    os::unix::fs::{FileExt, OpenOptionsExt},
    path::Path,
    time::Instant,
};

use anyhow::{Context, Result};
use ipnet::IpNet;
use nix::libc::O_NOFOLLOW;

pub struct MetricFile {
    file: File,
    is_stale: bool,
    next_write: Instant,
}

impl MetricFile {
    pub fn open(control_socket: &Path) -> Result<Self> {
        let mut path = control_socket.as_os_str().to_owned();
        path.push(".fpm");
        let file = File::options()
            .read(true)
            .write(true)
            .create(true)
            .truncate(false)
            .mode(0o600)
            .custom_flags(O_NOFOLLOW)
            .open(&path)
            .with_context(|| format!("cannot open {path:?}"))?;
        Ok(Self { file, is_stale: false, next_write: Instant::now() })
    }

    /// A line without its end was cut short by a crash, and is left out.
    pub fn read(&self, most: usize) -> Vec<(IpNet, u32)> {
        let entry = |line: &str| {
            let (prefix, metric) = line.strip_suffix('\n')?.split_once(' ')?;
            Some((prefix.parse().ok()?, metric.parse().ok()?))
        };
        let text = io::read_to_string(&self.file).unwrap_or_default();
        text.split_inclusive('\n').filter_map(entry).take(most).collect()
    }

    /// Writing takes at most a twentieth of the time, so a change may wait for a later call.
    pub fn save<'a>(
        &mut self,
        has_changed: bool,
        metrics: impl Iterator<Item = (&'a IpNet, &'a u32)>,
    ) {
        let start = Instant::now();
        self.is_stale |= has_changed;
        if !self.is_stale || start < self.next_write {
            return;
        }
        let text =
            String::from_iter(metrics.map(|(prefix, metric)| format!("{prefix} {metric}\n")));
        let written =
            self.file.set_len(0).and_then(|()| self.file.write_all_at(text.as_bytes(), 0));
        if let Err(error) = written {
            log::warn!(
                "fpm: cannot save zebra's metrics, so after a restart they may be missing for 5 s: {error}"
            );
        }
        self.is_stale = false;
        self.next_write = start + 20 * start.elapsed();
    }
}
