//! `pearctl clear counters`. The counters run on, for the metrics and the monitor, and `pearctl` is shown what has been
//! added since.

use std::collections::BTreeMap;

use api::{counters::StatsReply, stats::Account};

use crate::{runtime::Runtime, stats};

pub fn clear(runtime: &Runtime) {
    runtime.cleared.store(Some(stats::counts(runtime).into()));
}

/// Returns the counts since the last clearing, or else since the start.
pub fn counts(runtime: &Runtime) -> StatsReply {
    let before = runtime.cleared.load_full();
    let mut now = stats::counts(runtime);
    let Some(before) = before else { return now };
    for (now, before) in now.stats.ports.iter_mut().zip(&before.stats.ports) {
        take(&mut now.received, before.received);
        take(&mut now.sent, before.sent);
        take(&mut now.made, before.made);
        take(&mut now.to_kernel, before.to_kernel);
        take(&mut now.from_kernel, before.from_kernel);
        take(&mut now.missed, before.missed);
    }
    for (now, before) in now.bytes.iter_mut().zip(&before.bytes) {
        take(&mut now.received_bytes, before.received_bytes);
        take(&mut now.sent_bytes, before.sent_bytes);
    }
    for (now, before) in now.stats.workers.iter_mut().zip(&before.stats.workers) {
        take(&mut now.received, before.received);
        take(&mut now.sent, before.sent);
        take(&mut now.handed_off, before.handed_off);
    }
    for (now, before) in now.refusals.iter_mut().zip(&before.refusals) {
        take(&mut now.frames, before.frames);
    }
    take_drops(&mut now.stats.drops, &before.stats.drops);
    take_account(&mut now.stats.received, &before.stats.received);
    take_account(&mut now.stats.own, &before.stats.own);
    now
}

fn take(now: &mut u64, before: u64) {
    *now = now.saturating_sub(before);
}

fn take_drops(now: &mut BTreeMap<String, u64>, before: &BTreeMap<String, u64>) {
    now.iter_mut().for_each(|(reason, now)| take(now, before.get(reason).copied().unwrap_or(0)));
}

/// Frames that were on their way at the clearing stay in the total, so that the account still balances.
fn take_account(now: &mut Account, before: &Account) {
    let dropped: u64 = before.dropped.values().sum();
    take(&mut now.total, before.sent + before.to_kernel + before.to_daemon + dropped);
    take(&mut now.sent, before.sent);
    take(&mut now.to_kernel, before.to_kernel);
    take(&mut now.to_daemon, before.to_daemon);
    take_drops(&mut now.dropped, &before.dropped);
    now.dropped.retain(|_, count| *count != 0);
}
