//! Lookups in the DRT for a whole batch. They change nothing, and leave whatever needs a change to their caller.

use super::{Drt, NAME_MASK, key::ClientFlow};
pub use crate::tables::records::batch::Candidates;
use crate::{
    clock::Clock,
    ids::{Hip, OriginId, SenderId},
    simd::{Addresses, Column, IpVersion, Lanes, Mask, parts},
    tables::records::{CHOSEN, GIVEN, batch::BatchKeys},
};

/// The clients of a batch, as the DRT names them, each with the HIP of its latest datagram.
pub struct Clients {
    pub senders: Column<SenderId>,
    pub origins: Column<OriginId>,
    pub hips: Column<Hip>,
}

impl Clients {
    #[inline(always)]
    fn keys<'a, F: IpVersion>(&'a self, servers: &'a Addresses<F>) -> BatchKeys<'a, F> {
        let first = [self.origins.untyped(), self.senders.untyped()];
        BatchKeys { first, other: first[0], addresses: servers }
    }

    pub fn flow(&self, lane: usize, destination: u128) -> ClientFlow {
        ClientFlow { sender: self.senders[lane], origin: self.origins[lane], destination }
    }
}

/// The clients that the answers of a batch are for.
pub struct Askers {
    /// The lanes that have an entry.
    pub lanes: Mask,
    pub clients: Clients,
    pub stamps: Column,
}

impl Drt {
    /// The DRT is too large for the caches, so a search for aliases begins here, and its caller does other work before
    /// [`find_current`](Self::find_current).
    #[inline(always)]
    pub fn candidates<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        clients: &Clients,
        servers: &Addresses<F>,
    ) -> Candidates {
        self.records.candidates::<L, F, GIVEN>(lanes, clients.keys(servers))
    }

    /// Returns the lanes whose entry is up to date, and the low bits of each entry's alias. Such an entry has been used
    /// in this second, last by a datagram with the lane's HIP.
    #[inline(always)]
    pub fn find_current<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        clients: &Clients,
        servers: &Addresses<F>,
        candidates: &Candidates,
        clock: Clock,
    ) -> (Mask, Column) {
        let found = self.records.compare::<L, F, GIVEN>(lanes, candidates, clients.keys(servers));
        let used_now = found.stamps.at_least::<L>(found.lanes, clock.now);
        (found.hints.same_as::<L>(used_now, clients.hips.untyped()), found.other)
    }

    /// Finds the entries, live or not, by which servers know aliases. Answers refresh nothing, so an upstream entry
    /// outlives those that point to it.
    #[inline(always)]
    pub fn of_aliases<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        aliases: &Column,
        servers: &Addresses<F>,
    ) -> Askers {
        let keys = BatchKeys { first: [aliases; 2], other: aliases, addresses: servers };
        let found = self.records.find_all::<L, F, CHOSEN>(lanes, keys);
        let mut origins = Column::default();
        for part in parts::<L>(found.lanes) {
            part.store(&mut origins, part.load(&found.first[0]) & NAME_MASK);
        }
        let clients = Clients { senders: found.first[1].cast(), origins, hips: found.hints.cast() };
        Askers { lanes: found.lanes, clients, stamps: found.stamps }
    }
}
