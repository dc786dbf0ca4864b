//! A netlink socket for the kernel's links, addresses and routes.

use std::{
    io,
    net::IpAddr,
    os::fd::{AsFd, BorrowedFd},
};

use netlink_packet_core::{
    NLM_F_ACK, NLM_F_DUMP, NLM_F_REQUEST, NLMSG_DONE, NLMSG_ERROR, NetlinkMessage, NetlinkPayload,
    NlasIterator,
};
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_sys::{Socket, SocketAddr, protocols::NETLINK_ROUTE};
use nix::sys::socket::{setsockopt, sockopt};

const HEADER: usize = 16;
/// The size of `struct rtmsg`, the fixed part of a message about a route.
pub const ROUTE: usize = 12;
/// This many bytes hold about ten thousand events. After an overrun the whole table is read again.
const EVENT_BUFFER: usize = 8 << 20;

/// A netlink message that is parsed only on demand, because for most messages the type is enough.
pub struct RawMessage<'a> {
    pub kind: u16,
    pub flags: u16,
    bytes: &'a [u8],
}

impl<'a> RawMessage<'a> {
    /// Returns the messages in a datagram.
    pub fn all_in(mut rest: &'a [u8]) -> impl Iterator<Item = Self> {
        std::iter::from_fn(move || {
            let &[a, b, c, d, e, f, g, h] = rest.first_chunk()?;
            let len = (u32::from_ne_bytes([a, b, c, d]) as usize).max(HEADER);
            let raw = Self {
                kind: u16::from_ne_bytes([e, f]),
                flags: u16::from_ne_bytes([g, h]),
                bytes: rest.get(..len)?,
            };
            rest = rest.get(len.next_multiple_of(4)..).unwrap_or_default();
            Some(raw)
        })
    }

    /// Returns the `N` bytes that come before its attributes.
    pub fn fixed_part<const N: usize>(&self) -> Option<[u8; N]> {
        self.bytes[HEADER..].first_chunk().copied()
    }

    /// Returns the value of an attribute, in a message whose fixed part has `fixed` bytes.
    pub fn attribute(&self, fixed: usize, kind: u16) -> Option<Vec<u8>> {
        let mut all = NlasIterator::new(self.bytes.get(HEADER + fixed..)?).map_while(Result::ok);
        all.find(|it| it.kind() == kind).map(|it| it.value().into())
    }

    pub fn number(&self, fixed: usize, kind: u16) -> Option<u32> {
        self.attribute(fixed, kind)?.try_into().ok().map(u32::from_ne_bytes)
    }

    pub fn address(&self, fixed: usize, kind: u16) -> Option<IpAddr> {
        let bytes = &self.attribute(fixed, kind)?[..];
        <[u8; 4]>::try_from(bytes)
            .map(IpAddr::from)
            .or(<[u8; 16]>::try_from(bytes).map(IpAddr::from))
            .ok()
    }

    pub fn parse(&self) -> io::Result<Option<Message>> {
        match NetlinkMessage::<Message>::deserialize(self.bytes).map_err(io::Error::other)?.payload
        {
            NetlinkPayload::InnerMessage(message) => Ok(Some(message)),
            NetlinkPayload::Error(error) if error.code.is_some() => Err(error.to_io()),
            NetlinkPayload::Done(done) if done.code < 0 => {
                Err(io::Error::from_raw_os_error(-done.code))
            }
            _ => Ok(None),
        }
    }

    /// Returns the interface index of a message about a link or an address.
    pub fn interface(&self) -> Option<u32> {
        self.bytes.get(HEADER + 4..)?.first_chunk().copied().map(u32::from_ne_bytes)
    }
}

pub struct Netlink {
    socket: Socket,
    buffer: Vec<u8>,
}

impl Netlink {
    pub fn open() -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.connect(&SocketAddr::new(0, 0))?;
        Ok(Self { socket, buffer: Vec::with_capacity(1 << 16) })
    }

    /// Opens a non-blocking socket that receives the events of the multicast `groups`.
    pub fn subscribe(groups: &[u32]) -> io::Result<Self> {
        let netlink = Self::open()?;
        let socket = &netlink.socket;
        setsockopt(socket, sockopt::RcvBufForce, &EVENT_BUFFER)
            .or_else(|_| setsockopt(socket, sockopt::RcvBuf, &EVENT_BUFFER))?;
        groups.iter().try_for_each(|&group| socket.add_membership(group))?;
        socket.set_non_blocking(true).map(|()| netlink)
    }

    /// Receives one datagram, and returns the messages in it.
    pub fn receive(&mut self) -> io::Result<impl Iterator<Item = RawMessage<'_>>> {
        self.buffer.clear();
        self.socket.recv(&mut self.buffer, 0)?;
        Ok(RawMessage::all_in(&self.buffer))
    }

    /// Has the kernel leave out of a dump what does not match the request's attributes.
    pub fn filter_dumps(&self) -> io::Result<()> {
        self.socket.set_netlink_get_strict_chk(true)
    }

    /// Sends a request and waits until it is done.
    pub fn request(&mut self, message: Message, flags: u16) -> io::Result<()> {
        self.exchange(message, NLM_F_ACK | flags, |_| {})
    }

    pub fn dump(&mut self, message: Message, each: impl FnMut(RawMessage)) -> io::Result<()> {
        self.exchange(message, NLM_F_DUMP, each)
    }

    /// Asks for a dump of a `kind` that has no [`Message`]. Its fixed part is `fixed` zeros.
    pub fn dump_raw(
        &mut self,
        kind: u16,
        fixed: usize,
        each: impl FnMut(RawMessage),
    ) -> io::Result<()> {
        let (len, flags) = (HEADER + fixed, NLM_F_REQUEST | NLM_F_DUMP);
        let mut request =
            [&(len as u32).to_ne_bytes()[..], &kind.to_ne_bytes(), &flags.to_ne_bytes()].concat();
        request.resize(len, 0);
        self.converse(&request, each)
    }

    fn exchange(
        &mut self,
        message: Message,
        flags: u16,
        each: impl FnMut(RawMessage),
    ) -> io::Result<()> {
        let mut request = NetlinkMessage::from(message);
        request.header.flags = NLM_F_REQUEST | flags;
        request.finalize();
        let mut bytes = vec![0; request.buffer_len()];
        request.serialize(&mut bytes);
        self.converse(&bytes, each)
    }

    fn converse(&mut self, request: &[u8], mut each: impl FnMut(RawMessage)) -> io::Result<()> {
        self.socket.send(request, 0)?;
        loop {
            let replies = match self.receive() {
                Err(error) if error.kind() == io::ErrorKind::Interrupted => continue,
                replies => replies?,
            };
            for raw in replies {
                match raw.kind {
                    NLMSG_DONE | NLMSG_ERROR => return raw.parse().map(drop),
                    _ => each(raw),
                }
            }
        }
    }
}

impl AsFd for Netlink {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }
}
