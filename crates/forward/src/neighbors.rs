//! The LIST, and how to reach and recognise each neighbour.

use crate::{
    NeighborId, Settings,
    ids::{Interval, Station},
    ports::Link,
    secret::{Purpose, Secret},
};

/// The arrays have a place for every [`NeighborId`], so no index can be out of bounds.
pub struct Neighbors {
    /// The start of the neighbour's interval plus its ε.
    pub swaps: [u32; 256],
    pub links: [Link; 256],
    stations: [Station; 256],
    /// A perfect hash from station to neighbour.
    places: Box<[u8]>,
    multiplier: u64,
}

impl Neighbors {
    pub fn new(settings: &Settings, secret: Secret) -> Self {
        let mut neighbors = Self {
            swaps: [0; 256],
            links: [Link::default(); 256],
            stations: [Station(u64::MAX); 256],
            places: Box::default(),
            multiplier: 0,
        };
        for (id, neighbor) in settings.neighbors.iter().enumerate() {
            let (station, interval) =
                (Station::new(neighbor.port, neighbor.mac), Interval::from(neighbor.interval));
            assert!(!neighbors.stations.contains(&station), "two neighbours have one port and MAC");
            let drawn = secret.draw(Purpose::Epsilon, [station.0, 0]) as u32;
            neighbors.swaps[id] =
                interval.start | neighbor.epsilon.unwrap_or(drawn) & interval.mask;
            neighbors.links[id] =
                Link::from(neighbor.port, settings.ports[neighbor.port.index()].mac).to(station);
            neighbors.stations[id] = station;
        }
        // With as many places as pairs of neighbours, about every second multiplier is perfect.
        let count = settings.neighbors.len();
        for attempt in 0.. {
            neighbors.multiplier = secret.draw(Purpose::NextHop, [attempt, 1]) | 1;
            neighbors.places = vec![NeighborId::LOCAL.0; count * count + 1].into();
            let is_perfect = (0..count).all(|id| {
                let place = neighbors.place(neighbors.stations[id]);
                std::mem::replace(&mut neighbors.places[place], id as u8) == NeighborId::LOCAL.0
            });
            if is_perfect {
                break;
            }
        }
        neighbors
    }

    #[inline(always)]
    fn place(&self, station: Station) -> usize {
        (((station.0.wrapping_mul(self.multiplier) >> 32) * self.places.len() as u64) >> 32)
            as usize
    }

    /// The only neighbour that `station` can be, and whether it is.
    #[inline(always)]
    pub fn identify(&self, station: Station) -> (NeighborId, bool) {
        let id = NeighborId(self.places[self.place(station)]);
        (id, self.stations[id.index()] == station)
    }
}
