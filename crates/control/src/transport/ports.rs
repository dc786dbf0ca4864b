//! The transport on all of a router's ports: which check each kind of message gets.

use std::time::Instant;

use forward::PortId;
use rand::{Rng, rngs::StdRng};
use wire::{
    Be64, Mac,
    control::{
        GROUP, Layout, TAG_LEN,
        hello::{Hello, Nonce},
        unicast::Stamp,
    },
    ethernet, view,
};

use super::{
    channel::Peer,
    freshness::{Freshness, Verdict},
};
use crate::{
    config::Config,
    message::{Envelope, Message},
};

/// A port and a MAC on it, which is all that a neighbour is known by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Station {
    pub port: PortId,
    pub mac: Mac,
}

/// What a frame turns out to be, if it is not rejected.
pub enum Received {
    /// The message is genuine and fresh. A new sender's hello is the first since a silence or a new generation.
    Message { from: Station, message: Message, is_new_sender: bool },
    /// The sender has our key, but has not shown that it hears us. A hello of ours lets it do so.
    UnprovenHello,
    /// It is a notice for another router, or one that the sender's hellos do not yet bear out.
    Ignored,
}

pub enum Rejection {
    /// A hello from this MAC does not have our key.
    WrongKey(Mac),
    /// The frame is malformed, forged or replayed.
    Other,
}

struct Port {
    mac: Mac,
    mtu: u16,
    key: Option<Vec<u8>>,
    freshness: Freshness,
}

pub struct Transport {
    generation: u64,
    /// The sequence number of our latest hello on any port.
    sequence: u64,
    ports: Vec<Port>,
}

impl Transport {
    /// `starts` says how often the router has been started before with this generation.
    pub fn new(config: &Config, generation: u64, starts: u32) -> Self {
        let ports = config.ports.iter().zip(&config.settings.ports).map(|(port, settings)| Port {
            mac: settings.mac,
            mtu: settings.mtu,
            key: port.key.clone(),
            freshness: Freshness::default(),
        });
        // The generation outlasts a restart, and within it no sequence number may come twice.
        Self { generation, sequence: u64::from(starts) << 40, ports: ports.collect() }
    }

    /// Our generation changes when all our names do.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// Whatever a neighbour has sent before it hears of the new generation is about our old names. With our
    /// nonces gone, none of that counts any more.
    pub fn set_generation(&mut self, generation: u64) {
        self.generation = generation;
        self.ports.iter_mut().for_each(|port| port.freshness.forget_nonces());
    }

    pub fn set_keys(&mut self, config: &Config) {
        for (port, new) in self.ports.iter_mut().zip(&config.ports) {
            port.key.clone_from(&new.key);
        }
    }

    /// It is called once in each hello interval.
    pub fn rotate_nonces(&mut self, random: &mut StdRng) {
        self.ports.iter_mut().for_each(|port| port.freshness.rotate(random.random()));
    }

    /// Returns the senders that have just missed their third hello.
    pub fn take_silent(&mut self, now: Instant) -> Vec<Station> {
        let ports = (0..).map(PortId).zip(&mut self.ports);
        ports
            .flat_map(|(port, it)| {
                it.freshness.take_silent(now).map(move |mac| Station { port, mac })
            })
            .collect()
    }

    pub fn next_silence(&self) -> Option<Instant> {
        self.ports.iter().filter_map(|port| port.freshness.next_silence()).min()
    }

    pub fn receive(
        &mut self,
        now: Instant,
        id: PortId,
        frame: &[u8],
    ) -> Result<Received, Rejection> {
        let port = self.ports.get_mut(id.index()).ok_or(Rejection::Other)?;
        let envelope = Envelope::open(frame, port.key.as_deref()).ok_or_else(|| reject(frame))?;
        let from = Station { port: id, mac: envelope.from };
        let mut is_new_sender = false;
        match &envelope.message {
            // Two of our ports may be on one segment.
            Message::Hello(hello) if hello.header.generation.get() == self.generation => {
                return Err(Rejection::Other);
            }
            Message::Hello(hello) => match port.freshness.check(from.mac, hello, now) {
                Verdict::Fresh { is_new_sender: is_new } => is_new_sender = is_new,
                Verdict::Unproven => return Ok(Received::UnprovenHello),
                Verdict::Replayed => return Err(Rejection::Other),
            },
            Message::Notice { generation } => {
                // Under a key, hellos tell a notice from a recording of one.
                let is_fresh = port.key.is_none()
                    || port.freshness.generation_of(from.mac) == Some(*generation);
                if envelope.to != port.mac || !is_fresh {
                    return Ok(Received::Ignored);
                }
            }
            Message::NoticeReceipt { generation } => {
                if envelope.to != port.mac || *generation != self.generation {
                    return Ok(Received::Ignored);
                }
            }
            Message::Block(..)
            | Message::BlockReceipt(..)
            | Message::Trace(..)
            | Message::Report(..)
            | Message::Probe(..)
            | Message::Waypoint(..) => {
                let ours = Peer { mac: port.mac, generation: self.generation };
                if !port.freshness.accepts(ours, self.sequence, &envelope) {
                    return Err(Rejection::Other);
                }
            }
        }
        Ok(Received::Message { from, message: envelope.message, is_new_sender })
    }

    /// Returns the frame for a message. A hello gets its generation, sequence number, nonce and echoes here.
    ///
    /// Returns `None` if the message needs a key that the port lacks, or a neighbour whose hellos are heard.
    /// It is then as good as lost.
    pub fn seal(&mut self, to: Station, message: Message) -> Option<Vec<u8>> {
        let port = &mut self.ports[to.port.index()];
        let from = port.mac;
        let unstamped = |to, message| Envelope { from, to, stamp: Stamp::default(), message };
        let envelope = match message {
            Message::Notice { .. } | Message::NoticeReceipt { .. } => unstamped(to.mac, message),
            _ if port.key.is_none() => return None,
            Message::Hello(mut hello) => {
                self.sequence += 1;
                hello.header.generation = Be64::new(self.generation);
                hello.header.sequence = Be64::new(self.sequence);
                hello.header.nonce = port.freshness.nonce();
                hello.echoes =
                    port.freshness.echoes().take(room_for_echoes(&hello, port.mtu)).collect();
                unstamped(GROUP, Message::Hello(hello))
            }
            _ => {
                let ours = Peer { mac: from, generation: self.generation };
                let (session, channel) = port.freshness.session(ours, self.sequence, to.mac)?;
                channel.stamp(&session, message)
            }
        };
        Some(envelope.seal(port.key.as_deref()))
    }
}

fn reject(frame: &[u8]) -> Rejection {
    match (Layout::of(frame), view::<ethernet::Header>(frame)) {
        (Some(Layout::Hello), Some((link, _))) => Rejection::WrongKey(link.source),
        _ => Rejection::Other,
    }
}

fn room_for_echoes(hello: &Hello, mtu: u16) -> usize {
    let room = usize::from(mtu).saturating_sub(hello.emit().len() + TAG_LEN);
    (room / size_of::<Nonce>()).min(u8::MAX.into())
}
