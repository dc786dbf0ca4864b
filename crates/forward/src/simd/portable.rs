//! One lane, in plain Rust.

use super::{
    lanes::{Lanes, Rows},
    mask::Mask,
    vector::Vector,
};

#[derive(Clone, Copy)]
pub struct One(u32);

impl Vector<One> {
    #[inline(always)]
    pub fn get(self) -> u32 {
        self.0.0
    }
}

macro_rules! inlined {
    ($($function:item)*) => { $(#[inline(always)] $function)* };
}

impl Lanes for One {
    const COUNT: usize = 1;

    #[inline(never)]
    fn outlined<T>(work: impl FnOnce() -> T) -> T {
        work()
    }

    fn deposit(bits: u64, places: u64) -> u64 {
        let places = Mask(places).into_iter().enumerate();
        places.fold(0, |all, (at, place)| all | (bits >> at & 1) << place)
    }

    inlined! {
        fn splat(value: u32) -> Self { Self(value) }
        fn load(lanes: &[u32]) -> Self { Self(lanes[0]) }
        fn store(self, lanes: &mut [u32]) { lanes[0] = self.0 }
        fn add(self, other: Self) -> Self { Self(self.0.wrapping_add(other.0)) }
        fn sub(self, other: Self) -> Self { Self(self.0.wrapping_sub(other.0)) }
        fn and(self, other: Self) -> Self { Self(self.0 & other.0) }
        fn or(self, other: Self) -> Self { Self(self.0 | other.0) }
        fn xor(self, other: Self) -> Self { Self(self.0 ^ other.0) }
        fn mul(self, other: Self) -> Self { Self(self.0.wrapping_mul(other.0)) }
        fn min(self, other: Self) -> Self { Self(self.0.min(other.0)) }
        fn max(self, other: Self) -> Self { Self(self.0.max(other.0)) }
        fn compress(self, _: u32) -> Self { self }
        fn permute(_: &[u32; 32], _: Self) -> Option<Self> { None }
        fn shl(self, bits: Self) -> Self { Self(self.0.unbounded_shl(bits.0)) }
        fn shr(self, bits: Self) -> Self { Self(self.0.unbounded_shr(bits.0)) }
        fn swap_bytes(self) -> Self { Self(self.0.swap_bytes()) }
        fn equal(self, other: Self) -> u32 { (self.0 == other.0).into() }
        fn greater(self, other: Self) -> u32 { (self.0 > other.0).into() }
        fn select(bits: u32, then: Self, otherwise: Self) -> Self { if bits & 1 != 0 { then } else { otherwise } }
    }

    #[inline(always)]
    unsafe fn gather(places: &[*mut u8], offset: isize) -> [Self; 4] {
        // SAFETY: the caller's promise.
        let words = unsafe { places[0].offset(offset).cast::<[u32; 4]>().read_unaligned() };
        words.map(|word| Self(u32::from_le(word)))
    }

    #[inline(always)]
    unsafe fn rows<T: Rows>(table: &[T], offsets: &[u32], row: usize) -> [Self; 4] {
        // SAFETY: the caller promises that an item of the table lies at this offset.
        let item = unsafe { &*table.as_ptr().byte_add(offsets[0] as usize) };
        let [low, high] = item.row(row);
        [low, low >> 32, high, high >> 32].map(|word| Self(word as u32))
    }

    #[inline(always)]
    unsafe fn scatter(places: &[*mut u8], offset: isize, words: [Self; 4]) {
        // SAFETY: the caller's promise.
        unsafe {
            places[0]
                .offset(offset)
                .cast::<[u32; 4]>()
                .write_unaligned(words.map(|word| word.0.to_le()))
        }
    }

    #[inline(always)]
    unsafe fn scatter_both(
        places: &[*mut u8],
        narrow: (isize, [Self; 4]),
        wide: (isize, [Self; 8]),
    ) {
        let (offset, [a, b, c, d, e, f, g, h]) = wide;
        // SAFETY: the caller's promise.
        unsafe {
            Self::scatter(places, narrow.0, narrow.1);
            Self::scatter(places, offset, [a, b, c, d]);
            Self::scatter(places, offset + 16, [e, f, g, h]);
        }
    }
}
