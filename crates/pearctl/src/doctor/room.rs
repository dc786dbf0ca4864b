//! Checks whether the running router's tables have refused anyone.

use api::counters::Refusals;

use super::{Finding, ok, warn};

pub fn check(refusals: &[Refusals]) -> Vec<Finding> {
    let short = refusals.iter().filter(|it| it.frames != 0).map(|it| {
        warn(
            format!("{} frames were dropped for lack of room under {}", it.frames, it.limit),
            &it.cure,
        )
    });
    let mut findings: Vec<_> = short.collect();
    if findings.is_empty() {
        findings.push(ok("no table has refused an entry"));
    }
    findings
}
