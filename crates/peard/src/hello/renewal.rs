//! Gives notice of a new generation until each neighbour confirms it, and takes theirs.

use std::time::{Duration, Instant};

use forward::PortId;
use wire::Mac;

use super::{
    Hellos,
    notice::{NOTICE, Notice, RECEIPT},
};

const BETWEEN_NOTICES: Duration = Duration::from_millis(200);

impl Hellos<'_> {
    pub(super) fn receive_notice(&mut self, port: PortId, frame: &[u8], now: Instant) {
        let (control, Some(speaker)) = (self.control, self.speakers.get(port.index())) else {
            return;
        };
        let key = speaker.key.as_ref().map(|key| key.bytes());
        let Some(Notice { link, kind, to, generation, .. }) = Notice::open(frame, key) else {
            return control.shared.refuse_message();
        };
        if to != control.config.settings.ports[port.index()].mac {
            return;
        }
        let (from, number) = ((port, link.source), u64::from_be_bytes(generation));
        // Under a key, hellos tell a notice from a recording of one.
        let is_fresh = key.is_none()
            || speaker
                .freshness
                .proven(link.source)
                .is_some_and(|(proven, _)| proven == generation);
        if kind == RECEIPT {
            control.adjacencies().take_receipt(from, number);
        } else if kind == NOTICE && is_fresh {
            let taken = control.adjacencies().take_notice(from, number, now);
            if let Some((neighbor, true)) = taken {
                control.abuse.forget_names(Some(neighbor), &control.shared.router);
            }
            if taken.is_some() {
                self.receipts.push((port, self.seal_notice(RECEIPT, from, generation)));
            }
        }
    }

    pub(super) fn send_notices(&mut self, now: Instant, mut send: impl FnMut(PortId, &[u8])) {
        self.receipts.drain(..).for_each(|(port, frame)| send(port, &frame));
        if now < self.next_notices {
            return;
        }
        self.next_notices = now + BETWEEN_NOTICES;
        let (generation, untold) = {
            let mut adjacencies = self.control.adjacencies();
            let untold = adjacencies.untold(self.control.shared.clock.seconds());
            (adjacencies.generation().to_be_bytes(), untold)
        };
        if self.header.generation != generation {
            (self.header.generation, self.next) = (generation, now);
            self.own_claim.iter_mut().for_each(|claim| claim.generation = generation);
        }
        untold.into_iter().for_each(|to| send(to.0, &self.seal_notice(NOTICE, to, generation)));
    }

    fn seal_notice(&self, kind: u8, (port, to): (PortId, Mac), generation: [u8; 8]) -> Vec<u8> {
        let from = self.control.config.settings.ports[port.index()].mac;
        let key = self.speakers[port.index()].key.as_ref().map(|key| key.bytes());
        Notice::new(kind, from, to, generation).seal(key)
    }
}
