//! The LIST, and how to reach and recognise each neighbour. A change replaces it whole.

use crate::{
    NeighborId, PortId,
    ids::{Interval, Station},
    kernel::{Batch, Lanes, Mask, One, Row, Vector, parts},
    ports::Link,
    secret::{Purpose, Secret},
    settings::{MAX_NEIGHBORS, Neighbor},
};

pub struct Neighbors {
    /// For every [`NeighborId`].
    pub links: [Row; 256],
    /// A perfect hash of rows: a station, its neighbour, and the start of its interval plus its ε.
    places: Box<[Row]>,
    multipliers: [u32; 2],
}

impl Neighbors {
    /// `link` gives each port's own. Of two neighbours with one station, the second is down.
    pub fn new(
        neighbors: &[Option<Neighbor>],
        link: impl Fn(PortId) -> Link,
        secret: &Secret,
    ) -> Self {
        let (mut links, mut rows) = ([Link::DOWN.0; 256], Vec::<Row>::new());
        for (id, neighbor) in neighbors.iter().take(MAX_NEIGHBORS).enumerate() {
            let Some(neighbor) = neighbor else { continue };
            let (station, interval) =
                (Station::new(neighbor.port, neighbor.mac), Interval::from(neighbor.interval));
            // Unlike the port's number, the MACs outlast a change of configuration.
            let drawn = secret
                .draw(Purpose::Epsilon, link(neighbor.port).to(station, 0).mac_words())
                as u32;
            let swap = interval.start | neighbor.epsilon.unwrap_or(drawn) & interval.mask;
            let [low, high] = station.halves();
            if rows.iter().all(|row| row.0[..2] != [low, high]) {
                links[id] = link(neighbor.port).to(station, swap).0;
                rows.push(Row([low, high, id as u32, swap]));
            }
        }
        // With as many places as pairs of neighbours, about every second try is perfect.
        let vacant = Row([u32::MAX; 4]);
        let mut table = Self {
            links,
            places: vec![vacant; rows.len().pow(2).max(2).next_power_of_two()].into(),
            multipliers: [0; 2],
        };
        for attempt in 0.. {
            table.multipliers =
                [0, 1].map(|half| secret.draw(Purpose::NeighborPlaces, [attempt, half]) as u32 | 1);
            table.places.fill(vacant);
            let is_perfect = rows.iter().all(|&row| {
                let place = table.place::<One>([row.0[0].into(), row.0[1].into()]).get();
                std::mem::replace(&mut table.places[place as usize], row).0 == vacant.0
            });
            if is_perfect {
                break;
            }
        }
        table
    }

    #[inline(always)]
    fn place<L: Lanes>(&self, [low, high]: [Vector<L>; 2]) -> Vector<L> {
        (low * self.multipliers[0] + high * self.multipliers[1])
            >> (u32::BITS - self.places.len().ilog2())
    }

    /// The neighbour at `station`, and its interval's start plus its ε.
    #[inline(always)]
    pub fn at(&self, station: [u32; 2]) -> Option<(NeighborId, u32)> {
        let Row([low, high, id, swap]) =
            self.places[self.place::<One>(station.map(Vector::from)).get() as usize];
        ([low, high] == station).then_some((NeighborId(id as u8), swap))
    }

    /// Returns the lanes that a neighbour sent, and sets their `upstream` to it and `swap` to its own.
    #[inline(always)]
    pub fn identify<L: Lanes>(&self, lanes: Mask, batch: &mut Batch) -> Mask {
        // Most links have one neighbour.
        let (first, [lows, highs]) = ([batch.station[0][0], batch.station[1][0]], &batch.station);
        if highs.matching::<L>(lows.matching::<L>(lanes, !0, first[0]), !0, first[1]) == lanes {
            let Some((neighbor, swap)) = self.at(first) else { return Mask::NONE };
            batch.upstream.fill(neighbor.0.into());
            batch.swap.fill(swap);
            return lanes;
        }
        let mut known = Mask::NONE;
        for part in parts::<L>(lanes) {
            let station = [part.load(lows), part.load(highs)];
            let [low, high, id, swap] = part.rows(&self.places, self.place(station), 0);
            known |= part.lanes((low ^ station[0] | high ^ station[1]).equal(0));
            part.store(&mut batch.upstream, id);
            part.store(&mut batch.swap, swap);
        }
        known & lanes
    }

    pub fn link(&self, neighbor: NeighborId) -> Link {
        Link(self.links[neighbor.index()])
    }
}
