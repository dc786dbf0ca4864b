//! Eight lanes.

use std::arch::{asm, x86_64::*};

use super::lanes::{Job, Lanes, Rows, intrinsics};

pub fn is_available() -> bool {
    is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2")
        && is_x86_feature_detected!("lzcnt")
        && is_x86_feature_detected!("popcnt")
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
pub fn run(job: impl Job) {
    job.run::<Eight>();
}

#[target_feature(enable = "avx2,bmi1,bmi2,lzcnt,popcnt")]
#[inline(never)]
fn outlined<T>(work: impl FnOnce() -> T) -> T {
    work()
}

/// For each set of eight bits, the lanes that have theirs set: a byte for each, in order.
static SET_LANES: [u64; 256] = {
    let (mut table, mut bits) = ([0; 256], 1usize);
    while bits < 256 {
        table[bits] = table[bits & (bits - 1)] << 8 | bits.trailing_zeros() as u64;
        bits += 1;
    }
    table
};

/// The row that lies `offset` bytes past `first`, read as by a relaxed load of each of its atomic fields.
///
/// # Safety
/// The processor has AVX, and that place is a row of an item that the caller has borrowed.
#[inline(always)]
pub unsafe fn load_row<T: Rows>(first: *const T, offset: u32) -> __m128i {
    let row;
    // SAFETY: other threads may be storing to the row, so a plain or volatile read would be a data race, and
    // Rust has no atomic vector load. Assembly is sound if some Rust code could have had the same effect.
    // Here that code loads each field at the field's own size, relaxed if it is atomic, so sizes never mix:
    // - `Rows` promises an aligned row without padding, which only atomic operations change.
    // - Intel and AMD guarantee that a processor with AVX does an aligned 16-byte `vmovdqa` as one atomic
    //   access. So each field has a value that it really held, and x86 orders the load as it does the `mov`
    //   of a relaxed load. Intel does not promise this for the memory operand of `vinserti128`.
    // - The block reads memory and is not `pure`, so the compiler cannot repeat it, merge it with another or
    //   move it across a fence.
    unsafe {
        asm!(
            "vmovdqa {row}, xmmword ptr [{first} + {offset}]",
            row = lateout(xmm_reg) row,
            first = in(reg) first,
            offset = in(reg) offset as usize,
            options(readonly, nostack, preserves_flags),
        );
    }
    row
}

#[derive(Clone, Copy)]
struct Eight(__m256i);

impl Eight {
    intrinsics! {
        // Within each 128 bits, as a 4 × 4 matrix.
        fn transpose(rows: [Self; 4]) -> [Self; 4] {
            let [Self(a), Self(b), Self(c), Self(d)] = rows;
            let (low, high) = (_mm256_unpacklo_epi32(a, b), _mm256_unpackhi_epi32(a, b));
            let (lower, higher) = (_mm256_unpacklo_epi32(c, d), _mm256_unpackhi_epi32(c, d));
            [
                Self(_mm256_unpacklo_epi64(low, lower)),
                Self(_mm256_unpackhi_epi64(low, lower)),
                Self(_mm256_unpacklo_epi64(high, higher)),
                Self(_mm256_unpackhi_epi64(high, higher)),
            ]
        }
        fn signs(vector: __m256i) -> u32 { _mm256_movemask_ps(_mm256_castsi256_ps(vector)) as u32 }
    }
}

impl Lanes for Eight {
    const COUNT: usize = 8;

    #[inline(always)]
    fn permute(_: &[u32; 32], _: Self) -> Option<Self> {
        None
    }

    #[inline(always)]
    fn outlined<T>(work: impl FnOnce() -> T) -> T {
        // SAFETY: this type is used only where the processor has these instructions.
        unsafe { outlined(work) }
    }

    intrinsics! {
        fn splat(value: u32) -> Self { Self(_mm256_set1_epi32(value as i32)) }
        fn load(lanes: &[u32]) -> Self { Self(_mm256_loadu_si256(lanes[..8].as_ptr().cast())) }
        fn store(self, lanes: &mut [u32]) { _mm256_storeu_si256(lanes[..8].as_mut_ptr().cast(), self.0) }
        fn add(self, other: Self) -> Self { Self(_mm256_add_epi32(self.0, other.0)) }
        fn sub(self, other: Self) -> Self { Self(_mm256_sub_epi32(self.0, other.0)) }
        fn mul(self, other: Self) -> Self { Self(_mm256_mullo_epi32(self.0, other.0)) }
        fn min(self, other: Self) -> Self { Self(_mm256_min_epu32(self.0, other.0)) }
        fn max(self, other: Self) -> Self { Self(_mm256_max_epu32(self.0, other.0)) }
        fn and(self, other: Self) -> Self { Self(_mm256_and_si256(self.0, other.0)) }
        fn or(self, other: Self) -> Self { Self(_mm256_or_si256(self.0, other.0)) }
        fn xor(self, other: Self) -> Self { Self(_mm256_xor_si256(self.0, other.0)) }
        fn shl(self, bits: Self) -> Self { Self(_mm256_sllv_epi32(self.0, bits.0)) }
        fn shr(self, bits: Self) -> Self { Self(_mm256_srlv_epi32(self.0, bits.0)) }
        fn swap_bytes(self) -> Self {
            let order = _mm_set_epi32(0x0c0d_0e0f, 0x0809_0a0b, 0x0405_0607, 0x0001_0203);
            Self(_mm256_shuffle_epi8(self.0, _mm256_broadcastsi128_si256(order)))
        }
        fn equal(self, other: Self) -> u32 { Self::signs(_mm256_cmpeq_epi32(self.0, other.0)) }
        fn equal_four(pairs: [[Self; 2]; 4]) -> u64 {
            let mut same = [_mm256_setzero_si256(); 4];
            for (same, [one, other]) in same.iter_mut().zip(pairs) {
                *same = _mm256_cmpeq_epi32(one.0, other.0);
            }
            let bytes = _mm256_packs_epi16(_mm256_packs_epi32(same[0], same[1]), _mm256_packs_epi32(same[2], same[3]));
            // Packing works within each 128 bits, so the lanes must be put back in order.
            let bytes = _mm256_permutevar8x32_epi32(bytes, _mm256_setr_epi32(0, 4, 1, 5, 2, 6, 3, 7));
            (_mm256_movemask_epi8(bytes) as u32).into()
        }
        fn greater(self, other: Self) -> u32 { Self(_mm256_max_epu32(self.0, other.0)).equal(other) ^ 0xff }
        fn compress(self, bits: u32) -> Self {
            let lanes = _mm256_cvtepu8_epi32(_mm_cvtsi64_si128(SET_LANES[bits as usize % 256] as i64));
            Self(_mm256_permutevar8x32_epi32(self.0, lanes))
        }
        fn deposit(bits: u64, places: u64) -> u64 { _pdep_u64(bits, places) }
        fn select(bits: u32, then: Self, otherwise: Self) -> Self {
            let signs = _mm256_sllv_epi32(Self::splat(bits).0, _mm256_set_epi32(24, 25, 26, 27, 28, 29, 30, 31));
            let (otherwise, then) = (_mm256_castsi256_ps(otherwise.0), _mm256_castsi256_ps(then.0));
            Self(_mm256_castps_si256(_mm256_blendv_ps(otherwise, then, _mm256_castsi256_ps(signs))))
        }
    }

    #[inline(always)]
    unsafe fn gather(places: &[*mut u8], offset: isize) -> [Self; 4] {
        let mut rows = [Self::splat(0); 4];
        for (at, row) in rows.iter_mut().enumerate() {
            // SAFETY: the caller's promise, and as for the other intrinsics.
            row.0 = unsafe {
                _mm256_loadu2_m128i(
                    places[at + 4].offset(offset).cast(),
                    places[at].offset(offset).cast(),
                )
            };
        }
        Self::transpose(rows)
    }

    #[inline(always)]
    unsafe fn rows<T: Rows>(table: &[T], offsets: &[u32], row: usize) -> [Self; 4] {
        let first = table.as_ptr().wrapping_byte_add(16 * row);
        let mut rows = [Self::splat(0); 4];
        for (at, row) in rows.iter_mut().enumerate() {
            // SAFETY: the caller promises that each offset from `first` is that of a row of the table. This
            // type is used only where the processor has AVX2.
            unsafe {
                let high = load_row(first, offsets[at + 4]);
                row.0 = _mm256_set_m128i(high, load_row(first, offsets[at]));
            }
        }
        Self::transpose(rows)
    }

    #[inline(always)]
    unsafe fn scatter(places: &[*mut u8], offset: isize, words: [Self; 4]) {
        for (at, Self(row)) in Self::transpose(words).into_iter().enumerate() {
            // SAFETY: the caller's promise, and as for the other intrinsics.
            unsafe {
                _mm256_storeu2_m128i(
                    places[at + 4].offset(offset).cast(),
                    places[at].offset(offset).cast(),
                    row,
                )
            }
        }
    }

    #[inline(always)]
    unsafe fn scatter_both(
        places: &[*mut u8],
        narrow: (isize, [Self; 4]),
        wide: (isize, [Self; 8]),
    ) {
        let (offset, [a, b, c, d, e, f, g, h]) = wide;
        let rows = Self::transpose(narrow.1);
        let (first, second) = (Self::transpose([a, b, c, d]), Self::transpose([e, f, g, h]));
        for at in 0..4 {
            let (low, high, first, second) =
                (places[at], places[at + 4], first[at].0, second[at].0);
            // SAFETY: the caller's promise, and as for the other intrinsics.
            unsafe {
                _mm256_storeu2_m128i(
                    high.offset(narrow.0).cast(),
                    low.offset(narrow.0).cast(),
                    rows[at].0,
                );
                _mm256_storeu_si256(
                    low.offset(offset).cast(),
                    _mm256_permute2x128_si256::<0x20>(first, second),
                );
                _mm256_storeu_si256(
                    high.offset(offset).cast(),
                    _mm256_permute2x128_si256::<0x31>(first, second),
                );
            }
        }
    }
}
