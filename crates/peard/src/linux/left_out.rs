//! Tells of each route of the kernel's that the router does not use: once in the log, and in `doctor` while it lasts.

use std::{collections::BTreeMap, mem};

use crate::{rib::Key, warnings::Warnings};

/// Further routes are still logged, as far as the log's rate allows, but are not remembered.
const MOST: usize = 10_000;
const SUBJECT: &str = "routes that are left out";

#[derive(Clone, PartialEq)]
pub enum Why {
    /// It leaves by no port of ours, as a route for management does. That is no mistake.
    Foreign,
    Unfit(String),
}

impl<T: Into<String>> From<T> for Why {
    fn from(why: T) -> Self {
        Self::Unfit(why.into())
    }
}

#[derive(Default)]
pub struct LeftOut {
    routes: BTreeMap<Key, Why>,
    /// Those from before the table was last read again, which need no second line.
    earlier: BTreeMap<Key, Why>,
}

impl LeftOut {
    pub fn add(&mut self, key @ (prefix, _): Key, why: Why) {
        if self.routes.get(&key).or(self.earlier.get(&key)) != Some(&why) {
            match &why {
                Why::Foreign => {
                    log::info!(prefix:%; "the kernel's route to {prefix} leaves by no port, so only Linux uses it")
                }
                Why::Unfit(why) => {
                    log::warn!(prefix:%; "the kernel's route to {prefix} is left out: {why}")
                }
            }
        }
        if self.routes.len() < MOST {
            self.routes.insert(key, why);
        }
    }

    pub fn remove(&mut self, key: Key) {
        self.routes.remove(&key);
        self.earlier.remove(&key);
    }

    pub fn start_again(&mut self) {
        self.earlier = mem::take(&mut self.routes);
    }

    pub fn report(&self, warnings: &Warnings) {
        let mut unfit = self.routes.iter().filter_map(|((prefix, _), why)| match why {
            Why::Foreign => None,
            Why::Unfit(why) => Some((prefix, why)),
        });
        let Some((prefix, why)) = unfit.next() else { return warnings.withdraw(SUBJECT) };
        let finding = format!(
            "routes of the kernel's are left out: {}, such as that to {prefix}: {why}",
            1 + unfit.count()
        );
        warnings.raise(SUBJECT, "routes", &finding, "correct or delete them; the log names each");
    }
}
