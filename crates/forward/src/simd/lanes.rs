//! What a kernel may ask of an instruction set, on vectors of 32-bit lanes.

/// Work to be compiled once for each set of kernels.
pub trait Job {
    fn run<L: Lanes>(self);
}

/// What an instruction set provides. Arithmetic wraps, and comparisons are unsigned and give a bit a lane.
///
/// Only the function that has checked for the instructions can name a type that implements this.
pub trait Lanes: Copy {
    const COUNT: usize;

    /// Runs `work` as a function of its own, which has these instructions and shows in a profile.
    fn outlined<T>(work: impl FnOnce() -> T) -> T;

    fn splat(value: u32) -> Self;
    /// `lanes` has `COUNT` items.
    fn load(lanes: &[u32]) -> Self;
    fn store(self, lanes: &mut [u32]);
    fn add(self, other: Self) -> Self;
    fn sub(self, other: Self) -> Self;
    fn mul(self, other: Self) -> Self;
    fn min(self, other: Self) -> Self;
    fn max(self, other: Self) -> Self;
    fn and(self, other: Self) -> Self;
    fn or(self, other: Self) -> Self;
    fn xor(self, other: Self) -> Self;
    /// A shift by 32 or more gives 0.
    fn shl(self, bits: Self) -> Self;
    fn shr(self, bits: Self) -> Self;
    fn swap_bytes(self) -> Self;
    /// Returns the words at these indexes, which are below 32, if the instructions have a fast way to do that.
    fn permute(table: &[u32; 32], indexes: Self) -> Option<Self>;
    fn equal(self, other: Self) -> u32;
    /// The same for four pairs, with the bits of the first pair lowest.
    #[inline(always)]
    fn equal_four(pairs: [[Self; 2]; 4]) -> u64 {
        let mut bits = 0;
        for at in [0, 1, 2, 3] {
            bits |= u64::from(pairs[at][0].equal(pairs[at][1])) << (at * Self::COUNT);
        }
        bits
    }
    fn greater(self, other: Self) -> u32;
    /// `then` in the lanes whose bit is set. Bits past `COUNT` are ignored.
    fn select(bits: u32, then: Self, otherwise: Self) -> Self;
    /// Moves the lanes whose bit is set to the front, in order. The lanes behind them may hold anything.
    fn compress(self, bits: u32) -> Self;
    /// Puts the low bits of `bits`, in order, where `places` has its bits set.
    fn deposit(bits: u64, places: u64) -> u64;

    /// Four little-endian words from `offset` in each of `COUNT` places, a vector for each word.
    ///
    /// # Safety
    /// Those 16 bytes may be read.
    unsafe fn gather(places: &[*mut u8], offset: isize) -> [Self; 4];

    /// As [`gather`](Self::gather), from row `row` of the items that lie `offsets` bytes into `table`.
    ///
    /// Other threads may be writing the items. Each atomic field is read as by a relaxed load of its own,
    /// so none is torn, but two fields may be from different moments.
    ///
    /// # Safety
    /// Each of the first `COUNT` offsets is that of an item of `table`, and an item has that row.
    unsafe fn rows<T: Rows>(table: &[T], offsets: &[u32], row: usize) -> [Self; 4];

    /// As [`gather`](Self::gather), for eight words.
    ///
    /// # Safety
    /// Those 32 bytes may be read.
    #[inline(always)]
    unsafe fn gather_wide(places: &[*mut u8], offset: isize) -> [Self; 8] {
        // SAFETY: the caller's promise.
        let ([a, b, c, d], [e, f, g, h]) =
            unsafe { (Self::gather(places, offset), Self::gather(places, offset + 16)) };
        [a, b, c, d, e, f, g, h]
    }

    /// The inverse of [`gather`](Self::gather).
    ///
    /// # Safety
    /// Those 16 bytes may be written.
    unsafe fn scatter(places: &[*mut u8], offset: isize, words: [Self; 4]);

    /// Writes four words, and then eight, each at their offset.
    ///
    /// # Safety
    /// Those 16 and 32 bytes may be written.
    unsafe fn scatter_both(
        places: &[*mut u8],
        narrow: (isize, [Self; 4]),
        wide: (isize, [Self; 8]),
    );
}

/// An item of a table that kernels read in rows of four words.
///
/// # Safety
/// It is aligned to 16 bytes, its size is a power of two, and it has no padding. Each field is an integer or
/// an atomic integer, so that nothing but an atomic operation can change an item that is shared.
pub unsafe trait Rows {
    /// The row as two halves, with a relaxed load for each atomic field. The portable kernels and the model
    /// checker read rows this way. A half that no kernel uses may be given as 0.
    fn row(&self, row: usize) -> [u64; 2];
}

#[derive(Clone, Copy)]
#[repr(C, align(16))]
pub struct Row(pub [u32; 4]);

// SAFETY: it is four plain words, aligned to 16 bytes.
unsafe impl Rows for Row {
    #[inline(always)]
    fn row(&self, _: usize) -> [u64; 2] {
        let [a, b, c, d] = self.0.map(u64::from);
        [b << 32 | a, d << 32 | c]
    }
}

/// Makes a block a function of its own: see [`Lanes::outlined`].
macro_rules! outlined {
    ($lanes:ident, $work:block) => {
        $lanes::outlined(
            #[inline(always)]
            || $work,
        )
    };
}

pub(crate) use outlined;

/// Implements methods of [`Lanes`] whose bodies are intrinsics.
#[cfg(target_arch = "x86_64")]
macro_rules! intrinsics {
    ($(fn $name:ident($($argument:tt)*) $(-> $result:ty)? $body:block)*) => {$(
        #[inline(always)]
        fn $name($($argument)*) $(-> $result)? {
            // SAFETY: the type is private to a module that uses it only where the processor has these
            // instructions, and every slice is cut to the vector's length first.
            unsafe { $body }
        }
    )*};
}

#[cfg(target_arch = "x86_64")]
pub(super) use intrinsics;
