//! Records on their way to saved state and back, and across a change of secret.

use std::sync::atomic::Ordering::Relaxed;

use super::{CHOSEN, Entry, GIVEN, Keys, RETIRED, Records, Remarks, Slab, Words};
use crate::{
    clock::PERMANENT,
    journal::{self, Unfit, action},
};

impl<K: Keys> Records<K> {
    pub(super) fn saved(
        &self,
        action: u8,
        stamp: u32,
        words: Words,
        remarks: Remarks,
    ) -> journal::Entry {
        let names = [remarks.tag, remarks.hint];
        journal::Entry { names, ..journal::Entry::new(action, self.table, stamp, words) }
    }

    pub fn save(&self) -> impl Iterator<Item = journal::Entry> {
        self.iter().map(|entry| {
            let action = if entry.is_retired() { action::RETIRE } else { action::PUT };
            self.saved(action, entry.stamp(), entry.words, self.remarks(entry))
        })
    }

    /// Before any thread runs. Returns whether the record answers to its keys, which may be those of two shards.
    pub fn restore<'a>(
        &self,
        slabs: impl Iterator<Item = &'a mut Slab>,
        (words, remarks): (Words, Remarks),
        stamp: u32,
        is_retired: bool,
    ) -> Result<bool, Unfit> {
        let is_cut = self.uppers.is_none() && words[2..] != [0; 2];
        let is_second = self.find(GIVEN, words).is_some();
        if is_cut
            || words[3] >> 32 != 0
            || !self.is_free(words, None)
            || is_second && stamp == PERMANENT
        {
            return Err(Unfit::Impossible);
        }
        let is_retired = is_retired || is_second;
        let (mut slabs, owner, home) =
            (Vec::from_iter(slabs), self.owner(words), self.chooser(words));
        let id = self.allocate(slabs[home]).ok_or(Unfit::NoRoom)?;
        if is_retired {
            self.publish(id, words, remarks, RETIRED | u64::from(stamp), &[CHOSEN]);
        } else {
            self.publish(id, words, remarks, stamp.into(), &[CHOSEN, GIVEN]);
            slabs[owner].guests.extend((owner != home).then_some(id));
        }
        Ok(!is_retired)
    }

    /// Returns the first of `candidates` whose chosen key is free, whichever shard's that is.
    pub fn first_free(&self, mut candidates: impl Iterator<Item = Words>) -> Option<Words> {
        candidates.find(|&words| self.is_free(words, None))
    }

    /// Only while nothing refreshes them. The journal is not told.
    pub fn retire_all(&self) {
        for entry in self.iter() {
            self.replace_state(entry, entry.state | RETIRED);
        }
    }

    /// Gives a record the first of `candidates` that is free, which differ from it only in the second
    /// word and not in the given key. Only while no shard's owner runs.
    pub fn rename(&self, entry: Entry, mut candidates: impl Iterator<Item = Words>) {
        let home = Some(self.chooser(entry.words));
        if let Some(words) = candidates.find(|&words| self.is_free(words, home)) {
            let index = &self.indexes[CHOSEN];
            index.remove(self.short_key(CHOSEN, entry.words), entry.id, self.link(CHOSEN));
            self.records[entry.id as usize].words[1].store(words[1], Relaxed);
            index.insert(self.short_key(CHOSEN, words), entry.id, self.link(CHOSEN));
        }
    }
}
