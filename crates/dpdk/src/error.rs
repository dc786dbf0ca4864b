//! Errors that say what failed, why, and what to do.

use std::{fmt, io};

use crate::logging;

pub(crate) const MORE_LOG: &str = "the EAL argument --log-level=*:debug makes DPDK say more";

#[derive(Debug)]
pub struct Error {
    problem: String,
    help: String,
}

impl Error {
    pub(crate) fn new(problem: impl Into<String>, help: impl Into<String>) -> Self {
        Self { problem: problem.into(), help: help.into() }
    }

    /// A call that failed with `errno`, of either sign. DPDK's log says more than its codes do.
    pub(crate) fn from_dpdk(what: impl fmt::Display, errno: i32, help: impl Into<String>) -> Self {
        let why = logging::take()
            .unwrap_or_else(|| io::Error::from_raw_os_error(errno.abs()).to_string());
        Self::new(format!("{what}: {why}"), help)
    }

    /// What failed, and why.
    #[doc(hidden)]
    pub fn problem(&self) -> &str {
        &self.problem
    }

    /// What to do about it.
    #[doc(hidden)]
    pub fn help(&self) -> &str {
        &self.help
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}\n  help: {}", self.problem, self.help)
    }
}

impl std::error::Error for Error {}
