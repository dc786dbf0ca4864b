//! How an address is taken from its holder. The holder's origin ID goes on resting, so its answers reach nobody.

use super::{Bindings, PROBED, by_address};
use crate::{
    clock::PERMANENT,
    ids::Station,
    tables::records::{Entry, GIVEN},
};

impl Bindings {
    fn learnt(&self, address: u128) -> Option<Entry> {
        self.records.find(GIVEN, by_address(address)).filter(|entry| entry.stamp() != PERMANENT)
    }

    fn held_by(&self, address: u128, holder: Station) -> Option<Entry> {
        self.learnt(address).filter(|entry| entry.words[0] == holder.0)
    }

    /// Retires the learnt binding of an address, if its station `is_unwanted`. Returns whether it did.
    pub fn retire_if(&self, address: u128, is_unwanted: impl Fn(Station) -> bool) -> bool {
        while let Some(entry) = self.learnt(address).filter(|it| is_unwanted(Station(it.words[0])))
        {
            if self.records.retire(entry) {
                return true;
            }
        }
        false
    }

    /// Marks a learnt binding, until its holder is next heard on the slow path. An answer to a probe always is.
    pub fn mark_probed(&self, address: u128, holder: Station) {
        while let Some(entry) = self.held_by(address, holder)
            && !self.records.restamp(entry, entry.stamp(), entry.hint() | PROBED)
        {}
    }

    /// Returns `None` unless `holder` has learnt the address.
    pub fn is_probed(&self, address: u128, holder: Station) -> Option<bool> {
        self.held_by(address, holder).map(|entry| entry.hint() & PROBED != 0)
    }
}
