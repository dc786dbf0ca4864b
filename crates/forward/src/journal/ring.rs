//! A ring of the latest changes, in memory that can outlive the process.
//!
//! A note is a few stores and no system call. A slot is marked busy while it is written, and its change
//! takes effect only afterwards, so a note that was cut short stands for nothing.

use std::{
    hash::Hasher,
    sync::{
        Arc,
        atomic::{
            AtomicU64,
            Ordering::{Acquire, Relaxed, Release, SeqCst},
            fence,
        },
    },
};

use bytemuck::cast;
use crossbeam_utils::CachePadded;
use lockfree::Pages;
use siphasher::sip::SipHasher13;

use super::entry::{Entry, action};

const MAGIC: u64 = u64::from_le_bytes(*b"PEARjrnl");
const VERSION: u64 = 1;
/// In place of a sequence number.
const BUSY: u64 = u64::MAX;
/// More than there are threads, each of which may have begun a note.
const WRITERS: u64 = 256;

/// A sequence number, an entry and their checksum. The first slot is a header.
type Slot = [AtomicU64; 8];

pub struct Journal {
    slots: Pages<Slot>,
    next: CachePadded<AtomicU64>,
    id: u64,
    losses: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Damage {
    #[error("it is damaged")]
    Corrupt,
    #[error("it is of version {0}, and this program reads only version {VERSION}")]
    Newer(u64),
    #[error("more has changed since the last save than it has room for")]
    Overrun,
    #[error("it shows that the saved tables are out of date")]
    Outdated,
}

impl Journal {
    /// How many notes it holds.
    pub const NOTES: u64 = 1 << 15;
    pub const BYTES: usize = (Self::NOTES as usize + 1) * size_of::<Slot>();

    /// An empty one, which only this process sees.
    pub fn new(id: u64, losses: u32) -> Self {
        Self::start(Pages::zeroed(Self::NOTES as usize + 1), id, losses)
    }

    /// An empty one, in a file of [`BYTES`](Self::BYTES) that has no holes and stays that long.
    #[cfg(not(crossbeam_loom))]
    pub fn create(file: &std::fs::File, id: u64, losses: u32) -> std::io::Result<Self> {
        Ok(Self::start(Pages::of_file(file, Self::NOTES as usize + 1)?, id, losses))
    }

    /// Goes on with the one in such a file.
    #[cfg(not(crossbeam_loom))]
    pub fn open(file: &std::fs::File) -> Result<Self, Damage> {
        let slots: Pages<Slot> =
            Pages::of_file(file, Self::NOTES as usize + 1).map_err(|_| Damage::Corrupt)?;
        let [magic, version, id, losses, ..] = read(&slots[0]);
        if magic == MAGIC && version > VERSION {
            return Err(Damage::Newer(version));
        }
        let journal = Self { slots, next: CachePadded::default(), id, losses: losses as u32 };
        if read(&journal.slots[0]) != journal.header() {
            return Err(Damage::Corrupt);
        }
        let next = journal.notes()?.last().map_or(0, |(sequence, _)| sequence + 1);
        journal.next.store(next, Relaxed);
        Ok(journal)
    }

    fn start(slots: Pages<Slot>, id: u64, losses: u32) -> Self {
        let journal = Self { slots, next: CachePadded::default(), id, losses };
        journal.slots[1..].iter().for_each(|slot| slot[0].store(BUSY, Relaxed));
        journal.slots[0]
            .iter()
            .zip(journal.header())
            .for_each(|(to, word)| to.store(word, Relaxed));
        journal
    }

    fn header(&self) -> [u64; 8] {
        self.seal([MAGIC, VERSION, self.id, self.losses.into(), 0, 0, 0, 0])
    }

    fn seal(&self, mut words: [u64; 8]) -> [u64; 8] {
        let mut hasher = SipHasher13::new_with_keys(self.id, VERSION);
        hasher.write(bytemuck::cast_slice(&words[..7]));
        words[7] = hasher.finish();
        words
    }

    pub fn id(&self) -> u64 {
        self.id
    }

    /// The [count](crate::saved::Loss::count) when it was begun, for when all else is lost.
    pub fn losses(&self) -> u32 {
        self.losses
    }

    /// The number of the next note. A [copy](crate::Router::save) begun after this holds all before it.
    pub fn position(&self) -> u64 {
        self.next.load(SeqCst)
    }

    /// Takes one position, and makes every copy up to that one useless.
    pub fn bar(&self) {
        self.note(Entry::new(action::BAR, 0, 0, [0; 4]));
    }

    fn note(&self, entry: Entry) {
        let (sequence, [a, b, c, d, e, f]) = (self.next.fetch_add(1, SeqCst), cast(entry));
        let slot = &self.slots[1 + (sequence % Self::NOTES) as usize];
        slot[0].store(BUSY, Relaxed);
        fence(Release);
        let words = self.seal([sequence, a, b, c, d, e, f, 0]);
        slot.iter().zip(words).skip(1).for_each(|(to, word)| to.store(word, Relaxed));
        slot[0].store(sequence, Release);
    }

    /// In order.
    fn notes(&self) -> Result<Vec<(u64, Entry)>, Damage> {
        let mut notes = Vec::new();
        for (at, words) in (0..).zip(self.slots[1..].iter().map(read)) {
            let [sequence, entry @ .., _] = words;
            match sequence {
                BUSY => {}
                _ if words == self.seal(words)
                    && sequence % Self::NOTES == at
                    && sequence < 1 << 62 =>
                {
                    notes.push((sequence, cast(entry)));
                }
                _ => return Err(Damage::Corrupt),
            }
        }
        notes.sort_unstable_by_key(|&(sequence, _)| sequence);
        Ok(notes)
    }

    /// Returns all notes from `position` on, once nothing writes here any more.
    pub(crate) fn notes_from(&self, position: u64) -> Result<Vec<Entry>, Damage> {
        let mut notes = self.notes()?;
        notes.retain(|&(sequence, _)| sequence >= position);
        if notes.iter().any(|(_, note)| note.action == action::BAR) {
            return Err(Damage::Outdated);
        }
        if notes.last().is_some_and(|&(last, _)| last - position >= Self::NOTES - WRITERS) {
            return Err(Damage::Overrun);
        }
        // The last notes before the copy may never have been finished.
        if position > self.position() + WRITERS {
            return Err(Damage::Corrupt);
        }
        self.next.fetch_max(position, SeqCst);
        Ok(notes.into_iter().map(|(_, note)| note).collect())
    }
}

fn read(slot: &Slot) -> [u64; 8] {
    slot.each_ref().map(|word| word.load(Acquire))
}

/// A router's journal, if it has one. Whoever notes a change stays pinned until it has taken effect.
#[derive(Clone)]
pub struct Notes(pub Option<Arc<Journal>>);

impl Notes {
    pub fn add(&self, entry: Entry) {
        if let Some(journal) = &self.0 {
            journal.note(entry);
        }
    }
}
