//! The filter of blocked traffic. A change replaces it whole.
//!
//! A batch is first tried against a Bloom filter with both bits of a key in one word. Few innocent datagrams
//! pass that, and only those that do are looked up.

use std::sync::{
    Arc,
    atomic::{AtomicU64, Ordering::Relaxed},
};

use crate::{
    fib::{Action, Flows},
    ids::{NeighborId, Station, Upstream},
    secret::Mixer,
    simd::{
        Addresses, Column, IpVersion, Lanes, Mask, One, Vector, for_each_lane, outlined, parts,
    },
    stations::Stations,
};

/// What a block knows a sender by.
#[derive(Clone, Copy)]
pub enum By {
    /// Previous hop, HIP and origin ID.
    Host,
    /// Previous hop and HIP.
    Router,
    /// Port and MAC.
    Station,
}

impl By {
    /// In bits of a sender's second word that no origin ID or station has.
    const fn tag(self) -> u32 {
        (self as u32 + 1) << 30
    }
}

#[derive(Clone)]
pub struct Rule {
    pub by: By,
    /// The halves of a station, or an upstream and an origin ID.
    pub sender: [u32; 2],
    pub server: u128,
    /// The only next hop that it holds for.
    pub via: Option<NeighborId>,
    pub dropped: Arc<AtomicU64>,
}

impl Rule {
    pub fn of_station(self, station: Station) -> Self {
        Self { by: By::Station, sender: station.halves(), ..self }
    }

    fn key(&self) -> [u32; 2] {
        let second = if matches!(self.by, By::Router) { 0 } else { self.sender[1] };
        [self.sender[0], second | self.by.tag()]
    }

    fn is_for_own_hosts(&self) -> bool {
        matches!(self.by, By::Station) || Upstream(self.sender[0]).neighbor() == NeighborId::LOCAL
    }
}

pub struct Blocks {
    /// Whether there is any rule for neighbours' traffic and for our own hosts', for each [`By`].
    present: [[bool; 3]; 2],
    words: Box<[u32]>,
    /// Open addressing, at most half full.
    rules: Box<[Option<Rule>]>,
    multipliers: [u32; 7],
}

impl Blocks {
    pub fn new(rules: Vec<Rule>, mixer: Mixer) -> Self {
        let size = rules.len().max(2).next_power_of_two();
        let mut blocks = Self {
            present: Default::default(),
            words: vec![0; size].into(),
            rules: vec![None; 2 * size].into(),
            multipliers: mixer.multipliers(),
        };
        for rule in rules {
            let hash = Vector::<One>::from(blocks.hash_one(rule.key(), rule.server));
            blocks.present[usize::from(rule.is_for_own_hosts())][rule.by as usize] = true;
            blocks.words[(hash >> blocks.shift()).get() as usize] |= bits(hash).get();
            // A repeated rule would only lengthen a search.
            let same = |other: &Rule| {
                (other.key(), other.server, other.via) == (rule.key(), rule.server, rule.via)
            };
            let mut places = blocks.places(hash.get());
            if let Some(place) = places.find(|&place| blocks.rules[place].as_ref().is_none_or(same))
            {
                blocks.rules[place].get_or_insert(rule);
            }
        }
        blocks
    }

    #[inline(always)]
    fn has(&self, by: By, for_own_hosts: bool) -> bool {
        self.present[usize::from(for_own_hosts)][by as usize]
    }

    /// Words of `server` that are left out count as zero.
    #[inline(always)]
    fn hash<L: Lanes>(&self, sender: [Vector<L>; 2], server: &[Vector<L>]) -> Vector<L> {
        let mut sum = Vector::from(0);
        for (&word, multiplier) in sender.iter().chain(server).zip(self.multipliers) {
            sum = sum + (word ^ word >> 16) * multiplier;
        }
        let hash = (sum ^ sum >> 15) * self.multipliers[6];
        hash ^ hash >> 22
    }

    #[inline(always)]
    fn shift(&self) -> u32 {
        u32::BITS - self.words.len().ilog2()
    }

    #[inline(always)]
    fn places(&self, hash: u32) -> impl Iterator<Item = usize> + use<> {
        let (first, count) = ((hash >> (self.shift() - 1)) as usize, self.rules.len());
        (first..first + count).map(move |place| place & (count - 1))
    }

    /// Says whether any rule is for this sender and server.
    pub fn holds(&self, by: By, sender: [u32; 2], server: u128) -> bool {
        self.rules_for(by, sender, server).next().is_some()
    }

    pub fn rules_for(
        &self,
        by: By,
        [first, second]: [u32; 2],
        server: u128,
    ) -> impl Iterator<Item = &Rule> {
        let key = [first, if matches!(by, By::Router) { 0 } else { second } | by.tag()];
        let rules =
            self.places(self.hash_one(key, server)).map_while(|place| self.rules[place].as_ref());
        rules.filter(move |rule| (rule.key(), rule.server) == (key, server))
    }

    fn hash_one(&self, key: [u32; 2], server: u128) -> u32 {
        let server = [0, 1, 2, 3].map(|at| Vector::from((server >> (32 * at)) as u32));
        self.hash::<One>(key.map(Vector::from), &server).get()
    }

    /// Returns the lanes whose station is blocked, and counts them under their rules.
    #[inline(always)]
    pub fn of_stations<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        stations: &Stations,
        servers: &Addresses<F>,
    ) -> Mask {
        if !self.has(By::Station, true) || lanes.is_empty() {
            return Mask::NONE;
        }
        self.find::<L, F>(By::Station, lanes, [&stations.low, &stations.high], servers, None)
    }

    /// The same for the blocks that go by HIP. All lanes are from neighbours, or all from our own hosts.
    #[inline(always)]
    pub fn of_flows<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        Flows { upstreams, origins, destinations }: Flows<F>,
        next_hops: Option<&Column<Action>>,
    ) -> Mask {
        let Some(first) = lanes.lowest() else { return Mask::NONE };
        let from_own_hosts = upstreams[first].neighbor() == NeighborId::LOCAL;
        let mut blocked = Mask::NONE;
        for by in [By::Host, By::Router] {
            if self.has(by, from_own_hosts) {
                let senders = [upstreams.untyped(), origins.untyped()];
                blocked |= self.find::<L, F>(by, lanes - blocked, senders, destinations, next_hops);
            }
        }
        blocked
    }

    #[inline(always)]
    fn find<L: Lanes, F: IpVersion>(
        &self,
        by: By,
        lanes: Mask,
        [first, second]: [&Column; 2],
        servers: &Addresses<F>,
        next_hops: Option<&Column<Action>>,
    ) -> Mask {
        outlined!(L, {
            let kept = if matches!(by, By::Router) { 0 } else { !0 };
            let mut hashes = Column::<u32>::default();
            for part in parts::<L>(lanes) {
                let sender = [part.load(first), part.load(second) & kept | by.tag()];
                let mut server = [part.load(&servers.low); 4];
                for (word, column) in server[1..].iter_mut().zip(servers.upper()) {
                    *word = part.load(column);
                }
                part.store(&mut hashes, self.hash(sender, &server[..=servers.upper().len()]));
            }
            let mut blocked = Mask::NONE;
            for lane in self.suspects::<L>(lanes, &hashes) {
                let key = ([first[lane], second[lane] & kept | by.tag()], servers.get(lane));
                let next = next_hops.map(|next_hops| next_hops[lane].neighbor());
                let mut rules = self.places(hashes[lane]).map_while(|at| self.rules[at].as_ref());
                if let Some(rule) = rules.find(|rule| {
                    (rule.key(), rule.server) == key && (rule.via.is_none() || rule.via == next)
                }) {
                    rule.dropped.fetch_add(1, Relaxed);
                    blocked |= Mask::of(lane);
                }
            }
            blocked
        })
    }

    /// Returns the lanes that pass the Bloom filter.
    #[inline(always)]
    fn suspects<L: Lanes>(&self, lanes: Mask, hashes: &Column) -> Mask {
        let (mut words, shift) = (Column::<u32>::default(), self.shift());
        for_each_lane!(lanes, |lane| {
            words[lane] = self.words[(hashes[lane] >> shift) as usize];
        });
        let mut suspects = Mask::NONE;
        for part in parts::<L>(lanes) {
            let wanted = bits(part.load(hashes));
            suspects |= part.lanes((part.load(&words) & wanted).equal(wanted));
        }
        lanes & suspects
    }
}

#[inline(always)]
fn bits<L: Lanes>(hash: Vector<L>) -> Vector<L> {
    Vector::from(1) << (hash & 31) | Vector::from(1) << (hash >> 5 & 31)
}
