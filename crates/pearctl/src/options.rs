//! The options that all commands share: where the router is, and how to print.

use std::{
    io::{self, BufWriter, Write},
    path::PathBuf,
};

use anyhow::Result;
use api::control;
use clap::Args;
use serde::{Serialize, de::DeserializeOwned};

use crate::client;

/// Writes a value as text, with tabs between any columns.
pub type Layout<T> = fn(T, &mut dyn Write) -> io::Result<()>;

#[derive(Args)]
pub struct Options {
    /// The router's control socket
    #[arg(long, global = true, env = "PEAR_SOCKET", default_value = control::DEFAULT_SOCKET, value_name = "PATH")]
    pub socket: PathBuf,
    /// Print JSON in place of a table
    #[arg(long, global = true)]
    pub json: bool,
}

impl Options {
    pub fn ask<T: DeserializeOwned>(&self, request: &impl Serialize) -> Result<T> {
        client::ask(&self.socket, request)
    }

    pub fn print<T: Serialize>(&self, value: T, layout: Layout<T>) -> Result<()> {
        let mut out = BufWriter::new(io::stdout().lock());
        if self.json {
            serde_json::to_writer(&mut out, &value).map_err(io::Error::from)?;
            writeln!(out)?;
            return Ok(out.flush()?);
        }
        let mut aligned = tabwriter::TabWriter::new(out);
        layout(value, &mut aligned)?;
        Ok(aligned.flush()?)
    }

    pub fn show<T: Serialize + DeserializeOwned>(
        &self,
        request: impl Serialize,
        layout: Layout<T>,
    ) -> Result<()> {
        self.print(self.ask(&request)?, layout)
    }
}
