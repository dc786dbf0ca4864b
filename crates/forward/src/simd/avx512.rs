//! Sixteen lanes.

use std::arch::x86_64::*;

use super::{
    avx2::{self, load_row},
    lanes::{Job, Lanes, Rows, intrinsics},
};

pub fn is_available() -> bool {
    avx2::is_available()
        && is_x86_feature_detected!("avx512f")
        && is_x86_feature_detected!("avx512bw")
        && is_x86_feature_detected!("avx512dq")
        && is_x86_feature_detected!("avx512vl")
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,bmi1,bmi2,lzcnt,popcnt")]
pub fn run(job: impl Job) {
    job.run::<Sixteen>();
}

#[target_feature(enable = "avx512f,avx512bw,avx512dq,avx512vl,bmi1,bmi2,lzcnt,popcnt")]
#[inline(never)]
fn outlined<T>(work: impl FnOnce() -> T) -> T {
    work()
}

#[derive(Clone, Copy)]
struct Sixteen(__m512i);

impl Sixteen {
    intrinsics! {
        // Within each 128 bits, as a 4 × 4 matrix.
        fn transpose(rows: [Self; 4]) -> [Self; 4] {
            let [Self(a), Self(b), Self(c), Self(d)] = rows;
            let (low, high) = (_mm512_unpacklo_epi32(a, b), _mm512_unpackhi_epi32(a, b));
            let (lower, higher) = (_mm512_unpacklo_epi32(c, d), _mm512_unpackhi_epi32(c, d));
            [
                Self(_mm512_unpacklo_epi64(low, lower)),
                Self(_mm512_unpackhi_epi64(low, lower)),
                Self(_mm512_unpacklo_epi64(high, higher)),
                Self(_mm512_unpackhi_epi64(high, higher)),
            ]
        }
    }
}

impl Lanes for Sixteen {
    const COUNT: usize = 16;

    #[inline(always)]
    fn outlined<T>(work: impl FnOnce() -> T) -> T {
        // SAFETY: this type is used only where the processor has these instructions.
        unsafe { outlined(work) }
    }

    intrinsics! {
        fn splat(value: u32) -> Self { Self(_mm512_set1_epi32(value as i32)) }
        fn load(lanes: &[u32]) -> Self { Self(_mm512_loadu_si512(lanes[..16].as_ptr().cast())) }
        fn store(self, lanes: &mut [u32]) { _mm512_storeu_si512(lanes[..16].as_mut_ptr().cast(), self.0) }
        fn add(self, other: Self) -> Self { Self(_mm512_add_epi32(self.0, other.0)) }
        fn sub(self, other: Self) -> Self { Self(_mm512_sub_epi32(self.0, other.0)) }
        fn mul(self, other: Self) -> Self { Self(_mm512_mullo_epi32(self.0, other.0)) }
        fn min(self, other: Self) -> Self { Self(_mm512_min_epu32(self.0, other.0)) }
        fn max(self, other: Self) -> Self { Self(_mm512_max_epu32(self.0, other.0)) }
        fn and(self, other: Self) -> Self { Self(_mm512_and_si512(self.0, other.0)) }
        fn or(self, other: Self) -> Self { Self(_mm512_or_si512(self.0, other.0)) }
        fn xor(self, other: Self) -> Self { Self(_mm512_xor_si512(self.0, other.0)) }
        fn shl(self, bits: Self) -> Self { Self(_mm512_sllv_epi32(self.0, bits.0)) }
        fn shr(self, bits: Self) -> Self { Self(_mm512_srlv_epi32(self.0, bits.0)) }
        fn swap_bytes(self) -> Self {
            Self(_mm512_shuffle_epi8(self.0, _mm512_set4_epi32(0x0c0d_0e0f, 0x0809_0a0b, 0x0405_0607, 0x0001_0203)))
        }
        fn equal(self, other: Self) -> u32 { _mm512_cmpeq_epi32_mask(self.0, other.0).into() }
        fn greater(self, other: Self) -> u32 { _mm512_cmpgt_epu32_mask(self.0, other.0).into() }
        fn compress(self, bits: u32) -> Self { Self(_mm512_mask_compress_epi32(self.0, bits as u16, self.0)) }
        fn deposit(bits: u64, places: u64) -> u64 { _pdep_u64(bits, places) }
        fn permute(table: &[u32; 32], indexes: Self) -> Option<Self> {
            Some(Self(_mm512_permutex2var_epi32(Self::load(table).0, indexes.0, Self::load(&table[16..]).0)))
        }
        fn select(bits: u32, then: Self, otherwise: Self) -> Self {
            Self(_mm512_mask_blend_epi32(bits as u16, otherwise.0, then.0))
        }
    }

    #[inline(always)]
    unsafe fn gather(places: &[*mut u8], offset: isize) -> [Self; 4] {
        let mut rows = [Self::splat(0); 4];
        for (at, row) in rows.iter_mut().enumerate() {
            // SAFETY: the caller's promise, and as for the other intrinsics.
            unsafe {
                let [a, b, c, d] =
                    [0, 4, 8, 12].map(|lane| places[at + lane].offset(offset).cast());
                let low = _mm256_loadu2_m128i(b, a);
                row.0 =
                    _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), _mm256_loadu2_m128i(d, c));
            }
        }
        Self::transpose(rows)
    }

    #[inline(always)]
    unsafe fn rows<T: Rows>(table: &[T], offsets: &[u32], row: usize) -> [Self; 4] {
        let first = table.as_ptr().wrapping_byte_add(16 * row);
        let mut rows = [Self::splat(0); 4];
        for (at, row) in rows.iter_mut().enumerate() {
            // SAFETY: the caller promises that each offset from `first` is that of a row of the table. This
            // type is used only where the processor has AVX-512.
            unsafe {
                let b = load_row(first, offsets[at + 4]);
                let low = _mm256_set_m128i(b, load_row(first, offsets[at]));
                let d = load_row(first, offsets[at + 12]);
                let high = _mm256_set_m128i(d, load_row(first, offsets[at + 8]));
                row.0 = _mm512_inserti64x4::<1>(_mm512_castsi256_si512(low), high);
            }
        }
        Self::transpose(rows)
    }

    #[inline(always)]
    unsafe fn scatter(places: &[*mut u8], offset: isize, words: [Self; 4]) {
        for (at, Self(row)) in Self::transpose(words).into_iter().enumerate() {
            // SAFETY: the caller's promise, and as for the other intrinsics.
            unsafe {
                let [a, b, c, d] =
                    [0, 4, 8, 12].map(|lane| places[at + lane].offset(offset).cast());
                _mm256_storeu2_m128i(b, a, _mm512_castsi512_si256(row));
                _mm256_storeu2_m128i(d, c, _mm512_extracti64x4_epi64::<1>(row));
            }
        }
    }

    #[inline(always)]
    unsafe fn gather_wide(places: &[*mut u8], offset: isize) -> [Self; 8] {
        let (mut first, mut second) = ([Self::splat(0); 4], [Self::splat(0); 4]);
        for at in 0..4 {
            // SAFETY: the caller's promise, and as for the other intrinsics.
            unsafe {
                let [a, b, c, d] =
                    [0, 4, 8, 12].map(|lane| places[at + lane].offset(offset).cast());
                let low = _mm512_castsi256_si512(_mm256_loadu_si256(a));
                let low = _mm512_inserti64x4::<1>(low, _mm256_loadu_si256(b));
                let high = _mm512_castsi256_si512(_mm256_loadu_si256(c));
                let high = _mm512_inserti64x4::<1>(high, _mm256_loadu_si256(d));
                // These take the even quarters of both, and the odd ones.
                first[at].0 = _mm512_shuffle_i32x4::<0x88>(low, high);
                second[at].0 = _mm512_shuffle_i32x4::<0xdd>(low, high);
            }
        }
        let ([a, b, c, d], [e, f, g, h]) = (Self::transpose(first), Self::transpose(second));
        [a, b, c, d, e, f, g, h]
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
            let [a, b, c, d] = [0, 4, 8, 12].map(|lane| places[at + lane]);
            let (row, first, second) = (rows[at].0, first[at].0, second[at].0);
            // SAFETY: the caller's promise, and as for the other intrinsics.
            unsafe {
                _mm_storeu_si128(a.offset(narrow.0).cast(), _mm512_castsi512_si128(row));
                _mm_storeu_si128(b.offset(narrow.0).cast(), _mm512_extracti32x4_epi32::<1>(row));
                _mm_storeu_si128(c.offset(narrow.0).cast(), _mm512_extracti32x4_epi32::<2>(row));
                _mm_storeu_si128(d.offset(narrow.0).cast(), _mm512_extracti32x4_epi32::<3>(row));
                // Each half of these has one frame's quarter of `first`, and its quarter of `second`.
                let low = _mm512_permutex2var_epi64(
                    first,
                    _mm512_setr_epi64(0, 1, 8, 9, 2, 3, 10, 11),
                    second,
                );
                let high = _mm512_permutex2var_epi64(
                    first,
                    _mm512_setr_epi64(4, 5, 12, 13, 6, 7, 14, 15),
                    second,
                );
                _mm256_storeu_si256(a.offset(offset).cast(), _mm512_castsi512_si256(low));
                _mm256_storeu_si256(b.offset(offset).cast(), _mm512_extracti64x4_epi64::<1>(low));
                _mm256_storeu_si256(c.offset(offset).cast(), _mm512_castsi512_si256(high));
                _mm256_storeu_si256(d.offset(offset).cast(), _mm512_extracti64x4_epi64::<1>(high));
            }
        }
    }
}
