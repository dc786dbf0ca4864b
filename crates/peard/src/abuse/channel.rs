//! Delivers a neighbour's messages at most once, in order, and soon after they were sent or never.

use wire::Be32;

use super::message::{Envelope, Id, Message, Stamp};
use crate::hello::Session;

/// To and from one neighbour.
#[derive(Default)]
pub struct Channel {
    /// A count for all neighbours would show each whether we passed its request on.
    sent: u32,
    heard: Option<Stamp>,
}

impl Channel {
    pub fn seal(&mut self, session: &Session, id: Id, message: Message) -> Vec<u8> {
        self.sent = self.sent.wrapping_add(1);
        let stamp = Stamp {
            generation: session.ours.generation,
            sequence: session.sequence.to_be_bytes(),
            count: Be32::new(self.sent),
            echo: session.their_nonce,
        };
        let (from, to) = (session.ours.mac, session.theirs.mac);
        Envelope { from, to, stamp, id, message }.seal(session.key)
    }

    pub fn open(&mut self, session: &Session, frame: &[u8]) -> Option<(Id, Message)> {
        let Envelope { from, to, stamp, id, message } = Envelope::open(frame, session.key)?;
        let place = |stamp: Stamp| (stamp.sequence, stamp.count.get());
        let is_overtaken = self.heard.is_some_and(|heard| {
            heard.generation == stamp.generation && place(heard) >= place(stamp)
        });
        let is_fresh = (from, to) == (session.theirs.mac, session.ours.mac)
            && stamp.generation == session.theirs.generation
            && session.our_nonces.contains(&stamp.echo);
        (is_fresh && !is_overtaken).then(|| {
            self.heard = Some(stamp);
            (id, message)
        })
    }
}
