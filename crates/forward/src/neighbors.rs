//! The LIST, and how to reach and recognise each neighbour. A change replaces it whole.

use crate::{
    ids::{Interval, NeighborId, PortId, Station},
    ports::Link,
    secret::{Purpose, Secret},
    settings::{MAX_NEIGHBORS, Neighbor},
    simd::{Lanes, One, Part, Row, SmallTable, Vector},
    stations::Stations,
};

pub struct Neighbors {
    /// For every [`NeighborId`].
    pub links: SmallTable,
    /// A perfect hash of rows: a station, its neighbour, and the start of its interval plus its ε.
    places: Box<[Row]>,
    multipliers: [u32; 2],
    /// For every [`NeighborId`], the odd number by which it scores flows for equal-cost paths, or 0 if it is down.
    pub weights: [u32; 256],
}

impl Neighbors {
    /// `link` gives each port's own. Of two neighbours with one station, the second is down.
    pub fn new(
        neighbors: &[Option<Neighbor>],
        link: impl Fn(PortId) -> Link,
        secret: &Secret,
    ) -> Self {
        let (mut links, mut rows) = ([Link::DOWN.0; 256], Vec::<Row>::new());
        let mut weights = [0; 256];
        for (id, neighbor) in neighbors.iter().take(MAX_NEIGHBORS).enumerate() {
            let Some(neighbor) = neighbor else { continue };
            let (station, interval) =
                (Station::new(neighbor.port, neighbor.mac), Interval::from(neighbor.interval));
            // Unlike the port's number, the MACs outlast a change of configuration.
            let macs = link(neighbor.port).to(station, 0).mac_words();
            let drawn = secret.draw(Purpose::Epsilon, macs) as u32;
            let swap = interval.start | neighbor.epsilon.unwrap_or(drawn) & interval.mask;
            let [low, high] = station.halves();
            if rows.iter().all(|row| row.0[..2] != [low, high]) {
                links[id] = link(neighbor.port).to(station, swap).0;
                // Neighbours on two VLANs of one trunk may have the same MAC.
                let key = [macs[0], macs[1] << 8 | u64::from(neighbor.port.0)];
                weights[id] = secret.draw_for_good(Purpose::NextHop, key) as u32 | 1;
                rows.push(Row([low, high, id as u32, swap]));
            }
        }
        // With as many places as pairs of neighbours, about every second try is perfect.
        let vacant = Row([u32::MAX; 4]);
        let mut table = Self {
            links: SmallTable::new(links),
            places: vec![vacant; rows.len().pow(2).max(2).next_power_of_two()].into(),
            multipliers: [0; 2],
            weights,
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

    /// The same for a vector of stations. The bits say which of them are neighbours.
    #[inline(always)]
    pub fn at_each<L: Lanes>(
        &self,
        part: Part<L>,
        stations: &Stations,
    ) -> (u32, Vector<L>, Vector<L>) {
        let station = [part.load(&stations.low), part.load(&stations.high)];
        let [low, high, id, key] = part.rows(&self.places, self.place(station), 0);
        ((low ^ station[0] | high ^ station[1]).equal(0), id, key)
    }

    pub fn link(&self, neighbor: NeighborId) -> Link {
        Link(self.links.row(neighbor.0))
    }
}
