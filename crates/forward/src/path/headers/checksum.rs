//! Sums and byte order, on vectors.

use crate::simd::{Lanes, Vector};

/// The one's complement sum of 32-bit words, folded.
#[inline(always)]
pub fn sum<L: Lanes>(words: &[Vector<L>]) -> Vector<L> {
    let (mut whole, mut high) = (Vector::from(0), Vector::from(0));
    for &word in words {
        (whole, high) = (whole + word, high + (word >> 16));
    }
    let sum = whole - (high << 16) + high;
    (sum + (sum << 16 | sum >> 16)) >> 16
}

/// To or from network byte order.
#[inline(always)]
pub fn swapped<L: Lanes, const N: usize>(mut words: [Vector<L>; N]) -> [Vector<L>; N] {
    for word in &mut words {
        *word = word.swap_bytes();
    }
    words
}
