//! What hellos have settled between two routers, for other messages to build on.

use std::collections::VecDeque;

use forward::PortId;
use wire::Mac;

use super::{Hellos, message::Nonce};

pub struct Session<'a> {
    pub key: &'a [u8],
    pub ours: Party,
    pub theirs: Party,
    /// That of our latest hello. It never falls within a generation.
    pub sequence: u64,
    pub their_nonce: Nonce,
    /// Whatever echoes one of these was made just now.
    pub our_nonces: &'a VecDeque<Nonce>,
}

pub struct Party {
    pub mac: Mac,
    pub generation: [u8; 8],
}

impl Hellos<'_> {
    /// `None` unless fresh hellos are coming from `mac`.
    pub fn session(&self, port: PortId, mac: Mac) -> Option<Session<'_>> {
        let speaker = self.speakers.iter().find(|speaker| speaker.port == port)?;
        let (generation, their_nonce) = speaker.freshness.proven(mac)?;
        let own = self.control.config.settings.ports[port.index()].mac;
        Some(Session {
            key: speaker.key.as_ref()?.bytes(),
            ours: Party { mac: own, generation: self.header.generation },
            theirs: Party { mac, generation },
            sequence: self.sequence,
            their_nonce,
            our_nonces: speaker.freshness.nonces(),
        })
    }
}
