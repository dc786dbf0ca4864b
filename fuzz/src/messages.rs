//! Fuzz targets for the messages that neighbours and clients of the control socket send.

use std::{net::Ipv4Addr, time::Duration};

use api::control::Request;
use bytemuck::{Zeroable, bytes_of};
use control::message::{
    BlockReceipt, BlockRequest, End, Envelope, Hop, Host, Message, Outcome, Probe, Report,
    TraceRequest, Upstream, Waypoint,
};
use forward::provenance::Names;
use hmac::{Hmac, Mac as _};
use sha2::Sha256;
use wire::{
    Mac,
    control::{
        TAG_LEN,
        hello::{Claim, Header, Hello},
    },
    ethernet, view,
};

use crate::Parser;

const KEY: &[u8] = b"sixteen characters";
const OTHER_KEY: &[u8] = b"another key";

fn hmac(key: &[u8], covered: &[u8]) -> Vec<u8> {
    Hmac::<Sha256>::new_from_slice(key)
        .unwrap()
        .chain_update(covered)
        .finalize()
        .into_bytes()
        .to_vec()
}

fn sealed(message: Message) -> Vec<u8> {
    Envelope { from: Mac([2; 6]), to: Mac([4; 6]), stamp: Default::default(), message }
        .seal(Some(KEY))
}

fn without_tag(frame: &[u8]) -> Vec<u8> {
    frame[..frame.len() - TAG_LEN].into()
}

/// The input is a frame without its tag. It must be refused under the wrong key, and is then parsed
/// with a valid tag.
pub const HELLO: Parser = Parser {
    name: "hello",
    feed: |untagged| {
        const BODY: usize = ethernet::LEN + 2;
        assert_eq!(Envelope::open(untagged, Some(OTHER_KEY)), None);
        let mut frame = untagged.to_vec();
        if let Some(len) = untagged.len().checked_sub(BODY) {
            frame[ethernet::LEN..BODY].copy_from_slice(&(len as u16).to_be_bytes());
        }
        frame.extend(hmac(KEY, &frame));
        let Some(envelope) = Envelope::open(&frame, Some(KEY)) else { return false };
        assert!(untagged[BODY..].starts_with(&without_tag(&envelope.seal(Some(KEY)))[BODY..]));
        true
    },
    seeds: || {
        let hello = Hello {
            header: Header::zeroed(),
            echoes: vec![[7; 8]; 2],
            claims: vec![Claim::zeroed()],
        };
        vec![without_tag(&sealed(Message::Hello(hello)))]
    },
};

pub const NOTICE: Parser = Parser {
    name: "notice",
    feed: |frame| {
        assert_eq!(Envelope::open(frame, Some(OTHER_KEY)), None);
        let Some(envelope) = Envelope::open(frame, None) else { return false };
        let sealed = envelope.seal(Some(KEY));
        assert!(frame.starts_with(&without_tag(&sealed)));
        assert_eq!(Envelope::open(&sealed, Some(KEY)), Some(envelope));
        true
    },
    seeds: || {
        [Message::Notice { generation: 7 }, Message::NoticeReceipt { generation: 7 }]
            .map(sealed)
            .into()
    },
};

fn is_safe_to_print(name: &str) -> bool {
    name.bytes().all(|byte| byte.is_ascii_graphic())
}

fn report() -> Report {
    let hops = ["p", "a-longer-name"].map(|name| Hop { router: name.into(), less_certain: true });
    let address = [100, 64, 0, 2].into();
    let host = Host { port: "lan".into(), mac: Mac([2; 6]), address, less_certain: false };
    Report { hops: hops.into(), omitted: 1, end: End::Host, host: Some(host) }
}

/// The input is a message of a block, traceback or traceroute without its tag, and is tried in the
/// same two ways as a hello.
pub const UNICAST: Parser = Parser {
    name: "unicast",
    feed: |untagged| {
        assert_eq!(Envelope::open(untagged, Some(OTHER_KEY)), None);
        let frame = [untagged, &hmac(&hmac(KEY, b"PEAR tag"), untagged)].concat();
        let Some(envelope) = Envelope::open(&frame, Some(KEY)) else { return false };
        if let Message::Waypoint(_, Waypoint { router, reason, .. }) = &envelope.message {
            assert!(router.iter().chain(reason).all(|name| is_safe_to_print(name)));
        }
        assert_eq!(Envelope::open(&envelope.seal(Some(KEY)), Some(KEY)), Some(envelope));
        true
    },
    seeds: || {
        let names =
            Names { hip: Ipv4Addr::new(100, 64, 1, 2), origin_id: Ipv4Addr::new(100, 64, 3, 4) };
        let time = Duration::from_secs(5);
        let server = [198, 18, 0, 2].into();
        let messages = [
            Message::Block(
                1,
                BlockRequest { names, server, whole_router: true, left: time, revision: 1 },
            ),
            Message::BlockReceipt(1, BlockReceipt { revision: 1, outcome: Upstream::Quota }),
            Message::Trace(
                1,
                TraceRequest { names, server: "2001:db8::2".parse().unwrap(), budget: time },
            ),
            Message::Report(1, report()),
            Message::Probe(1, Probe { names, destination: server, distance: 3, hops_left: 2 }),
            Message::Waypoint(
                1,
                Waypoint {
                    router: Some("p".into()),
                    distance: Some(3),
                    outcome: Outcome::Drops,
                    reason: Some("tfr".into()),
                },
            ),
        ];
        messages.map(|message| without_tag(&sealed(message))).into()
    },
};

/// The input is a report's body in the clear, since a fuzzer cannot get past the encryption.
pub const REPORT: Parser = Parser {
    name: "report",
    feed: |body| {
        let Some(report) = view(body).and_then(|(body, _)| Report::parse(body)) else {
            return false;
        };
        let routers = report.hops.iter().map(|hop| &hop.router);
        let mut names = routers.chain(report.host.iter().map(|host| &host.port));
        assert!(names.all(|name| is_safe_to_print(name)));
        assert_eq!(Report::parse(&report.emit()), Some(report));
        true
    },
    seeds: || vec![bytes_of(&report().emit()).into()],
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
