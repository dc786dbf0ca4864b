//! `pearctl port` takes a port down or up.

use anyhow::Result;
use api::steering::Steering;
use clap::{Args, ValueEnum};

use crate::Options;

/// Take a port down, or bring it up again
///
/// A port that is down neither receives nor sends, and its TAP has no carrier. It stays down across a restart.
#[derive(Args)]
pub struct Port {
    name: String,
    state: State,
}

#[derive(Clone, PartialEq, ValueEnum)]
enum State {
    Down,
    Up,
}

impl Port {
    pub fn run(self, options: &Options) -> Result<()> {
        let request = Steering::Port { name: self.name, up: self.state == State::Up };
        options.show(request, |(), _| Ok(()))
    }
}
