//! What makes a UDP datagram a probe: its ports, and the ten bytes that its payload starts with.
//!
//! Ten is what a 64-byte frame has left between routers.

pub const LEN: usize = 10;
/// The ports of RFC 2544's test frame.
pub const CLIENT_PORT: u16 = 0xc020;
pub const SERVER_PORT: u16 = 7;
/// 40 bits of these outlast the longest trial.
const TICK_NS: u64 = 4;
const REFUSED: u8 = 0x80;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Stamp {
    pub number: u64,
    /// When the frame should have left, in nanoseconds since the trial began.
    pub due: u64,
    pub trial: TrialId,
    /// The router must not let it through.
    pub refused: bool,
}

/// Tells a trial's frames from stragglers of those before.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TrialId(u8);

impl TrialId {
    pub fn next(self) -> Self {
        Self((self.0 + 1) & !REFUSED)
    }
}

impl Stamp {
    #[inline]
    pub fn to_bytes(self) -> [u8; LEN] {
        let [a, b, c, d] = (self.number as u32).to_be_bytes();
        let [.., e, f, g, h, i] = (self.due / TICK_NS).to_be_bytes();
        [a, b, c, d, e, f, g, h, i, self.trial.0 | if self.refused { REFUSED } else { 0 }]
    }

    /// Only the low half of the number is sent. The whole is the one closest to `near`.
    #[inline]
    pub fn from_bytes([a, b, c, d, e, f, g, h, i, tag]: [u8; LEN], near: u64) -> Self {
        let low = u32::from_be_bytes([a, b, c, d]);
        let ahead = low.wrapping_sub(near as u32) as i32;
        Self {
            number: near.checked_add_signed(ahead.into()).unwrap_or(low.into()),
            due: u64::from_be_bytes([0, 0, 0, e, f, g, h, i]) * TICK_NS,
            trial: TrialId(tag & !REFUSED),
            refused: tag & REFUSED != 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_stamp_survives_an_hour_at_100_gigabits() {
        let (number, due) = (148_809_523 * 3600, 3_660_000_000_000);
        let stamp = Stamp { number, due, trial: TrialId(127), refused: true };
        for near in [number - 2_000_000_000, number + 2_000_000_000] {
            assert_eq!(Stamp::from_bytes(stamp.to_bytes(), near), stamp);
        }
    }
}
