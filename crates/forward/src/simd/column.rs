//! One field of every frame, and the parts of it that fit a vector.

use std::{
    marker::PhantomData,
    ops::{Deref, DerefMut},
};

use bytemuck::Pod;

use super::{
    lanes::{Lanes, Rows},
    mask::{BATCH, Mask},
    vector::Vector,
};

/// `T` is a 32-bit word, and says what the column means. A lane that is not in use may hold any value.
#[derive(Clone, Copy)]
#[repr(C, align(64))]
pub struct Column<T = u32>([T; BATCH]);

impl<T: Pod> Default for Column<T> {
    #[inline(always)]
    fn default() -> Self {
        Self::filled(T::zeroed())
    }
}

impl Column {
    /// Each lane holds its own number.
    pub const fn counting() -> Self {
        let (mut lanes, mut lane) = ([0; BATCH], 0);
        while lane < BATCH {
            lanes[lane] = lane as u32;
            lane += 1;
        }
        Self(lanes)
    }
}

impl<T> Deref for Column<T> {
    type Target = [T; BATCH];

    #[inline(always)]
    fn deref(&self) -> &[T; BATCH] {
        &self.0
    }
}

impl<T> DerefMut for Column<T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut [T; BATCH] {
        &mut self.0
    }
}

/// Those of `$lanes` in which two vectors are equal.
macro_rules! lanes_where {
    ($lanes:ident, $part:ident => $one:expr, equals $other:expr) => {{
        let mut found = Mask::NONE;
        if !$lanes.is_empty() {
            // A fixed count unrolls, and then the bits shift by constants.
            let end = if L::COUNT == 1 { $lanes.end() } else { BATCH };
            for first in (0..end).step_by(4 * L::COUNT) {
                let mut pairs = [[L::splat(0); 2]; 4];
                for (at, pair) in pairs.iter_mut().enumerate() {
                    let $part = Part::<L>((first + at * L::COUNT) % BATCH, PhantomData);
                    *pair = [$one.0, Vector::from($other).0];
                }
                found |= Mask(L::equal_four(pairs) << first);
            }
        }
        found & $lanes
    }};
}

impl<T: Pod> Column<T> {
    #[inline(always)]
    pub fn filled(value: T) -> Self {
        Self([value; BATCH])
    }

    #[inline(always)]
    pub fn words(&self) -> &[u32; BATCH] {
        bytemuck::must_cast_ref(&self.0)
    }

    #[inline(always)]
    fn words_mut(&mut self) -> &mut [u32; BATCH] {
        bytemuck::must_cast_mut(&mut self.0)
    }

    #[inline(always)]
    pub fn untyped(&self) -> &Column {
        const { assert!(size_of::<T>() == size_of::<u32>()) };
        // SAFETY: both types are arrays of plain 32-bit words, with the same length and alignment.
        unsafe { &*std::ptr::from_ref(self).cast() }
    }

    /// Gives the same words another meaning.
    #[inline(always)]
    pub fn cast<U: Pod>(self) -> Column<U> {
        Column(bytemuck::must_cast(self.0))
    }

    /// The lanes whose value, in the bits of `mask`, is `wanted`.
    #[inline(always)]
    pub fn matching<L: Lanes>(&self, lanes: Mask, mask: u32, wanted: u32) -> Mask {
        lanes_where!(lanes, part => part.load(self) & mask, equals wanted)
    }

    /// The lanes whose value is at least `least`.
    #[inline(always)]
    pub fn at_least<L: Lanes>(&self, lanes: Mask, least: u32) -> Mask {
        lanes_where!(lanes, part => part.load(self).min(least), equals least)
    }

    /// The lanes whose value, in the bits of `mask`, is above `limit`.
    #[inline(always)]
    pub fn above<L: Lanes>(&self, lanes: Mask, mask: u32, limit: u32) -> Mask {
        lanes - lanes_where!(lanes, part => (part.load(self) & mask).max(limit), equals limit)
    }

    /// The lanes that have any of `bits`.
    #[inline(always)]
    pub fn with<L: Lanes>(&self, lanes: Mask, bits: u32) -> Mask {
        lanes - self.matching::<L>(lanes, bits, 0)
    }

    #[inline(always)]
    pub fn same_as<L: Lanes>(&self, lanes: Mask, other: &Self) -> Mask {
        lanes_where!(lanes, part => part.load(self), equals part.load(other))
    }

    /// Sets `lanes`, and leaves the others.
    #[inline(always)]
    pub fn set<L: Lanes>(&mut self, lanes: Mask, value: T) {
        for part in parts::<L>(lanes) {
            part.update(self, lanes, bytemuck::must_cast::<T, u32>(value).into());
        }
    }
}

/// Columns that describe the same frames, and so move together.
pub trait Columns: Default {
    /// Takes `lanes` of `from` into the first lanes, in order.
    fn compress<L: Lanes>(&mut self, from: &Self, lanes: Mask);
}

impl Columns for () {
    #[inline(always)]
    fn compress<L: Lanes>(&mut self, _: &Self, _: Mask) {}
}

impl<T: Pod> Columns for Column<T> {
    #[inline(always)]
    fn compress<L: Lanes>(&mut self, from: &Self, lanes: Mask) {
        let mut filled = 0;
        for part in parts::<L>(if L::COUNT == 1 { lanes } else { Mask::ALL }) {
            let bits = part.bits(lanes);
            let room = &mut self.words_mut()[filled.min(BATCH - L::COUNT)..];
            part.load(from).0.compress(bits).store(room);
            filled += bits.count_ones() as usize;
        }
    }
}

/// Implements [`Columns`] for a struct of them. A field that is left out is an error.
macro_rules! columns {
    ($name:ident $(<$family:ident>)? { $($field:ident),* }) => {
        impl$(<$family: $crate::simd::IpVersion>)? $crate::simd::Columns for $name$(<$family>)? {
            #[inline(always)]
            fn compress<L: $crate::simd::Lanes>(&mut self, from: &Self, lanes: $crate::simd::Mask) {
                let Self { $($field),* } = self;
                $($crate::simd::Columns::compress::<L>($field, &from.$field, lanes);)*
            }
        }
    };
}

pub(crate) use columns;

/// The part of a batch that one vector holds.
#[derive(Clone, Copy)]
pub struct Part<L>(usize, PhantomData<L>);

/// The parts up to the last of `lanes`.
#[inline(always)]
pub fn parts<L: Lanes>(lanes: Mask) -> impl Iterator<Item = Part<L>> {
    (0..lanes.end().div_ceil(L::COUNT)).map(|part| Part(part * L::COUNT % BATCH, PhantomData))
}

impl<L: Lanes> Part<L> {
    #[inline(always)]
    pub fn range(self) -> std::ops::Range<usize> {
        self.0..self.0 + L::COUNT
    }

    #[inline(always)]
    pub fn load<T: Pod>(self, column: &Column<T>) -> Vector<L> {
        Vector(L::load(&column.words()[self.range()]))
    }

    #[inline(always)]
    pub fn store<T: Pod>(self, column: &mut Column<T>, value: Vector<L>) {
        value.0.store(&mut column.words_mut()[self.range()]);
    }

    /// Stores `lanes`, and leaves the others.
    #[inline(always)]
    pub fn update<T: Pod>(self, column: &mut Column<T>, lanes: Mask, value: Vector<L>) {
        if self.bits(lanes).count_ones() as usize == L::COUNT {
            return self.store(column, value);
        }
        // Or the compiler makes a masked store of it, which takes some 40 operations on Zen 3.
        let merged = self.select(lanes, value, self.load(column));
        self.store(std::hint::black_box(column), merged);
    }

    /// Row `row` of each lane's item, a vector for each word. An index past the table gives its last item.
    #[cfg(not(crossbeam_loom))]
    #[inline(always)]
    pub fn rows<T: Rows>(self, table: &[T], indexes: Vector<L>, row: usize) -> [Vector<L>; 4] {
        const { assert!(align_of::<T>() >= 16 && size_of::<T>().is_power_of_two()) };
        assert!((1..=u32::MAX as usize).contains(&size_of_val(table)) && row < size_of::<T>() / 16);
        let mut offsets = [0; 16];
        (indexes.min(table.len() as u32 - 1) << size_of::<T>().ilog2()).0.store(&mut offsets);
        for offset in &mut offsets[..L::COUNT] {
            // Loading them again is faster than taking them out of the vector.
            // SAFETY: it is a reference to a local, which no other thread sees.
            *offset = unsafe { std::ptr::read_volatile(offset) };
        }
        // SAFETY: each index was cut to the table's last, and the assertion shows that its offset did not
        // overflow and that an item has that row.
        let [a, b, c, d] = unsafe { L::rows(table, &offsets, row) };
        [Vector(a), Vector(b), Vector(c), Vector(d)]
    }

    /// Loom's atomics are not laid out as integers, so the rows are first copied out of them.
    #[cfg(crossbeam_loom)]
    pub fn rows<T: Rows>(self, table: &[T], indexes: Vector<L>, row: usize) -> [Vector<L>; 4] {
        let mut places = [0; 16];
        indexes.min(table.len() as u32 - 1).0.store(&mut places);
        let read = |&place: &u32| super::lanes::Row(bytemuck::cast(table[place as usize].row(row)));
        let rows: Vec<_> = places[..L::COUNT].iter().map(read).collect();
        let offsets: [u32; 16] = std::array::from_fn(|lane| 16 * lane as u32);
        // SAFETY: there is a row for each lane.
        unsafe { L::rows(&rows, &offsets, 0) }.map(Vector)
    }

    /// The result of a comparison, as lanes of the batch.
    #[inline(always)]
    pub fn lanes(self, bits: u32) -> Mask {
        Mask(u64::from(bits) << self.0)
    }

    /// The inverse of [`lanes`](Self::lanes).
    #[inline(always)]
    pub fn bits(self, lanes: Mask) -> u32 {
        // Rotating leaves a mask of all lanes a constant, which shifting would not.
        lanes.0.rotate_right(self.0 as u32) as u32 & ((1 << L::COUNT) - 1)
    }

    #[inline(always)]
    pub fn select(
        self,
        lanes: Mask,
        then: impl Into<Vector<L>>,
        otherwise: impl Into<Vector<L>>,
    ) -> Vector<L> {
        Vector(L::select(self.bits(lanes), then.into().0, otherwise.into().0))
    }
}
