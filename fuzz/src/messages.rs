//! What neighbours and control clients send.

#[expect(dead_code, reason = "the daemon uses the rest")]
#[path = "../../crates/peard/src/abuse/message.rs"]
mod abuse;
#[expect(dead_code, reason = "the daemon uses the rest")]
#[path = "../../crates/peard/src/hello/message.rs"]
mod message;
#[path = "../../crates/peard/src/hello/notice.rs"]
mod notice;

use std::{net::Ipv4Addr, time::Duration};

use api::{
    abuse::{End, Hop, Host, Upstream},
    control::Request,
};
use bytemuck::Zeroable;
use forward::provenance::Names;
use hmac::{Hmac, Mac as _};
use sha2::Sha256;
use wire::{Mac, ethernet};

use self::{
    abuse::{Envelope, Message, Order, Report, Stamp},
    message::{Claim, Header, Hello, TAG_LEN},
    notice::Notice,
};
use crate::Parser;

const KEY: &[u8] = b"sixteen characters";

fn hmac(key: &[u8], covered: &[u8]) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(covered)
        .finalize()
        .into_bytes()
        .to_vec()
}

/// The input is a frame without its tag. It is tried as a stranger's, and then as a keyholder's.
pub const HELLO: Parser = Parser {
    name: "hello",
    feed: |untagged| {
        assert!(Hello::open(untagged, b"another key").is_none());
        let mut frame = untagged.to_vec();
        if let Some(len) = untagged.len().checked_sub(ethernet::LEN + 2) {
            frame[ethernet::LEN..][..2].copy_from_slice(&(len as u16).to_be_bytes());
        }
        frame.extend(hmac(KEY, &frame));
        let Some(hello) = Hello::open(&frame, KEY) else { return false };
        let again = hello.seal(KEY);
        assert!(
            untagged[ethernet::LEN + 2..]
                .starts_with(&again[ethernet::LEN + 2..again.len() - TAG_LEN])
        );
        true
    },
    seeds: || {
        let (from, header) = (Mac([2; 6]), Header::zeroed());
        let frame =
            Hello { from, header, echoes: &[[7; 8]; 2], claims: &[Claim::zeroed()] }.seal(KEY);
        vec![frame[..frame.len() - TAG_LEN].into()]
    },
};

pub const NOTICE: Parser = Parser {
    name: "notice",
    feed: |frame| {
        assert!(Notice::open(frame, Some(b"another key")).is_none());
        let Some(notice) = Notice::open(frame, None) else { return false };
        let sealed = notice.seal(Some(KEY));
        assert!(frame.starts_with(&sealed[..sealed.len() - TAG_LEN]));
        assert!(Notice::open(&sealed, Some(KEY)).is_some());
        notice::is_notice(frame)
    },
    seeds: || {
        let sealed = |kind| Notice::new(kind, Mac([2; 6]), Mac([4; 6]), [7; 8]).seal(Some(KEY));
        [notice::NOTICE, notice::RECEIPT].map(sealed).into()
    },
};

fn messages() -> [Message; 4] {
    let names =
        Names { hip: Ipv4Addr::new(100, 64, 1, 2), origin_id: Ipv4Addr::new(100, 64, 3, 4) };
    let (server, time) = ([198, 18, 0, 2].into(), Duration::from_secs(5));
    let hops = ["p", "a-longer-name"].map(|name| Hop { router: name.into(), less_certain: true });
    let host = Host { port: "lan".into(), mac: Mac([2; 6]), address: server, less_certain: false };
    [
        Message::Block(Order { names, server, whole_router: true, left: time, revision: 1 }),
        Message::Receipt { revision: 1, outcome: Upstream::Quota },
        Message::Trace { names, server: "2001:db8::2".parse().unwrap(), budget: time },
        Message::Report(Report { hops: hops.into(), omitted: 1, end: End::Host, host: Some(host) }),
    ]
}

/// A block or traceback without its tag, tried as a hello is.
pub const ENVELOPE: Parser = Parser {
    name: "envelope",
    feed: |untagged| {
        assert!(Envelope::open(untagged, b"another key").is_none());
        let frame = [untagged, &hmac(&hmac(KEY, b"PEAR tag"), untagged)].concat();
        Envelope::open(&frame, KEY)
            .inspect(|it| {
                assert_eq!(Envelope::open(&it.seal(KEY), KEY).unwrap().message, it.message)
            })
            .is_some()
    },
    seeds: || {
        let (from, to, stamp) = (Mac([2; 6]), Mac([4; 6]), Stamp::zeroed());
        let frames =
            messages().map(|message| Envelope { from, to, stamp, id: 1, message }.seal(KEY));
        frames.map(|frame| frame[..frame.len() - TAG_LEN].into()).into()
    },
};

/// Its kind and body, since no fuzzer sees through a report's encryption.
pub const BODY: Parser = Parser {
    name: "body",
    feed: |input| {
        let message = input.split_first().and_then(|(&kind, body)| Message::decode(kind, body));
        let Some(message) = message else { return false };
        if let Message::Report(Report { hops, host, .. }) = &message {
            let mut names =
                hops.iter().map(|hop| &hop.router).chain(host.iter().map(|it| &it.port));
            assert!(names.all(|name| name.bytes().all(|byte| byte.is_ascii_graphic())));
        }
        let (kind, body) = message.encode();
        assert_eq!(Message::decode(kind, &body), Some(message));
        true
    },
    seeds: || {
        messages().map(|it| it.encode()).map(|(kind, body)| [vec![kind], body].concat()).into()
    },
};

pub const REQUEST: Parser = Parser {
    name: "request",
    feed: |line| {
        let Ok(request) = serde_json::from_slice::<Request>(line) else { return false };
        let written = serde_json::to_string(&request).unwrap();
        let again: Request = serde_json::from_str(&written).unwrap();
        assert_eq!(serde_json::to_string(&again).unwrap(), written);
        true
    },
    seeds: || include_str!("requests.jsonl").lines().map(Vec::from).collect(),
};
