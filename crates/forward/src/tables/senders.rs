//! The ingress routers that an egress has DRT entries for. An entry's key has a sender's number in place of a HIP.
//!
//! A HIP without a proof is a sender of its own, under its own number. A proof gives a sender a pseudonym. Entries
//! never change their keys, so if several HIPs had entries before their proofs, one pseudonym has several numbers.
//! New entries go under the first, its *primary*.

use std::{collections::BTreeMap, sync::Mutex};

use lockfree::{
    Pages,
    atomic::{
        AtomicU32,
        Ordering::{Acquire, Relaxed, Release},
    },
};
use serde::{Deserialize, Serialize};

use crate::{
    ids::{Hip, Interval, SenderId},
    journal::{Entry, Notes, Unfit, action, table},
};

/// There are this many numbers beside those of the HIPs.
pub const MAX_SENDERS: u32 = lockfree::size(1 << 20, 2);
/// One pseudonym has at most this many numbers. A new entry costs a search for each.
pub const MAX_NUMBERS: usize = 64;

/// In [`Sender::way_back`]: an answer that found no way back has been reported.
const REPORTED: u32 = 1 << 31;

/// A public key that an ingress has for this egress alone.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
pub struct Pseudonym(pub [u8; 32]);

/// It is shown by its first eight bytes.
impl std::fmt::Display for Pseudonym {
    fn fmt(&self, out: &mut std::fmt::Formatter) -> std::fmt::Result {
        self.0[..8].iter().try_for_each(|byte| write!(out, "{byte:02x}"))
    }
}

/// What a proof has said of a sender.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Identity {
    pub pseudonym: Pseudonym,
    /// Its entries' origin IDs are the stable IDs plus this.
    pub shift: u32,
    pub primary: SenderId,
}

/// A number or HIP is stored plus one, so that zero is none.
#[cfg_attr(not(crossbeam_loom), derive(bytemuck::Zeroable))]
#[cfg_attr(crossbeam_loom, derive(Default))]
#[repr(C, align(32))]
struct Sender {
    primary: AtomicU32,
    /// The next number of the same pseudonym.
    next: AtomicU32,
    shift: AtomicU32,
    /// Of a primary: the HIP for answers whose own path has gone quiet.
    way_back: AtomicU32,
    /// Of a primary: the oldest stamp of an entry whose origin ID is surely still the same host's.
    horizon: AtomicU32,
    /// Entries with an older stamp may be those of a router that had the HIP before.
    oldest_adopted: AtomicU32,
    entries: AtomicU32,
    /// Of a primary: the latest stamp of any of its entries.
    last_use: AtomicU32,
}

pub struct Senders {
    senders: Pages<Sender>,
    /// No worker takes this lock.
    identities: Mutex<BTreeMap<SenderId, Identity>>,
    interval: Interval,
    notes: Notes,
}

impl Senders {
    pub fn new(interval: Interval, notes: Notes) -> Self {
        let senders = Pages::zeroed(interval.size() + MAX_SENDERS as usize);
        Self { senders, identities: Mutex::default(), interval, notes }
    }

    pub fn contains(&self, id: SenderId) -> bool {
        (id.0 as usize) < self.senders.len()
    }

    fn get(&self, id: SenderId) -> &Sender {
        &self.senders[id.0 as usize]
    }

    /// Returns `None` for a sender without a pseudonym.
    pub fn primary(&self, id: SenderId) -> Option<SenderId> {
        self.get(id).primary.load(Acquire).checked_sub(1).map(SenderId)
    }

    /// Returns the other numbers of a primary's pseudonym.
    pub fn others(&self, primary: SenderId) -> impl Iterator<Item = SenderId> {
        let next = |&id: &SenderId| self.get(id).next.load(Acquire).checked_sub(1).map(SenderId);
        // A number that is being freed can lead astray.
        let others = std::iter::successors(next(&primary), next).take(MAX_NUMBERS);
        others.filter(move |&id| self.primary(id) == Some(primary))
    }

    /// Turns an origin ID under one number of a pseudonym into that under another.
    pub fn translate(&self, origin: u32, from: SenderId, to: SenderId) -> u32 {
        let shift = |id| self.get(id).shift.load(Relaxed);
        origin.wrapping_sub(shift(from)).wrapping_add(shift(to)) & self.interval.mask
    }

    pub fn way_back(&self, primary: SenderId) -> Option<Hip> {
        (self.get(primary).way_back.load(Acquire) & !REPORTED).checked_sub(1).map(Hip)
    }

    pub fn set_way_back(&self, primary: SenderId, hip: Option<Hip>) {
        self.get(primary).way_back.store(hip.map_or(0, |hip| hip.0 + 1), Release);
    }

    /// Says whether this is the first answer without a way back since that was last set.
    pub fn needs_report(&self, primary: SenderId) -> bool {
        let way_back = &self.get(primary).way_back;
        way_back.load(Relaxed) == 0
            && way_back.compare_exchange(0, REPORTED, Relaxed, Relaxed).is_ok()
    }

    pub fn set_horizon(&self, primary: SenderId, stamp: u32) {
        self.get(primary).horizon.store(stamp, Release);
    }

    /// Returns the oldest stamp that an idle entry may have and still be answered, if any may.
    pub fn horizon(&self, id: SenderId) -> Option<u32> {
        let horizon = self.get(self.primary(id)?).horizon.load(Acquire);
        Some(horizon.max(self.get(id).oldest_adopted.load(Relaxed)))
    }

    pub fn entries(&self, id: SenderId) -> u32 {
        self.get(id).entries.load(Relaxed)
    }

    pub fn count_entry(&self, id: SenderId) {
        self.get(id).entries.fetch_add(1, Relaxed);
    }

    pub fn uncount_entry(&self, id: SenderId) {
        self.get(id).entries.fetch_sub(1, Relaxed);
    }

    pub fn last_use(&self, primary: SenderId) -> u32 {
        self.get(primary).last_use.load(Relaxed)
    }

    pub fn note_use(&self, id: SenderId, stamp: u32) {
        let last_use = &self.get(self.primary(id).unwrap_or(id)).last_use;
        if last_use.load(Relaxed) < stamp {
            last_use.fetch_max(stamp, Relaxed);
        }
    }

    fn identities(&self) -> std::sync::MutexGuard<'_, BTreeMap<SenderId, Identity>> {
        self.identities.lock().unwrap_or_else(std::sync::PoisonError::into_inner)
    }

    pub fn identity(&self, id: SenderId) -> Option<Identity> {
        self.primary(id).and_then(|_| self.identities().get(&id).copied())
    }

    pub fn all(&self) -> Vec<(SenderId, Identity)> {
        self.identities().iter().map(|(&id, &identity)| (id, identity)).collect()
    }

    /// Gives a number its pseudonym. Of the entries that it has already, those from `oldest` on are adopted.
    pub fn identify(&self, id: SenderId, identity: Identity, oldest: u32) {
        self.notes.add(saved(action::PUT, id, identity));
        self.link(id, identity, oldest);
    }

    fn link(&self, id: SenderId, identity: Identity, oldest: u32) {
        let sender = self.get(id);
        sender.shift.store(identity.shift, Relaxed);
        sender.oldest_adopted.store(oldest, Relaxed);
        sender.primary.store(identity.primary.0 + 1, Release);
        if id != identity.primary {
            let first = &self.get(identity.primary).next;
            sender.next.store(first.load(Relaxed), Relaxed);
            first.store(id.0 + 1, Release);
            self.note_use(id, sender.last_use.load(Relaxed));
        }
        self.identities().insert(id, identity);
    }

    /// Frees a number that has no entries. A primary must be the last of its pseudonym.
    pub fn free(&self, id: SenderId) {
        let sender = self.get(id);
        if let Some(identity) = self.identities().remove(&id) {
            self.notes.add(saved(action::FREE, id, identity));
            let all = std::iter::once(identity.primary).chain(self.others(identity.primary));
            let mut links = all.map(|other| &self.get(other).next);
            if let Some(link) = links.find(|link| link.load(Relaxed) == id.0 + 1) {
                link.store(sender.next.load(Relaxed), Release);
            }
        }
        let Sender { primary, next, shift, way_back, horizon, oldest_adopted, last_use, .. } =
            sender;
        for field in [primary, next, shift, way_back, horizon, oldest_adopted, last_use] {
            field.store(0, Release);
        }
    }

    pub fn save(&self) -> impl Iterator<Item = Entry> {
        self.all().into_iter().map(|(id, identity)| saved(action::PUT, id, identity))
    }

    /// Before any thread runs, and before the DRT is restored.
    pub fn restore<'a>(&self, entries: impl Iterator<Item = &'a Entry>) -> Result<(), Unfit> {
        let mut entries: Vec<_> = entries.collect();
        entries.sort_by_key(|entry| entry.rank);
        let mut primaries = BTreeMap::new();
        for entry in entries {
            let (id, shift) = (SenderId(entry.names[0]), entry.names[1]);
            let pseudonym = Pseudonym(bytemuck::cast(entry.words));
            let (primary, numbers) = primaries.entry(pseudonym).or_insert((id, 0));
            *numbers += 1;
            let is_possible = self.contains(id)
                && self.primary(id).is_none()
                && shift <= self.interval.mask
                && *numbers <= MAX_NUMBERS;
            if !is_possible {
                return Err(Unfit::Impossible);
            }
            self.link(id, Identity { pseudonym, shift, primary: *primary }, 0);
        }
        Ok(())
    }
}

fn saved(action: u8, id: SenderId, identity: Identity) -> Entry {
    let entry = Entry::new(action, table::SENDERS, 1, bytemuck::cast(identity.pseudonym.0));
    Entry { rank: (id != identity.primary).into(), names: [id.0, identity.shift], ..entry }
}
