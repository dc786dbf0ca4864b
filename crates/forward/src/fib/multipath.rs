//! The choice among equal-cost next hops, by rendezvous hashing.
//!
//! Each neighbour scores each flow, and the route's next hop with the highest score takes it. So when a next hop comes
//! or goes, only its own flows move. A score is one multiplication, and a vector has those of many flows.

use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering::Relaxed};

use lockfree::Pages;

use super::action::{Action, kind};
use crate::{
    ids::{NeighborId, OriginId, PortId, Upstream},
    neighbors::Neighbors,
    secret::Mixer,
    settings::MAX_NEIGHBORS,
    simd::{Addresses, Column, IpVersion, Lanes, Mask, One, Vector, for_each_lane, parts},
};

/// A set of neighbours has a bit for each, in this many words.
const WORDS: usize = MAX_NEIGHBORS.div_ceil(32);
/// One for each value that a cell of the trie may have.
const NUMBERS: usize = 1 << u16::BITS;

/// What keeps a client on one path: its HIP, its origin ID and its destination.
#[derive(Clone, Copy)]
pub struct Flows<'a, F: IpVersion> {
    pub upstreams: &'a Column<Upstream>,
    pub origins: &'a Column<OriginId>,
    pub destinations: &'a Addresses<F>,
}

pub struct Multipath {
    /// For each word of a set, that word of each route's next hops.
    next_hops: [Pages<AtomicU32>; WORDS],
    /// No route has ever had a next hop in any further word.
    words_in_use: AtomicUsize,
    mixer: Mixer,
    multipliers: [u32; 8],
    keeps_first_release_paths: bool,
}

impl Multipath {
    pub fn new(mixer: Mixer, keeps_first_release_paths: bool) -> Self {
        let next_hops = [(); WORDS].map(|()| Pages::zeroed(NUMBERS));
        Self {
            next_hops,
            words_in_use: 0.into(),
            mixer,
            multipliers: mixer.multipliers(),
            keeps_first_release_paths,
        }
    }

    pub fn define(&self, number: u32, next_hops: &[NeighborId]) {
        let mut set = [0; WORDS];
        next_hops.iter().for_each(|next| set[next.index() / 32] |= 1 << (next.index() % 32));
        let needed = set.iter().rposition(|&word| word != 0).map_or(0, |last| last + 1);
        let in_use = self.words_in_use.fetch_max(needed, Relaxed).max(needed);
        for (words, word) in self.next_hops[..in_use].iter().zip(set) {
            words[number as usize].store(word, Relaxed);
        }
    }

    /// Makes one neighbour the target of each action that has several.
    #[inline(always)]
    pub fn choose<L: Lanes, F: IpVersion>(
        &self,
        lanes: Mask,
        (numbers, actions): (&Column, &mut Column<Action>),
        flows: Flows<F>,
        neighbors: &Neighbors,
    ) {
        let lanes = actions.of_kind::<L>(lanes, kind::MULTIPATH);
        if lanes.is_empty() {
            return;
        }
        let mut best = Column::default();
        if self.keeps_first_release_paths {
            for lane in lanes {
                let sender = [flows.upstreams[lane].map().0, flows.origins[lane].0];
                let destination = flows.destinations.get(lane);
                best[lane] =
                    self.choose_one(numbers[lane], sender, destination, neighbors).0.into();
            }
        } else {
            self.find_best_scores::<L>(
                lanes,
                numbers,
                &self.hash_all::<L, F>(lanes, flows),
                neighbors,
                &mut best,
            );
        }
        for part in parts::<L>(lanes) {
            let chosen = part.load(actions) & !0xff | part.load(&best) & 0xff;
            part.store(actions, part.select(lanes, chosen, part.load(actions)));
        }
    }

    #[inline(always)]
    fn hash_all<L: Lanes, F: IpVersion>(&self, lanes: Mask, flows: Flows<F>) -> Column {
        let mut hashes = Column::default();
        for part in parts::<L>(lanes) {
            let mut words = [Vector::from(0); 6];
            words[0] = part.load(flows.upstreams) & Upstream::MAP_MASK;
            words[1] = part.load(flows.origins);
            words[2] = part.load(&flows.destinations.low);
            for (word, column) in words[3..].iter_mut().zip(flows.destinations.upper()) {
                *word = part.load(column);
            }
            part.store(&mut hashes, self.hash(words));
        }
        hashes
    }

    /// Only the neighbours that some lane's route has are asked for scores.
    #[inline(always)]
    fn find_best_scores<L: Lanes>(
        &self,
        lanes: Mask,
        numbers: &Column,
        hashes: &Column,
        neighbors: &Neighbors,
        best: &mut Column,
    ) {
        let in_use = &self.next_hops[..self.words_in_use.load(Relaxed)];
        for (first, words) in (0u32..).step_by(32).zip(in_use) {
            let (words, mut sets, mut union) = (&words[..NUMBERS], Column::default(), 0);
            for_each_lane!(lanes, |lane| {
                sets[lane] = words[numbers[lane] as usize % NUMBERS].load(Relaxed);
                union |= sets[lane];
            });
            for part in parts::<L>(lanes) {
                let (set, hash, mut highest) =
                    (part.load(&sets), part.load(hashes), part.load(best));
                let mut rest: u32 = union;
                while rest != 0 {
                    let (bit, next) = (rest & rest.wrapping_neg(), first + rest.trailing_zeros());
                    let higher = highest.max(score(hash, NeighborId(next as u8), neighbors));
                    highest = Vector(L::select((set & bit).equal(0), highest.0, higher.0));
                    rest -= bit;
                }
                part.store(best, highest);
            }
        }
    }

    /// The same for one flow, whose `sender` is a HIP and an origin ID.
    #[inline(never)]
    pub fn choose_one(
        &self,
        number: u32,
        sender: [u32; 2],
        destination: u128,
        neighbors: &Neighbors,
    ) -> NeighborId {
        let next_hops = self.next_hops.iter().enumerate().flat_map(|(at, words)| {
            let set = Mask(words[number as usize % NUMBERS].load(Relaxed).into());
            set.into_iter().map(move |bit| NeighborId((32 * at + bit) as u8))
        });
        let best = if self.keeps_first_release_paths {
            let scores =
                next_hops.map(|it| self.first_release_score(sender, destination, it, neighbors));
            scores.max().map(|score| score as u8)
        } else {
            let [low, second, third, top] =
                [0, 32, 64, 96].map(|shift| (destination >> shift) as u32);
            let words = [sender[0], sender[1], low, second, third, top];
            let hash = self.hash::<One>(words.map(Vector::from));
            next_hops.map(|it| score(hash, it, neighbors).get()).max().map(|score| score as u8)
        };
        NeighborId(best.unwrap_or(0))
    }

    #[inline(always)]
    fn hash<L: Lanes>(&self, words: [Vector<L>; 6]) -> Vector<L> {
        let mut sum = Vector::from(0);
        for (word, multiplier) in words.into_iter().zip(self.multipliers) {
            sum = sum + (word ^ word >> 16) * multiplier;
        }
        let mixed = (sum ^ sum >> 15) * self.multipliers[6];
        mixed ^ mixed >> 16
    }

    fn first_release_score(
        &self,
        [hip, origin]: [u32; 2],
        destination: u128,
        next: NeighborId,
        neighbors: &Neighbors,
    ) -> u64 {
        let sender = u64::from(hip) << 32 | u64::from(origin);
        let flow = self.mixer.hash([sender, self.mixer.shorten(destination)]);
        let link = neighbors.link(next);
        let [low, high] = link.mac_words();
        let score = |port: PortId| self.mixer.hash([flow ^ high << 8 ^ u64::from(port.0), low]);
        link.port().map_or(0, score) & !0xff | u64::from(next.0)
    }
}

/// The low byte is the neighbour, so the highest score names the winner. One that is down scores nothing above that.
#[inline(always)]
fn score<L: Lanes>(hash: Vector<L>, next: NeighborId, neighbors: &Neighbors) -> Vector<L> {
    let weight = neighbors.weights[next.index()];
    (hash * weight) & !0xff | ((weight & 1) << 8 | u32::from(next.0))
}
