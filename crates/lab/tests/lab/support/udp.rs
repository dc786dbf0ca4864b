//! UDP sockets in the nodes, for tests that account for every datagram.

use std::{
    net::{IpAddr, SocketAddr, UdpSocket},
    time::Duration,
};

use super::{Network, TIMEOUT, eventually};

impl Network {
    pub fn socket(&self, host: &str) -> UdpSocket {
        self.socket_at(host, (self.ip(host), 0).into())
    }

    pub fn socket_at(&self, host: &str, address: SocketAddr) -> UdpSocket {
        let bind = || Ok(UdpSocket::bind(address)?);
        let socket = self.lab.within(host, bind).unwrap();
        socket.set_read_timeout(Some(TIMEOUT)).unwrap();
        socket
    }

    /// Waits until a datagram from a node's address reaches another's, and its answer comes back. The server may get its
    /// address only meanwhile.
    #[track_caller]
    pub fn expect_exchange(&self, client: (&str, IpAddr), server: (&str, IpAddr)) {
        let exchange = || {
            let bind = |(node, address): (&str, IpAddr)| {
                let socket = self.lab.within(node, || Ok(UdpSocket::bind((address, 0))?))?;
                socket.set_read_timeout(Some(Duration::from_millis(100)))?;
                anyhow::Ok(socket)
            };
            let (client, server) = (bind(client)?, bind(server)?);
            client.send_to(b"?", server.local_addr()?)?;
            server.send_to(b"!", server.recv_from(&mut [0])?.1)?;
            anyhow::Ok(client.recv(&mut [0])?)
        };
        eventually(&format!("{client:?} and {server:?} exchange datagrams"), || exchange().is_ok());
    }

    pub fn udp_flow(&self, client: &str, server: &str) -> UdpFlow {
        let (client, server) = (self.socket(client), self.socket(server));
        client.connect(server.local_addr().unwrap()).unwrap();
        UdpFlow { client, server }
    }
}

pub struct UdpFlow {
    pub client: UdpSocket,
    pub server: UdpSocket,
}

impl UdpFlow {
    /// Sends `message` there and back, once, and gives the source that the server saw.
    #[track_caller]
    pub fn exchange(&self, message: &[u8]) -> SocketAddr {
        self.client.send(message).unwrap();
        let (asked, alias) = receive(&self.server);
        assert_eq!(asked, message);
        self.server.send_to(message, alias).unwrap();
        assert_eq!(receive(&self.client).0, message);
        alias
    }
}

#[track_caller]
pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 65_536];
    let (len, source) = socket.recv_from(&mut buffer).expect("a datagram should arrive");
    buffer.truncate(len);
    (buffer, source)
}

/// The datagrams that have arrived at a socket, which no longer blocks from now on.
pub fn drain(socket: &UdpSocket) -> impl Iterator<Item = (String, SocketAddr)> {
    socket.set_nonblocking(true).unwrap();
    std::iter::from_fn(|| {
        let mut buffer = [0; 128];
        let (len, source) = socket.recv_from(&mut buffer).ok()?;
        Some((String::from_utf8_lossy(&buffer[..len]).into(), source))
    })
}
