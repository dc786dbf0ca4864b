//! Applies a journal's notes to a copy, which may hold some of them already.

use std::collections::BTreeMap;

use crate::{
    clock::{Clock, PERMANENT},
    ids::NeighborId,
    journal::{Damage, Entry, Journal, action, table},
    tables::hrt::saved as hrt,
};

/// What no two entries have in common: the HIP, alias, origin ID or number that was handed out.
fn name(entry: &Entry) -> (u8, [u64; 3]) {
    let [_, second, third, fourth] = entry.words;
    let name = match table::kind(entry.table) {
        table::HRT => [entry.names[1].into(), 0, 0],
        table::DRT | table::DRT_OF_VERSION_1 => [second, third, fourth],
        // A horizon's notes each have another value, and the greatest counts.
        table::SENDERS | table::HORIZON => [entry.names[0].into(), 0, 0],
        _ => [second >> 32, 0, 0],
    };
    (entry.table, name)
}

fn apply(entry: Option<Entry>, note: Entry) -> Option<Entry> {
    match note.action {
        action::PUT => Some(note),
        action::FREE => None,
        action::FORWARD => entry.map(|entry| hrt::merge(entry, note)),
        // Another thread's note of this can come after the name has gone to somebody else.
        _ if entry?.words == note.words => entry.map(|it| Entry { action: action::RETIRE, ..it }),
        _ => entry,
    }
}

fn apply_all(mut entry: Option<Entry>, notes: Vec<Entry>) -> Option<Entry> {
    for note in notes {
        entry = apply(entry, note);
    }
    entry
}

impl Journal {
    /// Brings up to date a copy that was begun at `position`, once nothing writes here any more.
    ///
    /// Uses are not noted, so every entry counts as used `now`.
    pub fn replay(&self, copy: Vec<Entry>, position: u64, now: u32) -> Result<Vec<Entry>, Damage> {
        Ok(replay(copy, self.notes_from(position)?, now))
    }
}

fn replay(copy: Vec<Entry>, notes: Vec<Entry>, now: u32) -> Vec<Entry> {
    let (mut changes, mut forgotten) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    for note in notes {
        match note.action {
            action::FORGET => forgotten.push(NeighborId(note.names[0] as u8)),
            _ => changes.entry(name(&note)).or_default().push(note),
        }
    }
    forgotten.sort_unstable();
    forgotten.dedup();
    let changed = |entry| {
        let notes = changes.remove(&name(&entry)).unwrap_or_default();
        apply_all(Some(entry), notes)
    };
    let mut entries: Vec<_> = copy.into_iter().filter_map(changed).collect();
    entries.extend(changes.into_values().filter_map(|notes| apply_all(None, notes)));
    for entry in &mut entries {
        if entry.stamp != PERMANENT {
            entry.stamp = Clock::new(now, 0).now;
        }
        // The later entries too: by then its number may have stood for another neighbour.
        if entry.table == table::HRT {
            forgotten.iter().for_each(|&neighbor| hrt::forget(entry, neighbor));
        }
    }
    entries
}
