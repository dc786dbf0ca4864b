//! `pearctl top` shows live rates: full screen in a terminal, and as one report after another
//! elsewhere.

mod rates;
mod screen;

use std::{
    io::{self, IsTerminal, Write},
    iter,
    path::PathBuf,
    thread,
    time::Duration,
};

use anyhow::Result;
use api::{control::Request, counters::StatsReply};
use clap::Args;

use self::rates::Rates;
use crate::{Options, client};

/// Watch rates per port and core, how busy each worker is, table use and drops
///
/// In a terminal, q quits and the arrow keys scroll. With --count or --json, or into a pipe, it prints one
/// report after another.
#[derive(Args)]
pub struct Top {
    /// The time that each report covers, 0.1 to 3600
    #[arg(long, short, default_value = "1", value_name = "SECONDS", value_parser = seconds)]
    interval: Duration,
    /// Stop after this many reports
    #[arg(long, short, short_alias = 'n', value_name = "N")]
    count: Option<usize>,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=3600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("expected 0.1 to 3600 seconds")
}

impl Top {
    pub fn run(self, options: &Options) -> Result<()> {
        let first = options.ask(&Request::ShowStats)?;
        let reports = reports(options.socket.clone(), first, self.interval);
        let has_user = io::stdin().is_terminal() && io::stdout().is_terminal();
        if has_user && !options.json && self.count.is_none() {
            return screen::show(reports);
        }
        for (number, rates) in reports.take(self.count.unwrap_or(usize::MAX)).enumerate() {
            if number != 0 && !options.json {
                writeln!(io::stdout())?;
            }
            options.print(rates?, Rates::layout)?;
        }
        Ok(())
    }
}

/// Yields a report for each interval. It goes on after an error, and across a restart of the
/// router.
fn reports(
    socket: PathBuf,
    first: StatsReply,
    interval: Duration,
) -> impl Iterator<Item = Result<Rates>> {
    let mut before = Some(first);
    let tick = move || {
        thread::sleep(interval);
        let earlier = before.take();
        match client::ask(&socket, &Request::ShowStats) {
            Ok(now) => {
                let now = before.insert(now);
                Rates::between(&earlier?, now).map(Ok)
            }
            Err(error) => Some(Err(error)),
        }
    };
    iter::repeat_with(tick).flatten()
}
