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

    /// Before any thread runs. A record whose keys now belong to two shards comes back retired.
    pub fn restore<'a>(
        &self,
        mut slabs: impl Iterator<Item = &'a mut Slab>,
        (words, remarks): (Words, Remarks),
        stamp: u32,
        is_retired: bool,
    ) -> Result<(), Unfit> {
        let is_cut = self.uppers.is_none() && words[2..] != [0; 2];
        let is_second = self.find(GIVEN, words).is_some();
        if is_cut
            || words[3] >> 32 != 0
            || !self.is_free(words, None)
            || is_second && stamp == PERMANENT
        {
            return Err(Unfit::Impossible);
        }
        let fits = !is_second && (stamp == PERMANENT || self.owner(words) == self.chooser(words));
        let (shard, flag, sides) = match fits && !is_retired {
            true => (self.owner(words), 0, &[CHOSEN, GIVEN][..]),
            false => (self.chooser(words), RETIRED, &[CHOSEN][..]),
        };
        let id = slabs.nth(shard).and_then(|slab| self.allocate(slab)).ok_or(Unfit::NoRoom)?;
        self.publish(id, words, remarks, flag | u64::from(stamp), sides);
        Ok(())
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
        let shard = (entry.stamp() != PERMANENT).then(|| self.owner(entry.words));
        if let Some(words) = candidates.find(|&words| self.is_free(words, shard)) {
            let index = &self.indexes[CHOSEN];
            index.remove(self.short_key(CHOSEN, entry.words), entry.id, self.link(CHOSEN));
            self.records[entry.id as usize].words[1].store(words[1], Relaxed);
            index.insert(self.short_key(CHOSEN, words), entry.id, self.link(CHOSEN));
        }
    }
}
