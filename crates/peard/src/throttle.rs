//! Keeps a warning that others can cause at will from filling the log.

use std::{
    fmt,
    time::{Duration, Instant},
};

const LINES: u32 = 5;
const PERIOD: Duration = Duration::from_secs(60);

#[derive(Default)]
pub struct Throttle {
    since: Option<Instant>,
    count: u32,
}

impl Throttle {
    pub fn warn(&mut self, message: fmt::Arguments) {
        if self.since.is_none_or(|since| since.elapsed() > PERIOD) {
            *self = Self { since: Some(Instant::now()), count: 0 };
        }
        self.count = self.count.saturating_add(1);
        match self.count {
            ..LINES => log::warn!("{message}"),
            LINES => log::warn!("{message} (more like this go unlogged for up to a minute)"),
            _ => {}
        }
    }
}
