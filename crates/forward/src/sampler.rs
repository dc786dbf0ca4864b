//! Picks some hundred datagrams a second from those that a thread forwards, at random gaps.

/// Samples to aim at in a second.
const AIM: u32 = 512;
/// Once a second has had half as many again, the gaps double after each this many.
const STEP: u32 = 64;
/// Enough for the second in which a flood begins.
pub const QUEUE: usize = 2048;

pub struct Sampler {
    /// How many datagrams are to pass before the next sample, and how many that one stands for.
    left: u32,
    gap: u32,
    /// The mean gap.
    period: u32,
    second: u32,
    /// In that second.
    taken: u32,
    counted: u32,
    random: u64,
}

impl Sampler {
    pub fn new(seed: u64) -> Self {
        Self { left: 0, gap: 1, period: 1, second: 0, taken: 0, counted: 0, random: seed | 1 }
    }

    /// Lets `count` datagrams pass, unless one of them may be a sample.
    #[inline(always)]
    pub fn skips(&mut self, count: u32, second: u32) -> bool {
        let skips = count <= self.left && second == self.second;
        if skips {
            self.left -= count;
        }
        skips
    }

    /// Lets one datagram pass. If it is a sample, says how many it stands for.
    pub fn next(&mut self, second: u32) -> Option<u32> {
        if second != self.second {
            self.period = (self.counted / AIM / second.abs_diff(self.second)).max(1);
            (self.second, self.taken, self.counted) = (second, 0, 0);
            self.draw();
        }
        if self.skips(1, second) {
            return None;
        }
        let weight = self.gap;
        (self.taken, self.counted) = (self.taken + 1, self.counted.saturating_add(weight));
        if self.taken >= AIM + AIM / 2 && self.taken.is_multiple_of(STEP) {
            self.period = (2 * self.period).min(1 << 24);
        }
        self.draw();
        Some(weight)
    }

    /// A fixed gap could fall in step with the traffic.
    fn draw(&mut self) {
        self.random = self.random.wrapping_mul(0xd134_2543_de82_ef95).wrapping_add(1);
        self.left = (((self.random >> 32) * u64::from(2 * self.period - 1)) >> 32) as u32;
        self.gap = self.left + 1;
    }
}

#[test]
fn samples_are_few_and_add_up_to_the_traffic_as_it_rises_and_falls() {
    let mut sampler = Sampler::new(1);
    for (second, rate) in (1..).zip([100, 3_000_000, 3_000_000, 3_000_000, 0, 100, 100]) {
        let weights: Vec<_> = (0..rate).filter_map(|_| sampler.next(second)).collect();
        assert!(weights.len() <= QUEUE);
        // Only the first second after a flood is sampled as thinly as the flood was.
        let error = weights.iter().sum::<u32>().abs_diff(rate);
        assert!(error <= rate / 100 || second == 6, "{error} in second {second}");
    }
}
