//! The Internet checksum (RFC 1071), whole and incremental (RFC 1624).

/// The one's complement sum of `bytes` as big-endian words, not yet folded. At most 64 KiB.
#[inline]
pub fn sum(bytes: &[u8]) -> u32 {
    let (words, odd) = bytes.as_chunks::<2>();
    let even: u32 = words.iter().map(|&word| u32::from(u16::from_be_bytes(word))).sum();
    even + odd.first().map_or(0, |&last| u32::from(last) << 8)
}

/// What a 32-bit value adds to a sum.
#[inline]
pub fn halves(value: u32) -> u32 {
    (value >> 16) + (value & 0xffff)
}

/// What an address adds to a sum.
#[inline]
pub fn of_address(address: std::net::IpAddr) -> u32 {
    let bits = crate::ip::bits(address);
    [0, 32, 64, 96].into_iter().map(|shift| halves((bits >> shift) as u32)).sum()
}

#[inline]
pub fn fold(sum: u32) -> u16 {
    (sum.wrapping_add(sum.rotate_left(16)) >> 16) as u16
}

/// The checksum of `bytes` if its field is zero; zero if the field holds the right one.
#[inline]
pub fn of(bytes: &[u8]) -> u16 {
    !fold(sum(bytes))
}

/// `checksum` after a value that it covers has changed from `old` to `new`.
#[inline]
pub fn replace(checksum: u16, old: u32, new: u32) -> u16 {
    !fold(u32::from(!checksum) + halves(!old) + halves(new))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sums_as_the_example_of_rfc_1071() {
        assert_eq!(fold(sum(&[0x00, 0x01, 0xf2, 0x03, 0xf4, 0xf5, 0xf6, 0xf7])), 0xddf2);
        assert_eq!(sum(&[1, 2, 3]), 0x0102 + 0x0300);
    }

    #[test]
    fn updates_as_the_example_of_rfc_1624() {
        assert_eq!(replace(0xdd2f, 0x5555, 0x3285), 0x0000);
    }
}
