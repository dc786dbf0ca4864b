//! Blocks and tracebacks on the wire. `docs/abuse.md` has the layout.

use std::{
    net::{IpAddr, Ipv6Addr},
    time::Duration,
};

use api::{
    abuse::{End, Hop, Host, Upstream},
    config::{LONGEST_NAME, is_name},
};
use bytemuck::{Pod, Zeroable, bytes_of};
use chacha20::{
    ChaCha20,
    cipher::{KeyIvInit, StreamCipher},
};
use forward::provenance::Names;
use hmac::{Hmac, Mac as _};
use sha2::Sha256;
use wire::{Be16, Be32, Mac, ethernet, view};

const VERSION: u8 = wire::label::VERSION >> 4;
const TAG_LEN: usize = 32;

const BLOCK: u8 = 1;
const RECEIPT: u8 = 2;
const TRACE: u8 = 3;
const REPORT: u8 = 4;

/// So that a report fits the smallest MTU.
const REPORT_LEN: usize = 504;
const ROOM_FOR_HOPS: usize = REPORT_LEN - size_of::<ReportHead>();

/// These two are in the order of their codes.
const OUTCOMES: [Upstream; 4] =
    [Upstream::Confirmed, Upstream::Refused, Upstream::UnknownFlow, Upstream::Quota];
const ENDS: [End; 6] =
    [End::Host, End::Untrusted, End::Silent, End::NoKey, End::UnknownFlow, End::OutOfTime];

/// Drawn by the asker, anew at each hop.
pub type Id = u64;

#[derive(Clone, Debug, PartialEq)]
pub enum Message {
    Block(Order),
    Receipt { revision: u32, outcome: Upstream },
    Trace { names: Names, server: IpAddr, budget: Duration },
    Report(Report),
}

/// All that there is to say of one block, so that any copy mends whatever was lost before.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Order {
    pub names: Names,
    pub server: IpAddr,
    pub whole_router: bool,
    /// Zero lifts it.
    pub left: Duration,
    pub revision: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// Those beyond the sender, nearest first.
    pub hops: Vec<Hop>,
    pub omitted: u8,
    pub end: End,
    pub host: Option<Host>,
}

/// What makes a message count once, and only now.
#[derive(Clone, Copy, Debug, Pod, Zeroable)]
#[repr(C)]
pub struct Stamp {
    pub generation: [u8; 8],
    pub sequence: [u8; 8],
    pub count: Be32,
    pub echo: [u8; 8],
}

#[derive(Debug)]
pub struct Envelope {
    pub from: Mac,
    pub to: Mac,
    pub stamp: Stamp,
    pub id: Id,
    pub message: Message,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Head {
    link: ethernet::Header,
    /// No hello has this length.
    zero: Be16,
    version: u8,
    kind: u8,
    stamp: Stamp,
    id: [u8; 8],
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Subject {
    hip: Be32,
    origin_id: Be32,
    server: [u8; 16],
    milliseconds: Be32,
}

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct ReportHead {
    end: u8,
    omitted: u8,
    hops: u8,
    less_certain: u8,
    mac: Mac,
    address: [u8; 16],
    port: [u8; LONGEST_NAME],
}

/// Of a frame that has the hellos' EtherType. What goes to their group is theirs, whatever its length.
pub fn is_message(frame: &[u8]) -> bool {
    view::<Head>(frame)
        .is_some_and(|(head, _)| head.zero.get() == 0 && head.link.destination.is_unicast())
}

/// Each purpose has a key of its own. A purpose's name is shorter than any hello, so no hello's tag is one.
fn digest(key: &[u8], purpose: &str, covered: &[u8]) -> Hmac<Sha256> {
    let keyed = |key| Hmac::<Sha256>::new_from_slice(key).expect("HMAC takes a key of any length");
    let derived = keyed(key).chain_update(purpose).finalize().into_bytes();
    keyed(&derived).chain_update(covered)
}

/// Encrypts or decrypts. No head is ever sent twice, and so no key is used twice.
fn conceal(key: &[u8], head: &Head, body: &mut [u8]) {
    if head.kind == REPORT {
        let key = digest(key, "PEAR report", bytes_of(head)).finalize().into_bytes();
        ChaCha20::new(&key, &Default::default()).apply_keystream(body);
    }
}

impl Envelope {
    pub fn seal(&self, key: &[u8]) -> Vec<u8> {
        let (kind, mut body) = self.message.encode();
        let head = Head {
            link: ethernet::Header::new(self.from, self.to, ethernet::HELLO),
            zero: Be16::new(0),
            version: VERSION,
            kind,
            stamp: self.stamp,
            id: self.id.to_be_bytes(),
        };
        conceal(key, &head, &mut body);
        let mut frame = [bytes_of(&head), &body].concat();
        frame.extend(digest(key, "PEAR tag", &frame).finalize().into_bytes());
        frame
    }

    /// `None` unless it was sealed with `key`.
    pub fn open(frame: &[u8], key: &[u8]) -> Option<Self> {
        let (head, rest) = view::<Head>(frame).filter(|(head, _)| head.version == VERSION)?;
        let (body, rest) = rest.split_at_checked(match head.kind {
            BLOCK => size_of::<Subject>() + 5,
            RECEIPT => 5,
            TRACE => size_of::<Subject>(),
            REPORT => REPORT_LEN,
            _ => return None,
        })?;
        let covered = &frame[..frame.len() - rest.len()];
        digest(key, "PEAR tag", covered).verify_slice(rest.get(..TAG_LEN)?).ok()?;
        let mut body = body.to_vec();
        conceal(key, head, &mut body);
        Some(Self {
            from: head.link.source,
            to: head.link.destination,
            stamp: head.stamp,
            id: Id::from_be_bytes(head.id),
            message: Message::decode(head.kind, &body)?,
        })
    }
}

impl Message {
    /// Its kind and its body.
    pub fn encode(&self) -> (u8, Vec<u8>) {
        match *self {
            Self::Block(Order { names, server, whole_router, left, revision }) => {
                let subject = Subject::new(names, server, left);
                let parts = [bytes_of(&subject), &revision.to_be_bytes(), &[whole_router.into()]];
                (BLOCK, parts.concat())
            }
            Self::Receipt { revision, outcome } => {
                (RECEIPT, [&revision.to_be_bytes()[..], &[code(&OUTCOMES, outcome)]].concat())
            }
            Self::Trace { names, server, budget } => {
                (TRACE, bytes_of(&Subject::new(names, server, budget)).into())
            }
            Self::Report(ref report) => (REPORT, report.encode()),
        }
    }

    pub fn decode(kind: u8, body: &[u8]) -> Option<Self> {
        Some(match kind {
            BLOCK => {
                let (subject, rest) = view::<Subject>(body)?;
                let ((names, server, left), (revision, rest)) =
                    (subject.read(), view::<Be32>(rest)?);
                let (revision, whole_router) = (revision.get(), *rest.first()? != 0);
                Self::Block(Order { names, server, whole_router, left, revision })
            }
            RECEIPT => {
                let (revision, rest) = view::<Be32>(body)?;
                let outcome = *OUTCOMES.get(usize::from(*rest.first()?))?;
                Self::Receipt { revision: revision.get(), outcome }
            }
            TRACE => {
                let (names, server, budget) = view::<Subject>(body)?.0.read();
                Self::Trace { names, server, budget }
            }
            REPORT => Self::Report(Report::decode(body.get(..REPORT_LEN)?)?),
            _ => return None,
        })
    }
}

impl Subject {
    fn new(names: Names, server: IpAddr, time: Duration) -> Self {
        // Rounded up, so that only a block that is over reads as lifted.
        let milliseconds = time.as_nanos().div_ceil(1_000_000).try_into().unwrap_or(u32::MAX);
        Self {
            hip: names.hip.into(),
            origin_id: names.origin_id.into(),
            server: widen(server),
            milliseconds: Be32::new(milliseconds),
        }
    }

    fn read(&self) -> (Names, IpAddr, Duration) {
        let names = Names { hip: self.hip.into(), origin_id: self.origin_id.into() };
        (names, narrow(self.server), Duration::from_millis(self.milliseconds.get().into()))
    }
}

impl Report {
    pub fn ending(end: End) -> Self {
        Self { hops: Vec::new(), omitted: 0, end, host: None }
    }

    /// Far hops make room for near ones. Otherwise a liar could crowd its own name out.
    fn encode(&self) -> Vec<u8> {
        let (mut hops, mut omitted): (Vec<_>, _) = (self.hops.iter().collect(), self.omitted);
        while hops.iter().map(|hop| 2 + hop.router.len()).sum::<usize>() > ROOM_FOR_HOPS {
            hops.remove(hops.len().saturating_sub(2));
            omitted = omitted.saturating_add(1);
        }
        let (end, count) = (code(&ENDS, self.end), hops.len() as u8);
        let mut head = ReportHead { end, omitted, hops: count, ..Zeroable::zeroed() };
        if let Some(host) = &self.host {
            (head.less_certain, head.mac) = (host.less_certain.into(), host.mac);
            head.address = widen(host.address);
            head.port.iter_mut().zip(host.port.bytes()).for_each(|(place, byte)| *place = byte);
        }
        let mut body = bytes_of(&head).to_vec();
        for hop in hops {
            body.extend([hop.less_certain.into(), hop.router.len() as u8]);
            body.extend(hop.router.bytes());
        }
        body.resize(REPORT_LEN, 0);
        body
    }

    fn decode(body: &[u8]) -> Option<Self> {
        let (head, mut rest) = view::<ReportHead>(body)?;
        let hops = (0..head.hops).map(|_| {
            let (&[less_certain, len], after) = rest.split_first_chunk()?;
            let (router, after) = after.split_at_checked(len.into()).filter(|_| len != 0)?;
            rest = after;
            Some(Hop { router: name(router), less_certain: less_certain != 0 })
        });
        let end = *ENDS.get(usize::from(head.end))?;
        let host = (end == End::Host).then(|| Host {
            port: name(head.port.split(|&byte| byte == 0).next().unwrap_or_default()),
            mac: head.mac,
            address: narrow(head.address),
            less_certain: head.less_certain != 0,
        });
        Some(Self { hops: hops.collect::<Option<_>>()?, omitted: head.omitted, end, host })
    }
}

/// Another router wrote it, and it ends up on a terminal.
fn name(bytes: &[u8]) -> String {
    str::from_utf8(bytes).ok().filter(|name| is_name(name, LONGEST_NAME)).unwrap_or("?").into()
}

fn code<T: PartialEq>(all: &[T], one: T) -> u8 {
    all.iter().take_while(|other| **other != one).count() as u8
}

fn widen(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

fn narrow(octets: [u8; 16]) -> IpAddr {
    Ipv6Addr::from(octets).to_canonical()
}
