//! HRT entries on their way to saved state and back.

use std::sync::atomic::Ordering::Relaxed;

use super::{Hrt, Owned, place_of, reach_of, with_reach};
use crate::{
    clock::Clock,
    ids::{Hip, NeighborId, Upstream},
    journal::{Entry, Past, Unfit, action, table},
    settings::MAX_NEIGHBORS,
    tables::quota::Account,
};

impl Hrt {
    pub(super) fn saved(&self, hip: Hip, upstream: Upstream, stamp: u32) -> Entry {
        let words = self.bit_words(hip).map(|word| word.load(Relaxed));
        let entry = Entry::new(action::PUT, table::HRT, stamp, words);
        Entry { rank: self.rank(hip), names: [upstream.0, hip.0], ..entry }
    }

    pub(super) fn note(&self, action: u8, hip: Hip, words: [u64; 4]) {
        self.notes.add(Entry { names: [0, hip.0], ..Entry::new(action, table::HRT, 0, words) });
    }

    pub fn save(&self) -> impl Iterator<Item = Entry> {
        (0..).map(Hip).zip(self.slots()).filter_map(|(hip, slot)| {
            let (upstream, stamp) = slot.read();
            (stamp != 0).then(|| self.saved(hip, upstream, stamp))
        })
    }

    /// Before any thread runs. Returns false if the entry has lost its neighbour.
    pub fn restore<'a>(
        &self,
        mut shards: impl Iterator<Item = &'a mut Owned>,
        entry: &Entry,
        past: &Past,
        clock: Clock,
    ) -> Result<bool, Unfit> {
        let (former, hip) = (Upstream(entry.names[0]), Hip(entry.names[1]));
        let is_own = former.neighbor() == NeighborId::LOCAL;
        if hip.0.max(former.map().0) as usize >= self.slots.len()
            || is_own != (hip == self.own_hip)
            || !is_own && self.slot(hip).read().1 != 0
        {
            return Err(Unfit::Impossible);
        }
        let reach = reach_of(entry.words[0]);
        self.slot(hip).forwarded_to.store(with_reach(0, reach), Relaxed);
        let has_bit = |&next: &NeighborId| entry.words[place_of(next).0] & place_of(next).1 != 0;
        let next_hops = (0..MAX_NEIGHBORS as u8).map(NeighborId).filter(has_bit);
        for next in next_hops.map(|next| past.neighbor(next)).filter(|&it| it != NeighborId::GONE) {
            let (word, bit) = self.bit(hip, next);
            word.fetch_or(bit, Relaxed);
        }
        if is_own {
            return Ok(true);
        }
        let mut upstream = Upstream::new(past.neighbor(former.neighbor()), former.map());
        if upstream.neighbor() == NeighborId::GONE || self.peek(upstream).is_some() {
            upstream = Upstream::new(NeighborId::GONE, hip);
        }
        self.ranks[hip.0 as usize].store(entry.rank, Relaxed);
        self.shares.accounts(upstream.neighbor(), 0..=reach.level()).for_each(Account::force);
        let owned = shards.nth(self.owner(upstream.map())).ok_or(Unfit::NoRoom)?;
        self.publish(owned, hip, upstream, entry.stamp.min(clock.now));
        Ok(upstream.neighbor() != NeighborId::GONE || former.neighbor() == NeighborId::GONE)
    }
}

/// Adds a note's next hops and reach to an entry.
pub fn merge(entry: Entry, note: Entry) -> Entry {
    let mut words: [u64; 4] = std::array::from_fn(|at| entry.words[at] | note.words[at]);
    words[0] = with_reach(words[0], reach_of(entry.words[0]).max(reach_of(note.words[0])));
    Entry { words, ..entry }
}

/// As [`Hrt::forget`].
pub fn forget(entry: &mut Entry, neighbor: NeighborId) {
    if neighbor.index() >= MAX_NEIGHBORS {
        return;
    }
    let (upstream, (word, bit)) = (Upstream(entry.names[0]), place_of(neighbor));
    entry.words[word] &= !bit;
    if upstream.neighbor() == neighbor {
        entry.names[0] = Upstream::new(NeighborId::GONE, upstream.map()).0;
    }
}
