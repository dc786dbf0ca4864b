//! Everything that must be unpredictable, derived from the router's one secret.

use std::{
    hash::Hasher,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering::Relaxed},
    },
};

use siphasher::sip::SipHasher24;

/// Keeps the uses of the secret independent of each other. Saved state relies on their numbers.
#[derive(Clone, Copy)]
pub enum Purpose {
    Epsilon,
    OwnHip,
    DisplacedHip,
    OriginId,
    Alias,
    HrtBuckets,
    DrtBuckets,
    DrtQuota,
    BindingBuckets,
    NextHop,
    NeighborPlaces,
    BlockBuckets,
    Samples,
}

/// A shard tries about this many HIPs or origin IDs. A table is full for a key when all of those are taken, and a
/// refusal stays cheap.
pub const TRIES: usize = 256;

/// All copies change together.
#[derive(Clone)]
pub struct Secret {
    key: Arc<[AtomicU64; 2]>,
    /// The key of what must hold still when that changes.
    seed: [u64; 2],
}

fn draw<const N: usize>([low, high]: [u64; 2], purpose: Purpose, key: [u64; N]) -> u64 {
    let mut hasher = SipHasher24::new_with_keys(low, high);
    [purpose as u64].into_iter().chain(key).for_each(|word| hasher.write_u64(word));
    hasher.finish()
}

impl Secret {
    pub fn new(key: [u8; 16], seed: [u8; 16]) -> Self {
        let key: [u64; 2] = bytemuck::cast(key);
        Self { key: Arc::new(key.map(AtomicU64::new)), seed: bytemuck::cast(seed) }
    }

    /// Only while nobody draws.
    pub fn replace(&self, key: [u8; 16]) {
        let key: [u64; 2] = bytemuck::cast(key);
        self.key.iter().zip(key).for_each(|(half, new)| half.store(new, Relaxed));
    }

    pub fn draw<const N: usize>(&self, purpose: Purpose, key: [u64; N]) -> u64 {
        draw(self.key.each_ref().map(|half| half.load(Relaxed)), purpose, key)
    }

    /// The same after a [`replace`](Self::replace).
    pub fn draw_for_good(&self, purpose: Purpose, key: [u64; 2]) -> u64 {
        draw(self.seed, purpose, key)
    }

    /// At most `most` numbers below `count`, none twice, in an order that depends only on `key`.
    pub fn candidates<const N: usize>(
        &self,
        purpose: Purpose,
        key: [u64; N],
        count: usize,
        most: usize,
    ) -> impl Iterator<Item = u32> + use<N> {
        let drawn = self.draw(purpose, key);
        let (first, step) = (drawn as u32, (drawn >> 32) as u32 | 1);
        let cycle = count.next_power_of_two() as u32;
        // Each step is a bijection. Plain strides would now and then stay within one crowded stretch.
        let scatter = move |number: u32| {
            let number = number & (cycle - 1);
            (number ^ number >> cycle.ilog2().div_ceil(2).max(1)).wrapping_mul(0x9e37_79b9)
                & (cycle - 1)
        };
        (0..cycle)
            .map(move |turn| scatter(scatter(first.wrapping_add(turn.wrapping_mul(step)))))
            .filter(move |&number| (number as usize) < count)
            .take(most)
    }

    pub fn mixer(&self, purpose: Purpose) -> Mixer {
        Mixer([0, 1].map(|half| self.draw_for_good(purpose, [half, 0])))
    }
}

/// A fast keyed hash, whose high bits are the good ones. A sender cannot aim at a bucket without the key.
/// It is not a cryptographic one, so nothing that goes on the wire comes from it.
#[derive(Clone, Copy)]
pub struct Mixer([u64; 2]);

impl Mixer {
    #[inline(always)]
    pub fn hash(self, key: [u64; 2]) -> u64 {
        let product = u128::from(key[0] ^ self.0[0]) * u128::from(key[1] ^ self.0[1]);
        (product as u64 ^ (product >> 64) as u64).wrapping_mul(0x9e37_79b9_7f4a_7c15)
    }

    /// Odd numbers for a hash that works on vectors.
    pub fn multipliers<const N: usize>(self) -> [u32; N] {
        std::array::from_fn(|at| (self.hash([at as u64, 0]) >> 32) as u32 | 1)
    }

    /// An address as one word of a key.
    #[inline(always)]
    pub fn shorten(self, address: u128) -> u64 {
        match (address >> 64) as u64 {
            0 => address as u64,
            high => self.hash([high, address as u64]),
        }
    }

    /// A number below `count`.
    #[inline(always)]
    pub fn pick(self, key: [u64; 2], count: usize) -> usize {
        (((self.hash(key) >> 32) * count as u64) >> 32) as usize
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn candidates(key: u64, count: usize) -> impl Iterator<Item = u32> {
        Secret::new([1; 16], [1; 16]).candidates(Purpose::Alias, [key, 0], count, TRIES)
    }

    #[test]
    fn a_small_range_is_tried_whole() {
        for count in 0..=256 {
            let mut all: Vec<_> = candidates(7, count).collect();
            all.sort_unstable();
            assert_eq!(all, Vec::from_iter(0..count as u32));
        }
    }

    #[test]
    fn no_key_stays_within_a_crowded_eighth() {
        assert!(
            (0..100_000)
                .all(|key| candidates(key, 1 << 16).take(20).any(|number| number >= 1 << 13))
        );
    }
}
