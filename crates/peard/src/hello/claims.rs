//! Passes the intervals of gateway routers across the domain.
//!
//! Two gateways may lead to one upstream, where their aliases meet, without sharing a link.

use std::collections::BTreeMap;

use super::message::Claim;

pub const MOST_CLAIMS: usize = 16;
/// In hello intervals. A claim whose sequence number has stood still this long is no longer passed on.
const STALE: u32 = 5;
/// It is remembered for longer, or neighbours would teach it to each other for ever.
const FORGOTTEN: u32 = 30;

struct Known {
    claim: Claim,
    /// Since it was first heard, and since it last advanced.
    age: u32,
    still: u32,
    is_confirmed: bool,
}

#[derive(Default)]
pub struct Claims(BTreeMap<[u8; 8], Known>);

impl Claims {
    /// Once in each hello interval.
    pub fn age(&mut self) {
        self.0.retain(|_, known| {
            (known.age, known.still) = (known.age.saturating_add(1), known.still + 1);
            known.still < FORGOTTEN
        });
    }

    /// True, once, when the claim has advanced for so long that it cannot be left from before a restart.
    pub fn hear(&mut self, claim: Claim) -> bool {
        if self.0.len() >= 4 * MOST_CLAIMS && !self.0.contains_key(&claim.generation) {
            return false;
        }
        let known = self.0.entry(claim.generation).or_insert(Known {
            claim,
            age: 0,
            still: 0,
            is_confirmed: false,
        });
        if claim.sequence.get() <= known.claim.sequence.get() {
            return false;
        }
        (known.claim, known.still) = (claim, 0);
        known.age > STALE && !std::mem::replace(&mut known.is_confirmed, true)
    }

    pub fn current(&self) -> impl Iterator<Item = Claim> {
        self.0
            .values()
            .filter(|known| known.still < STALE)
            .map(|known| known.claim)
            .take(MOST_CLAIMS)
    }
}
