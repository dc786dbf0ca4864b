//! Authentication: every tag is made and checked here. Whether a genuine message is fresh is for the transport.

use bytemuck::{Pod, bytes_of, bytes_of_mut};
use chacha20::{
    ChaCha20,
    cipher::{KeyIvInit, StreamCipher},
};
use hmac::{Hmac, Mac as _};
use sha2::Sha256;
use wire::{
    Be16, Be64, Mac,
    control::{
        GROUP, Layout, TAG_LEN, VERSION, block,
        hello::Hello,
        notice::{self, Notice},
        traceback, traceroute,
        unicast::{self, Stamp},
    },
    ethernet, view,
};

use super::{
    block::{BlockReceipt, BlockRequest},
    kinds::{Id, Message},
    traceback::{Report, TraceRequest},
    traceroute::{Probe, Waypoint},
};

/// Each of these purposes has a key of its own. They are shorter than any hello, so no hello's tag is such a key.
const FOR_TAGS: &[u8] = b"PEAR tag";
const FOR_REPORTS: &[u8] = b"PEAR report";

/// A message with its addresses.
#[derive(Clone, Debug, PartialEq)]
pub struct Envelope {
    pub from: Mac,
    /// A hello is for the whole [`GROUP`].
    pub to: Mac,
    /// Only blocks, tracebacks and traceroutes carry it. For the other messages it is zeros.
    pub stamp: Stamp,
    pub message: Message,
}

impl Envelope {
    /// Returns the frame. Without a key its tag is zeros, which only a notice or its receipt gets by with.
    pub fn seal(&self, key: Option<&[u8]>) -> Vec<u8> {
        let mut frame = match &self.message {
            Message::Hello(hello) => [bytes_of(&self.link(GROUP)), &hello.emit()].concat(),
            Message::Notice { generation } => self.notice(notice::NOTICE, *generation),
            Message::NoticeReceipt { generation } => self.notice(notice::RECEIPT, *generation),
            Message::Block(id, it) => self.unicast(block::REQUEST, *id, bytes_of(&it.emit())),
            Message::BlockReceipt(id, it) => {
                self.unicast(block::RECEIPT, *id, bytes_of(&it.emit()))
            }
            Message::Trace(id, it) => self.unicast(traceback::REQUEST, *id, bytes_of(&it.emit())),
            Message::Report(id, it) => {
                encrypted(self.unicast(traceback::REPORT, *id, bytes_of(&it.emit())), key)
            }
            Message::Probe(id, it) => self.unicast(traceroute::PROBE, *id, bytes_of(&it.emit())),
            Message::Waypoint(id, it) => {
                encrypted(self.unicast(traceroute::ANSWER, *id, bytes_of(&it.emit())), key)
            }
        };
        let tag = key.map(|key| tag(key, &frame).finalize().into_bytes().into());
        frame.extend(tag.unwrap_or([0; TAG_LEN]));
        frame
    }

    /// Returns `None` unless the frame is well formed and was sealed with `key`. Without a key only a notice
    /// or its receipt opens, whatever its tag.
    pub fn open(frame: &[u8], key: Option<&[u8]>) -> Option<Self> {
        let layout = Layout::of(frame)?;
        let (covered, rest) = frame.split_at_checked(covered_len(layout, frame)?)?;
        let stated = rest.get(..TAG_LEN)?;
        match key {
            Some(key) => tag(key, covered).verify_slice(stated).ok()?,
            None if layout == Layout::Notice => {}
            None => return None,
        }
        match layout {
            Layout::Hello => Self::parse_hello(covered),
            Layout::Notice => Self::parse_notice(covered),
            Layout::Unicast => Self::parse_unicast(covered, key?),
        }
    }

    fn link(&self, to: Mac) -> ethernet::Header {
        ethernet::Header::new(self.from, to, ethernet::HELLO)
    }

    fn notice(&self, kind: u8, generation: u64) -> Vec<u8> {
        let notice = Notice {
            link: self.link(GROUP),
            zero: Be16::new(0),
            kind,
            to: self.to,
            generation: Be64::new(generation),
        };
        bytes_of(&notice).into()
    }

    fn unicast(&self, kind: u8, id: Id, body: &[u8]) -> Vec<u8> {
        let header = unicast::Header {
            link: self.link(self.to),
            zero: Be16::new(0),
            version: VERSION,
            kind,
            stamp: self.stamp,
            id: Be64::new(id),
        };
        [bytes_of(&header), body].concat()
    }

    fn parse_hello(frame: &[u8]) -> Option<Self> {
        let (link, payload) = view::<ethernet::Header>(frame)?;
        let message = Message::Hello(Hello::parse(payload)?);
        Some(Self { from: link.source, to: GROUP, stamp: Stamp::default(), message })
    }

    fn parse_notice(frame: &[u8]) -> Option<Self> {
        let (notice, _) = view::<Notice>(frame)?;
        let generation = notice.generation.get();
        let message = match notice.kind {
            notice::NOTICE => Message::Notice { generation },
            notice::RECEIPT => Message::NoticeReceipt { generation },
            _ => return None,
        };
        Some(Self { from: notice.link.source, to: notice.to, stamp: Stamp::default(), message })
    }

    fn parse_unicast(frame: &[u8], key: &[u8]) -> Option<Self> {
        let (header, body) = view::<unicast::Header>(frame)?;
        let id = header.id.get();
        let message = match header.kind {
            _ if header.version != VERSION => return None,
            block::REQUEST => Message::Block(id, BlockRequest::parse(view(body)?.0)),
            block::RECEIPT => Message::BlockReceipt(id, BlockReceipt::parse(view(body)?.0)?),
            traceback::REQUEST => Message::Trace(id, TraceRequest::parse(view(body)?.0)),
            traceback::REPORT => {
                Message::Report(id, Report::parse(&decrypted(header, body, key)?)?)
            }
            traceroute::PROBE => Message::Probe(id, Probe::parse(view(body)?.0)),
            traceroute::ANSWER => {
                Message::Waypoint(id, Waypoint::parse(&decrypted(header, body, key)?)?)
            }
            _ => return None,
        };
        let link = header.link;
        Some(Self { from: link.source, to: link.destination, stamp: header.stamp, message })
    }
}

/// Returns where the tag begins. Padding may follow it.
fn covered_len(layout: Layout, frame: &[u8]) -> Option<usize> {
    match layout {
        Layout::Hello => Some(ethernet::LEN + Hello::stated_len(frame.get(ethernet::LEN..)?)?),
        Layout::Notice => Some(size_of::<Notice>()),
        Layout::Unicast => {
            let body_len = match view::<unicast::Header>(frame)?.0.kind {
                block::REQUEST => size_of::<block::Request>(),
                block::RECEIPT => size_of::<block::Receipt>(),
                traceback::REQUEST => size_of::<traceback::Request>(),
                traceback::REPORT => size_of::<traceback::Report>(),
                traceroute::PROBE => size_of::<traceroute::Probe>(),
                traceroute::ANSWER => size_of::<traceroute::Answer>(),
                _ => return None,
            };
            Some(size_of::<unicast::Header>() + body_len)
        }
    }
}

fn tag(key: &[u8], covered: &[u8]) -> Hmac<Sha256> {
    match Layout::of(covered) {
        Some(Layout::Unicast) => hmac(&derive(key, FOR_TAGS), covered),
        _ => hmac(key, covered),
    }
}

fn encrypted(mut frame: Vec<u8>, key: Option<&[u8]>) -> Vec<u8> {
    let (header, body) = frame.split_at_mut(size_of::<unicast::Header>());
    apply_cipher(key.unwrap_or_default(), header, body);
    frame
}

fn decrypted<T: Pod>(header: &unicast::Header, body: &[u8], key: &[u8]) -> Option<T> {
    let mut body: T = *view(body)?.0;
    apply_cipher(key, bytes_of(header), bytes_of_mut(&mut body));
    Some(body)
}

/// Encrypts or decrypts a report or an answer. No header is ever sent twice, and so no key is used twice.
fn apply_cipher(key: &[u8], header: &[u8], body: &mut [u8]) {
    let key = derive(&derive(key, FOR_REPORTS), header);
    ChaCha20::new(&key.into(), &Default::default()).apply_keystream(body);
}

fn derive(key: &[u8], purpose: &[u8]) -> [u8; 32] {
    hmac(key, purpose).finalize().into_bytes().into()
}

fn hmac(key: &[u8], covered: &[u8]) -> Hmac<Sha256> {
    Hmac::new_from_slice(key).expect("HMAC takes a key of any length").chain_update(covered)
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use wire::control::hello::{Claim, Header};

    use super::*;

    const KEY: Option<&[u8]> = Some(b"key");

    fn envelope(to: Mac, message: Message) -> Envelope {
        Envelope { from: Mac([2; 6]), to, stamp: Stamp::default(), message }
    }

    fn assert_only_the_whole_frame_opens(frame: &[u8]) {
        assert_eq!(Envelope::open(frame, Some(b"other")), None);
        for at in 0..frame.len() {
            let mut changed = frame.to_vec();
            changed[at] ^= 1;
            assert_eq!(Envelope::open(&changed, KEY), None);
            assert_eq!([KEY, None].map(|key| Envelope::open(&frame[..at], key)), [None, None]);
        }
    }

    #[test]
    fn any_change_or_another_key_breaks_the_seal_of_a_hello() {
        let hello =
            Hello { header: Header::zeroed(), echoes: vec![[7; 8]], claims: vec![Claim::zeroed()] };
        let envelope = envelope(GROUP, Message::Hello(hello));
        let frame = envelope.seal(KEY);
        // The manual's table has 138 bytes beside the echoes and claims.
        assert_eq!(frame.len(), ethernet::LEN + 138 + 8 + 20);
        assert_eq!(Envelope::open(&[&frame[..], &[0; 4]].concat(), KEY), Some(envelope.clone()));
        assert_eq!(Envelope::open(&envelope.seal(None), None), None);
        assert_only_the_whole_frame_opens(&frame);
    }

    #[test]
    fn any_change_or_another_key_breaks_the_seal_of_a_notice() {
        let envelope = envelope(Mac([4; 6]), Message::Notice { generation: 7 });
        let frame = envelope.seal(KEY);
        assert_eq!(Layout::of(&frame), Some(Layout::Notice));
        assert_eq!(Envelope::open(&frame, KEY), Some(envelope.clone()));
        assert_eq!(Envelope::open(&envelope.seal(None), KEY), None);
        assert_eq!(Envelope::open(&envelope.seal(None), None), Some(envelope));
        assert_only_the_whole_frame_opens(&frame);
    }
}
