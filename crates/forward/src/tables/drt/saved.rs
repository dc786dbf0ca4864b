//! DRT entries on their way to saved state and back.

use super::{ClientFlow, Drt, DrtEntry, NAME_MASK, Payer, Rules};
use crate::{
    clock::Clock,
    ids::Hip,
    journal::{Entry, Past, Unfit, action, table},
    tables::{
        quota::Account,
        records::{Remarks, Slab},
        senders::Senders,
    },
};

impl Drt {
    pub fn save(&self) -> impl Iterator<Item = Entry> {
        self.records.save()
    }

    /// Returns the entry, unless it comes back retired.
    pub fn restore<'a>(
        &self,
        (slabs, rules): (impl Iterator<Item = &'a mut Slab>, &Rules),
        entry: &Entry,
        past: &Past,
        senders: &Senders,
        clock: Clock,
    ) -> Result<Option<DrtEntry>, Unfit> {
        let entry = migrate(*entry);
        let (flow, alias) = ClientFlow::of(entry.words);
        let [tag, hint] = entry.names;
        let payer = Payer::of(entry.words, tag);
        if (payer.hip.0 | hint | flow.origin.0) > self.interval.mask
            || !senders.contains(flow.sender)
            || !self.interval.contains(alias)
        {
            return Err(Unfit::Impossible);
        }
        let payer = Payer { neighbor: past.neighbor(payer.neighbor), ..payer };
        let record = (flow.words(payer.from_reserve, alias), Remarks { tag: payer.tag(), hint });
        let is_retired = entry.action == action::RETIRE || !rules.aliases.contains(alias);
        let stamp = entry.stamp.min(clock.now);
        let stays = self.records.restore(slabs, record, stamp, is_retired)?;
        self.shares.accounts(rules.room, (flow, payer), None).into_iter().for_each(Account::force);
        senders.count_entry(flow.sender);
        senders.note_use(flow.sender, stamp);
        Ok(stays.then_some(DrtEntry { flow, alias, way_back: Hip(hint), stamp }))
    }
}

/// An entry of version 1 has its payer's neighbour and its HIP where the sender is now. That HIP becomes its own
/// sender, so the key stays as it was.
fn migrate(mut entry: Entry) -> Entry {
    if entry.table < table::DRT {
        let payer = (entry.words[0] >> 32) as u32;
        entry.names = [payer, payer & NAME_MASK];
        entry.words[0] &= u64::MAX >> 8;
    }
    entry
}
