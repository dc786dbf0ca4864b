//! A router as its owner sees it: how it starts, and what may be changed while traffic runs.

use std::{
    net::IpAddr,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::SeqCst},
    },
};

use wire::{Mac, ip, label};

use crate::{
    fib::{Routes, Tries},
    forwarder::Forwarder,
    ids::{NeighborId, PortId, Station},
    journal::{Past, Unfit},
    neighbors::Neighbors,
    ports::Link,
    reason::Reason,
    settings::{
        Faces, INTERVAL_LENGTHS, MAX_DRT, MAX_NEIGHBORS, MAX_PORTS, MAX_SHARDS, MTUS, Neighbor,
        Settings,
    },
    tables::{Shard, Tables, Withdrawn},
};

type Parts = (Arc<Router>, Routes, Vec<Forwarder>);

pub struct Router {
    pub(crate) tables: Arc<Tables>,
    forgettings: AtomicU32,
    withdrawn: Withdrawn,
}

impl Router {
    /// # Panics
    /// If the settings break a limit in [`settings`](crate::settings), name a port that is not there, or
    /// have a host that no port admits or more hosts than half the interval.
    pub fn new(settings: &Settings) -> Parts {
        Self::resume(settings, &Past::default())
            .expect("the interval has an origin ID for each host")
    }

    /// A router that goes on where another with the same interval and secret stopped. An entry that the
    /// settings no longer allow only keeps its name from others, until it has rested.
    ///
    /// # Panics
    /// As [`new`](Self::new).
    pub fn resume(settings: &Settings, past: &Past) -> Result<Parts, Unfit> {
        assert!(
            INTERVAL_LENGTHS.contains(&settings.interval.prefix_len())
                && MTUS.contains(&settings.mtu)
        );
        assert!(settings.ports.len() <= MAX_PORTS + 1 && settings.neighbors.len() <= MAX_NEIGHBORS);
        assert!((1..=MAX_SHARDS).contains(&settings.shards) && settings.limits.drt <= MAX_DRT);
        assert!(settings.scope.prefix_len() >= *INTERVAL_LENGTHS.start());
        assert_eq!(settings.scope6.prefix_len(), label::SCOPE6_LEN);
        let tries = Tries::with_room_for(settings.most_routes);
        let tables = Arc::new(Tables::new(settings, past, &tries));
        let mut shards: Vec<_> = (0..settings.shards).map(|id| Shard::new(&tables, id)).collect();
        let withdrawn = tables.fill(&mut shards, past)?;
        let routes = Routes::new(settings, tries, Arc::clone(&tables.fib));
        let forwarders =
            shards.into_iter().map(|shard| Forwarder::new(Arc::clone(&tables), shard)).collect();
        let router = Self { tables, forgettings: 0.into(), withdrawn };
        router.set_neighbors(&settings.neighbors.iter().cloned().map(Some).collect::<Vec<_>>());
        Ok((Arc::new(router), routes, forwarders))
    }

    /// Says what [`resume`](Self::resume) could not keep.
    #[doc(hidden)]
    pub fn withdrawn(&self) -> Withdrawn {
        self.withdrawn
    }

    /// Replaces the LIST while traffic runs. A [`NeighborId`] is a position in it, and `None` is down.
    pub fn set_neighbors(&self, neighbors: &[Option<Neighbor>]) {
        self.tables.neighbors.replace(Neighbors::new(
            neighbors,
            |port| Link(self.tables.links.row(port.0)),
            &self.tables.secret,
        ));
    }

    /// Makes sure that no answer goes to a neighbour for a HIP that it sent so far, nor comes from it for
    /// one that we did. For a neighbour that is down, before it comes up as another or after a restart.
    pub fn forget_neighbor(&self, neighbor: NeighborId) {
        self.forgettings.fetch_add(1, SeqCst);
        // Batches that began while it was up may still be making entries.
        lockfree::wait_for_readers();
        let _guard = lockfree::pin();
        self.tables.hrt.forget(neighbor);
    }

    /// Changes whenever a neighbour is forgotten. Frames from routers that were held before must then not
    /// be run again, so a thread that holds any reads this each time that it has pinned.
    #[inline]
    pub fn forgettings(&self) -> u32 {
        self.forgettings.load(SeqCst)
    }

    /// Whether frames on this port come from neighbours.
    pub fn faces_routers(&self, port: PortId) -> bool {
        self.tables.faces(port) == Faces::Routers
    }

    /// Whether a neighbour that is up has this port and MAC.
    #[doc(hidden)]
    pub fn is_neighbor(&self, port: PortId, mac: Mac) -> bool {
        self.tables.neighbors.get(&lockfree::pin()).at(Station::new(port, mac).halves()).is_some()
    }

    /// Draws every ε, origin ID and alias anew. Old aliases rest, and answer no more.
    ///
    /// It takes all neighbours down, and bars the journal. None may come up again before it has
    /// [forgotten](Self::forget_neighbor) this router, or its old answers would be taken for new ones.
    pub fn rekey(&self, secret: [u8; 16]) {
        self.set_neighbors(&[]);
        self.tables.is_rekeying.store(true, SeqCst);
        lockfree::wait_for_readers();
        if let Some(journal) = &self.tables.hrt.notes.0 {
            journal.bar();
        }
        self.tables.secret.replace(secret);
        for plane in &self.tables.planes {
            plane.drt.retire_all();
            plane.bindings.redraw();
        }
        self.tables.is_rekeying.store(false, SeqCst);
    }

    /// Ends the learnt binding of an address on `port`, unless it is that of `mac`, to which it now belongs.
    pub fn reassign(&self, port: PortId, address: IpAddr, mac: Mac) {
        let _guard = lockfree::pin();
        let is_unwanted = |station: Station| station.port() == port && station.mac() != mac;
        self.tables.plane(address).bindings.retire_if(ip::bits(address), is_unwanted);
    }

    /// Counts a frame that a thread without a [`Forwarder`] dropped.
    pub fn count_drop(&self, reason: Reason) {
        self.tables.counters[self.tables.counters.len() - 1].add_shared(reason);
    }
}
