//! Tells a live sender from a recording, with no clock in common and nothing kept across restarts.
//!
//! Each hello has a nonce, and echoes the latest nonce of every router that its sender hears. One that
//! echoes a recent nonce of ours was made just now; its sequence number makes it count only once.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

use wire::Mac;

use super::message::{Hello, Nonce};

const RECENT_NONCES: usize = 4;
const UNPROVEN_GENERATIONS: usize = 8;
const MOST_SENDERS: usize = 256;

#[derive(Debug, PartialEq)]
pub enum Heard {
    /// The flag says that the sender was not being heard before, and should get a hello at once.
    Fresh(bool),
    /// It has not heard us yet, or it is a recording.
    Unproven,
    Replayed,
}

#[derive(Default)]
struct Sender {
    /// The generation and sequence number of its last fresh hello, and the generation before.
    latest: Option<([u8; 8], [u8; 8])>,
    former: Option<[u8; 8]>,
    /// The nonce of that hello, and when the sender counts as silent.
    proven: Option<(Nonce, Instant)>,
    /// The generation, sequence number and nonce of its newest unproven hellos, one for each generation.
    /// So a recording cannot keep us from echoing a live neighbour.
    unproven: VecDeque<[[u8; 8]; 3]>,
    /// How many nonces we have drawn since it was last heard.
    age: usize,
}

/// For one port.
#[derive(Default)]
pub struct Freshness {
    nonces: VecDeque<Nonce>,
    senders: HashMap<Mac, Sender>,
}

impl Freshness {
    pub fn nonce(&self) -> Nonce {
        self.nonces.back().copied().unwrap_or_default()
    }

    pub fn nonces(&self) -> &VecDeque<Nonce> {
        &self.nonces
    }

    /// The generation and latest nonce of a sender that is being heard.
    pub fn proven(&self, mac: Mac) -> Option<([u8; 8], Nonce)> {
        let sender = self.senders.get(&mac)?;
        Some((sender.latest?.0, sender.proven?.0))
    }

    /// Once in each hello interval.
    pub fn renew(&mut self, nonce: Nonce) {
        self.nonces.push_back(nonce);
        if self.nonces.len() > RECENT_NONCES {
            self.nonces.pop_front();
        }
        // By then no hello that it has sent can pass as fresh.
        self.senders.retain(|_, sender| {
            sender.age += 1;
            sender.proven.is_some() || sender.age <= RECENT_NONCES
        });
    }

    /// Those of live senders first.
    pub fn echoes(&self) -> impl Iterator<Item = Nonce> {
        let proven = self.senders.values().filter_map(|sender| Some(sender.proven?.0));
        proven.chain(
            self.senders.values().flat_map(|sender| &sender.unproven).map(|[.., nonce]| *nonce),
        )
    }

    pub fn judge(&mut self, hello: &Hello, now: Instant) -> Heard {
        if self.senders.len() >= MOST_SENDERS && !self.senders.contains_key(&hello.from) {
            return Heard::Replayed;
        }
        let (sender, header) = (self.senders.entry(hello.from).or_default(), &hello.header);
        let is_same = sender.latest.is_some_and(|(generation, _)| generation == header.generation);
        if sender.former == Some(header.generation)
            || is_same && sender.latest >= Some((header.generation, header.sequence))
        {
            return Heard::Replayed;
        }
        sender.age = 0;
        if !hello.echoes.iter().any(|echo| self.nonces.contains(echo)) {
            let heard = [header.generation, header.sequence, header.nonce];
            match sender.unproven.iter_mut().find(|known| known[0] == heard[0]) {
                Some(known) => *known = heard.max(*known),
                None => sender.unproven.push_front(heard),
            }
            sender.unproven.truncate(UNPROVEN_GENERATIONS);
            return Heard::Unproven;
        }
        let before = sender.latest.replace((header.generation, header.sequence));
        sender.former =
            if is_same { sender.former } else { before.map(|(generation, _)| generation) };
        // The third hello is missed when it is half an interval late.
        let silence = Duration::from_millis(header.hello_interval.get().into()) * 7 / 2;
        sender.unproven.clear();
        Heard::Fresh(sender.proven.replace((header.nonce, now + silence)).is_none() || !is_same)
    }

    /// The senders that have just missed their third hello.
    pub fn take_silent(&mut self, now: Instant) -> impl Iterator<Item = Mac> {
        self.senders.iter_mut().filter_map(move |(&mac, sender)| {
            sender.proven.take_if(|(_, until)| now > *until).map(|_| mac)
        })
    }
}

#[cfg(test)]
mod tests {
    use bytemuck::Zeroable;
    use wire::Be16;

    use super::{super::message::Header, *};

    const THEM: Mac = Mac([2; 6]);

    fn hello(generation: u8, sequence: u8, echoes: &[Nonce]) -> Hello<'_> {
        let (generation, nonce, sequence) = ([generation; 8], [sequence; 8], [sequence; 8]);
        let header = Header {
            generation,
            sequence,
            nonce,
            hello_interval: Be16::new(1000),
            ..Header::zeroed()
        };
        Hello { from: THEM, header, echoes, claims: &[] }
    }

    #[test]
    fn a_recording_never_revives_a_silent_sender() {
        let (mut port, start, ours) = (Freshness::default(), Instant::now(), [[100; 8]]);
        port.renew(ours[0]);
        assert_eq!(port.judge(&hello(1, 1, &[]), start), Heard::Unproven);
        assert_eq!(port.judge(&hello(1, 2, &ours), start), Heard::Fresh(true));
        assert_eq!(port.judge(&hello(1, 3, &ours), start), Heard::Fresh(false));
        for second in 1..20 {
            let now = start + Duration::from_secs(second);
            port.renew([100 + second as u8; 8]);
            assert_eq!(port.take_silent(now).count(), usize::from(second == 4));
            assert!((1..=3).all(|sequence| !matches!(
                port.judge(&hello(1, sequence, &ours), now),
                Heard::Fresh(_)
            )));
        }
    }

    #[test]
    fn recordings_do_not_keep_a_live_sender_from_being_echoed() {
        let mut port = Freshness::default();
        for (generation, sequence) in [(2, 7), (2, 6), (1, 9), (1, 10)] {
            assert_eq!(
                port.judge(&hello(generation, sequence, &[]), Instant::now()),
                Heard::Unproven
            );
        }
        assert!(port.echoes().any(|nonce| nonce == [7; 8]));
    }

    #[test]
    fn a_recording_does_not_disturb_a_live_sender_or_undo_its_restart() {
        let (mut port, now, ours) = (Freshness::default(), Instant::now(), [[100; 8]]);
        port.renew(ours[0]);
        assert_eq!(port.judge(&hello(1, 9, &ours), now), Heard::Fresh(true));
        assert_eq!(port.judge(&hello(2, 1, &ours), now), Heard::Fresh(true));
        assert_eq!(port.judge(&hello(1, 9, &ours), now), Heard::Replayed);
        assert_eq!(port.judge(&hello(0, 5, &[[50; 8]]), now), Heard::Unproven);
        assert_eq!(port.echoes().next(), Some([1; 8]));
    }
}
