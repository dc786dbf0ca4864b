//! Sends one request on the control socket, and reads its reply.

use std::{
    io::{self, BufRead, BufReader, ErrorKind, Write},
    os::unix::net::UnixStream,
    path::Path,
    time::Duration,
};

use anyhow::{Context, Result, anyhow, bail};
use api::control::Reply;
use serde::{Serialize, de::DeserializeOwned};

const REPLY_TIMEOUT: Duration = Duration::from_secs(60);

pub fn ask<T: DeserializeOwned>(socket: &Path, request: &impl Serialize) -> Result<T> {
    begin(socket, request).map(|(value, _)| value)
}

/// Returns the reply together with the socket, for requests whose reply is followed by a stream.
pub fn begin<T: DeserializeOwned>(
    socket: &Path,
    request: &impl Serialize,
) -> Result<(T, BufReader<UnixStream>)> {
    let stream = UnixStream::connect(socket).map_err(|error| {
        let help = match error.kind() {
            ErrorKind::PermissionDenied => "only the user that runs peard may open it; try sudo",
            _ => "start peard, or name its socket with --socket or PEAR_SOCKET",
        };
        anyhow!("cannot reach a router at {socket:?}: {error}\n  help: {help}")
    })?;
    let mut reader = BufReader::with_capacity(1 << 16, stream);
    let line = exchange(&mut reader, request)
        .map_err(|error| anyhow!("the router at {socket:?} did not answer: {error}"))?;
    match serde_json::from_slice(&line).context("the router's reply is not understood")? {
        Reply::Ok(value) => Ok((value, reader)),
        Reply::Error(error) => bail!(error),
    }
}

fn exchange(reader: &mut BufReader<UnixStream>, request: &impl Serialize) -> io::Result<Vec<u8>> {
    let stream = reader.get_mut();
    stream.set_read_timeout(Some(REPLY_TIMEOUT))?;
    // A router that refuses us says why and hangs up, perhaps before the request is written. So a
    // failed write matters only if there is no reply either.
    let written = stream.write_all(format!("{}\n", serde_json::to_string(request)?).as_bytes());
    let mut line = Vec::new();
    match reader.read_until(b'\n', &mut line)? {
        0 => written.and(Err(ErrorKind::UnexpectedEof.into())),
        _ => Ok(line),
    }
}
