//! The choice among instruction sets, which is made at run time.

use std::fmt;

#[cfg(target_arch = "x86_64")]
use super::{avx2, avx512};
use super::{lanes::Job, portable::One};

/// A set of kernels that this processor can run.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Kernels(Level);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum Level {
    #[cfg(target_arch = "x86_64")]
    Avx512,
    #[cfg(target_arch = "x86_64")]
    Avx2,
    Portable,
}

impl Kernels {
    pub const NAMES: [&str; 3] = ["avx512", "avx2", "portable"];

    /// Best first.
    pub fn available() -> impl Iterator<Item = Self> {
        let levels = [
            #[cfg(target_arch = "x86_64")]
            avx512::is_available().then_some(Level::Avx512),
            #[cfg(target_arch = "x86_64")]
            avx2::is_available().then_some(Level::Avx2),
            Some(Level::Portable),
        ];
        levels.into_iter().flatten().map(Self)
    }

    pub fn best() -> Self {
        Self::available().next().unwrap_or(Self::portable())
    }

    pub fn name(self) -> &'static str {
        match self.0 {
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => Self::NAMES[0],
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => Self::NAMES[1],
            Level::Portable => Self::NAMES[2],
        }
    }

    /// Returns the kernels that use no vector instructions.
    pub(crate) fn portable() -> Self {
        Self(Level::Portable)
    }

    #[inline]
    pub(crate) fn run(self, job: impl Job) {
        match self.0 {
            // SAFETY: only `available` makes this level, when the processor has it.
            #[cfg(target_arch = "x86_64")]
            Level::Avx512 => unsafe { avx512::run(job) },
            // SAFETY: as above.
            #[cfg(target_arch = "x86_64")]
            Level::Avx2 => unsafe { avx2::run(job) },
            Level::Portable => job.run::<One>(),
        }
    }
}

impl fmt::Display for Kernels {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        out.write_str(self.name())
    }
}
