//! The messages by which an egress learns which of its HIPs are one ingress. `docs/formats.md` has the layout.
//!
//! Each is a labelled datagram, which relays pass like any other. It is the last fragment of a datagram that is
//! too long to exist. Edges of every release drop such a fragment, so no host can send or receive one.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use bytemuck::{Pod, Zeroable, bytes_of};

use crate::{
    Be16, Be32, Be64, build, checksum, control::VERSION, ethernet, ip::Outline, ipv4, ipv6,
    label::Label, view, view_mut,
};

/// An RFC 3692 experiment.
pub const PROTOCOL: u8 = 253;
/// The greatest offset that a fragment can have, in bytes.
pub const OFFSET: u16 = 65_528;

pub const KEY_LEN: usize = 32;
/// What authenticated encryption adds.
pub const TAG_LEN: usize = 16;

const CHALLENGE: u8 = 1;
const PROOF: u8 = 2;
const KEEP_ALIVE: u8 = 3;

pub type Nonce = [u8; 16];

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Header {
    version: u8,
    kind: u8,
    body_len: Be16,
    checksum: Be16,
    zero: Be16,
}

/// The egress sends it back along the path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Challenge {
    /// The egress's public key.
    pub egress: [u8; KEY_LEN],
    /// It is all zeros when a keep-alive will do for an answer.
    pub nonce: Nonce,
    /// The ingress is asked to send keep-alives for this many seconds.
    pub lease: Be32,
    /// It is 1 if the ingress's clients are idle, so that fewer keep-alives will do, and else 0.
    pub is_idle: Be32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Proof {
    /// That of the challenge.
    pub nonce: Nonce,
    /// The one message of the handshake: an ephemeral key, the encrypted pseudonym, and an encrypted [`Grant`].
    pub handshake: [u8; 2 * (KEY_LEN + TAG_LEN) + size_of::<Grant>()],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct KeepAlive {
    pub nonce: [u8; 24],
    /// It is encrypted.
    pub claim: [u8; size_of::<Claim>()],
    pub tag: [u8; TAG_LEN],
}

/// What the ingress says in each proof and keep-alive.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Claim {
    /// The ingress's clock in milliseconds, from a start that differs for each egress.
    pub clock: Be64,
    /// The stable ID of the origin ID in the label.
    pub stable_id: Be32,
    /// No origin ID that was used within this many seconds has gone to another host, or soon will.
    pub horizon: Be32,
}

/// What a proof carries beside the pseudonym.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Pod, Zeroable)]
#[repr(C)]
pub struct Grant {
    pub claim: Claim,
    pub keep_alive_key: [u8; KEY_LEN],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Message {
    Challenge(Challenge),
    Proof(Proof),
    KeepAlive(KeepAlive),
}

/// A message with the label and the addresses that it has on one link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub hip: Ipv4Addr,
    pub label: Label,
    pub ttl: u8,
    /// The destination of a proof or keep-alive, and the source of a challenge.
    pub server: IpAddr,
    pub message: Message,
}

/// Says whether a datagram is of the form that only these messages have.
#[inline]
pub fn is_message(outline: &Outline) -> bool {
    // A shorter IPv6 fragment is a possible one, which a host may send.
    outline.protocol == PROTOCOL
        && outline.offset == OFFSET.into()
        && outline.payload_len >= size_of::<Header>()
}

/// The same for an Ethernet frame without a VLAN tag.
pub fn is_in_frame(frame: &[u8]) -> bool {
    header_in(frame).is_some()
}

/// Says whether such a frame holds a keep-alive, which nothing waits for.
pub fn is_keep_alive(frame: &[u8]) -> bool {
    header_in(frame).is_some_and(|header| header.kind == KEEP_ALIVE)
}

fn header_in(frame: &[u8]) -> Option<&Header> {
    let (link, datagram) = view::<ethernet::Header>(frame)?;
    let is_ip = matches!(link.ether_type.get(), ethernet::IPV4 | ethernet::IPV6);
    let outline = Outline::of(datagram).ok().filter(|outline| is_ip && is_message(outline))?;
    Some(view(outline.payload(datagram))?.0)
}

impl Message {
    /// Only a challenge goes from the egress to the ingress.
    pub fn is_reverse(&self) -> bool {
        matches!(self, Self::Challenge(_))
    }

    fn kind_and_body(&self) -> (u8, &[u8]) {
        match self {
            Self::Challenge(body) => (CHALLENGE, bytes_of(body)),
            Self::Proof(body) => (PROOF, bytes_of(body)),
            Self::KeepAlive(body) => (KEEP_ALIVE, bytes_of(body)),
        }
    }

    fn of(kind: u8, body: &[u8]) -> Option<Self> {
        match kind {
            CHALLENGE => bytemuck::try_pod_read_unaligned(body).ok().map(Self::Challenge),
            PROOF => bytemuck::try_pod_read_unaligned(body).ok().map(Self::Proof),
            KEEP_ALIVE => bytemuck::try_pod_read_unaligned(body).ok().map(Self::KeepAlive),
            _ => None,
        }
    }
}

impl Datagram {
    /// Reads a datagram from its IP header on. `scope` starts the domain's /48.
    pub fn parse(datagram: &[u8], scope: Ipv6Addr) -> Option<Self> {
        let outline = Outline::of(datagram).ok().filter(is_message)?;
        let payload = outline.payload(datagram);
        let (header, body) = view::<Header>(payload)?;
        let message = Message::of(header.kind, body)?;
        let (hop_local, server) = match message.is_reverse() {
            true => (outline.destination, outline.source),
            false => (outline.source, outline.destination),
        };
        let (label, hip, ttl) = match hop_local {
            IpAddr::V4(hip) => (*Label::of(datagram)?, hip, ipv4::split(datagram)?.0.ttl),
            IpAddr::V6(address) => {
                let (label, hip) = Label::of_address(address, scope)?;
                (label, hip, ipv6::Header::of(datagram)?.hop_limit)
            }
        };
        let is_sound = header.version == VERSION
            && usize::from(header.body_len.get()) == body.len()
            && label.is_reverse() == message.is_reverse()
            && sum(server, payload) == u16::MAX;
        is_sound.then_some(Self { hip, label, ttl, server, message })
    }

    /// The inverse of [`parse`](Self::parse).
    pub fn build(&self, scope: Ipv6Addr) -> Vec<u8> {
        let (kind, body) = self.message.kind_and_body();
        let body_len = Be16::new(body.len() as u16);
        let mut header = Header { version: VERSION, kind, body_len, ..Zeroable::zeroed() };
        header.checksum = Be16::new(!sum(self.server, &[bytes_of(&header), body].concat()));
        let payload = [bytes_of(&header), body].concat();

        let mut ends = [self.server; 2];
        ends[usize::from(self.message.is_reverse())] = match self.server {
            IpAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            IpAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let plain = last_fragment(ends, kind, &payload);
        build::with_label(&plain, scope, self.hip, self.label, self.ttl)
    }
}

/// The ID is the kind, because a counter would tell a link which paths start at one router.
fn last_fragment([source, destination]: [IpAddr; 2], kind: u8, payload: &[u8]) -> Vec<u8> {
    if source.is_ipv6() {
        let [high, low] = OFFSET.to_be_bytes();
        let fragment = [&[PROTOCOL, 0, high, low, 0, 0, 0, kind], payload].concat();
        return build::datagram(source, destination, ipv6::FRAGMENT, &fragment);
    }
    let mut datagram = build::datagram(source, destination, PROTOCOL, payload);
    if let Some((header, _)) = view_mut::<ipv4::Header>(&mut datagram) {
        header.id = Be16::new(kind.into());
        header.fragment = Be16::new(OFFSET / 8);
    }
    datagram
}

/// As in all checksums between routers, the anonymous end's address counts as zero.
///
/// The pseudo-header counts half. The tests of anonymity reassemble a lone fragment into two copies of itself, and so
/// find this sum right like any other.
fn sum(server: IpAddr, payload: &[u8]) -> u16 {
    let body_len = payload.len() - size_of::<Header>();
    let pseudo_header = checksum::of_address(server) + u32::from(PROTOCOL) + body_len as u32;
    let half = checksum::fold(pseudo_header).rotate_right(1);
    checksum::fold(u32::from(half) + checksum::sum(payload))
}

#[cfg(test)]
mod tests {
    use super::*;

    const SCOPE: Ipv6Addr = Ipv6Addr::new(0xfd70, 0x6561, 0x7200, 0, 0, 0, 0, 0);

    fn examples() -> impl Iterator<Item = Datagram> {
        let messages = [
            Message::Challenge(bytemuck::cast([7u8; size_of::<Challenge>()])),
            Message::Proof(bytemuck::cast([8u8; size_of::<Proof>()])),
            Message::KeepAlive(bytemuck::cast([9u8; size_of::<KeepAlive>()])),
        ];
        let servers = ["198.18.0.2", "2001:db8::2"].map(|text| text.parse().unwrap());
        let origin = Ipv4Addr::new(100, 64, 3, 4);
        servers.into_iter().flat_map(move |server| {
            messages.map(|message| {
                let is_reverse = message.is_reverse();
                let label =
                    if is_reverse { Label::reverse(origin) } else { Label::forward(origin, 2) };
                Datagram { hip: Ipv4Addr::new(100, 64, 1, 2), label, ttl: 5, server, message }
            })
        })
    }

    #[test]
    fn each_message_is_read_as_it_was_built_and_ends_past_the_longest_datagram() {
        for example in examples() {
            let bytes = example.build(SCOPE);
            assert_eq!(Datagram::parse(&bytes, SCOPE), Some(example));
            let outline = Outline::of(&bytes).unwrap();
            assert!(outline.offset + outline.payload_len > 65_535);
        }
    }

    #[test]
    fn no_fragment_that_a_datagram_could_have_counts_as_a_message() {
        for server in ["198.18.0.2", "2001:db8::2"].map(|text| text.parse().unwrap()) {
            for len in 0..16 {
                let outline = Outline::of(&last_fragment([server; 2], 1, &vec![0; len])).unwrap();
                assert_eq!(is_message(&outline), usize::from(OFFSET) + len > 65_535);
            }
        }
    }

    #[test]
    fn a_message_with_any_bit_changed_or_cut_short_is_refused() {
        for bytes in examples().map(|example| example.build(SCOPE)) {
            let start = Outline::of(&bytes).unwrap().header_len;
            for bit in 8 * start..8 * bytes.len() {
                let mut damaged = bytes.clone();
                damaged[bit / 8] ^= 1 << (bit % 8);
                assert_eq!(Datagram::parse(&damaged, SCOPE), None, "bit {bit}");
            }
            assert!((0..bytes.len()).all(|len| Datagram::parse(&bytes[..len], SCOPE).is_none()));
        }
    }
}
