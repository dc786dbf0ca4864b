//! The socket itself, which only its owner may open, and a thread for each client.

use std::{
    fs, io,
    net::Shutdown,
    os::{
        fd::{AsFd, AsRawFd},
        unix::{
            fs::FileTypeExt,
            net::{UnixListener, UnixStream},
        },
    },
    path::{Path, PathBuf},
    sync::{Arc, Weak},
    thread,
};

use anyhow::{Result, anyhow, bail};
use nix::{
    poll::{PollFd, PollFlags, poll},
    sys::{
        socket::{AddressFamily, Backlog, SockFlag, SockType, UnixAddr, bind, listen, socket},
        stat::{Mode, fchmod},
    },
};

use super::{reply::refuse, requests::Server};
use crate::privileges;

const MOST_CLIENTS: usize = 32;
const TICK_MILLISECONDS: u8 = 100;

/// The control socket. Its file is removed when this value is dropped.
pub struct Socket {
    listener: UnixListener,
    server: Arc<Server>,
    path: PathBuf,
    clients: Vec<(thread::JoinHandle<()>, Weak<UnixStream>)>,
}

impl Socket {
    /// Fails if `path` is in use.
    pub fn check(path: &Path) -> Result<()> {
        let help = "help: give this router another path: control_socket = \"PATH\"";
        match fs::symlink_metadata(path) {
            Ok(found) if !found.file_type().is_socket() => {
                bail!("{path:?} exists and is no socket\n  {help}")
            }
            Ok(_) if UnixStream::connect(path).is_ok() => {
                bail!("another peard is using {path:?}\n  {help}")
            }
            Ok(_) => Ok(()),
            Err(_) => path.parent().map_or(Ok(()), fs::create_dir_all),
        }
        .map_err(|error| cannot_open(path, error))
    }

    /// Nobody can connect until it [listens](Self::listen).
    ///
    /// It replaces a socket that a crash has left behind. The socket of a router that is still
    /// starting looks the same, so the caller must hold the lock on the state folder.
    pub fn bind(path: &Path, server: Server) -> Result<Self> {
        Self::check(path)?;
        let _ = fs::remove_file(path);
        let open = || {
            let socket = socket(
                AddressFamily::Unix,
                SockType::Stream,
                SockFlag::SOCK_CLOEXEC | SockFlag::SOCK_NONBLOCK,
                None,
            )?;
            // The file takes the socket's mode, so it is never open to others, even for a moment.
            fchmod(&socket, Mode::S_IRUSR | Mode::S_IWUSR)?;
            bind(socket.as_raw_fd(), &UnixAddr::new(path)?).map(|()| socket)
        };
        let listener = open().map_err(|error| cannot_open(path, error.into()))?.into();
        Ok(Self { listener, server: server.into(), path: path.into(), clients: Vec::new() })
    }

    pub fn listen(&self) -> Result<()> {
        listen(&self.listener, Backlog::MAXCONN)
            .map_err(|error| cannot_open(&self.path, error.into()))
    }

    /// Waits for a tenth of a second, or until a client or a signal comes. Then it gives each waiting client a thread.
    pub fn accept(&mut self) {
        let _ =
            poll(&mut [PollFd::new(self.listener.as_fd(), PollFlags::POLLIN)], TICK_MILLISECONDS);
        while let Ok((mut stream, _)) = self.listener.accept() {
            self.clients.retain(|(client, _)| !client.is_finished());
            // A thread ends a little after it has hung up, and its client may be back by then.
            let connected = self.clients.iter().filter(|(_, stream)| stream.strong_count() > 0);
            if connected.count() >= MOST_CLIENTS {
                // A new socket has room for one line, so this does not wait for the client.
                let _ =
                    refuse(&mut stream, format!("the router has {MOST_CLIENTS} clients already"));
                continue;
            }
            let server = Arc::clone(&self.server);
            let stream = Arc::new(stream);
            let handle = Arc::downgrade(&stream);
            let serve = move || {
                privileges::drop_net_admin();
                server
                    .serve(&stream)
                    .unwrap_or_else(|error| log::debug!("a control client left: {error}"))
            };
            let thread = thread::Builder::new().name("client".into()).spawn(serve);
            self.clients.extend(thread.map(|thread| (thread, handle)));
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        let _ = fs::remove_file(&self.path);
        // A client's thread would keep the devices from being closed.
        for (_, stream) in &self.clients {
            let _ = stream.upgrade().map(|stream| stream.shutdown(Shutdown::Both));
        }
        self.clients.drain(..).for_each(|(thread, _)| _ = thread.join());
    }
}

fn cannot_open(path: &Path, error: io::Error) -> anyhow::Error {
    anyhow!(
        "cannot open the control socket {path:?}: {error}\n  help: run as root, or set control_socket to a path of your own"
    )
}
