//! What is wrong now, for `pearctl doctor`. A log may have been rotated away by the time that somebody looks.

use std::{
    collections::BTreeMap,
    sync::{Mutex, MutexGuard, PoisonError},
};

use api::counters::Warning;

/// Each is kept under the subject that it is about.
#[derive(Default)]
pub struct Warnings(Mutex<BTreeMap<String, Warning>>);

impl Warnings {
    /// Returns whether it is news: the subject had no warning, or one with another cure.
    pub fn raise(&self, subject: &str, check: &str, finding: &str, cure: &str) -> bool {
        let warning = Warning { check: check.into(), finding: finding.into(), cure: cure.into() };
        self.lock().insert(subject.into(), warning).is_none_or(|old| old.cure != cure)
    }

    pub fn withdraw(&self, subject: &str) {
        self.lock().remove(subject);
    }

    pub fn has(&self, subject: &str) -> bool {
        self.lock().contains_key(subject)
    }

    pub fn all(&self) -> Vec<Warning> {
        self.lock().values().cloned().collect()
    }

    fn lock(&self) -> MutexGuard<'_, BTreeMap<String, Warning>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
