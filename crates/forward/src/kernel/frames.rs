//! The frames of a batch, borrowed from whoever owns their buffers.

use std::{marker::PhantomData, slice};

use wire::{Mac, ethernet, label};

use super::{
    BATCH, Column, Lanes, Mask,
    lanes::{Part, Vector},
};

/// A buffer has this much room before its frame, for a label.
pub const HEADROOM: usize = label::LEN;
/// A buffer has at least this many bytes from the start of its frame, so that headers can be read
/// before their length is checked.
pub const WINDOW: usize = 48;

/// Stands in for a frame that is not there. It is never written.
static BLANK: [u8; HEADROOM + WINDOW] = [0; HEADROOM + WINDOW];

pub struct Frames<'a> {
    /// Each has `HEADROOM` bytes before it, and its length or `WINDOW` after.
    starts: [*mut u8; BATCH],
    lens: Column,
    count: usize,
    /// The lanes that point to `BLANK`.
    blank: Mask,
    buffers: PhantomData<&'a mut [u8]>,
}

impl Default for Frames<'_> {
    #[inline(always)]
    fn default() -> Self {
        Self {
            starts: [BLANK.as_ptr().cast_mut().wrapping_add(HEADROOM); BATCH],
            lens: Column::default(),
            count: 0,
            blank: Mask::first(BATCH),
            buffers: PhantomData,
        }
    }
}

impl<'a> Frames<'a> {
    /// Takes up to [`BATCH`] frames, each as its length and a buffer in which it starts at [`HEADROOM`].
    ///
    /// One whose buffer is missing or too short for it or [`WINDOW`] is dropped as `oversized`.
    #[inline(always)]
    pub fn fill(&mut self, frames: impl IntoIterator<Item = (usize, Option<&'a mut [u8]>)>) {
        let (mut count, mut blank) = (0, Mask::NONE);
        for (lane, (len, buffer)) in (0..BATCH).zip(frames) {
            match buffer {
                Some(buffer)
                    if len <= u16::MAX.into() && buffer.len() >= HEADROOM + len.max(WINDOW) =>
                {
                    self.starts[lane] = buffer.as_mut_ptr().wrapping_add(HEADROOM);
                    self.lens[lane] = len as u32;
                }
                _ => {
                    self.lens[lane] = 0;
                    blank |= Mask::of(lane);
                }
            }
            count = lane + 1;
        }
        (self.count, self.blank) = (count, blank | (Mask::first(BATCH) - Mask::first(count)));
    }

    #[inline(always)]
    pub(crate) fn all(&self) -> Mask {
        Mask::first(self.count)
    }

    #[inline(always)]
    pub(crate) fn blank(&self) -> Mask {
        self.blank
    }

    #[inline(always)]
    pub(crate) fn lens(&self) -> &Column {
        &self.lens
    }

    #[inline(always)]
    pub(crate) fn get(&self, lane: usize) -> &[u8] {
        // SAFETY: `fill` checked the length, which is 0 for `BLANK`.
        unsafe { slice::from_raw_parts(self.starts[lane], self.lens[lane] as usize) }
    }

    /// What follows the Ethernet header.
    #[inline(always)]
    pub(crate) fn datagram(&mut self, lane: usize) -> &mut [u8] {
        // SAFETY: as in `get`, and each buffer was lent exclusively.
        let frame =
            unsafe { slice::from_raw_parts_mut(self.starts[lane], self.lens[lane] as usize) };
        frame.get_mut(ethernet::LEN..).unwrap_or_default()
    }

    /// The frame and its headroom.
    pub(crate) fn buffer(&mut self, lane: usize) -> &mut [u8] {
        let len = if self.blank.has(lane) { 0 } else { HEADROOM + self.lens[lane] as usize };
        // SAFETY: as in `datagram`.
        unsafe { slice::from_raw_parts_mut(self.starts[lane].sub(HEADROOM), len) }
    }

    #[inline(always)]
    pub(crate) fn source_mac(&self, lane: usize) -> Mac {
        // SAFETY: it lies within the window.
        let [mac @ .., _, _] = unsafe { self.starts[lane].add(6).cast::<[u8; 8]>().read() };
        Mac(mac)
    }

    /// Writes 16 bytes at `OFFSET` in each of `lanes`.
    #[inline(always)]
    pub(crate) fn write<const OFFSET: isize>(
        &mut self,
        lanes: Mask,
        mut bytes: impl FnMut(usize) -> [u8; 16],
    ) {
        const { assert!(fits(OFFSET)) };
        for lane in lanes - self.blank {
            // SAFETY: they lie within a buffer that was lent exclusively.
            unsafe { self.starts[lane].offset(OFFSET).cast::<[u8; 16]>().write(bytes(lane)) }
        }
    }

    /// The four words at `OFFSET` of each frame, as they lie in memory.
    #[inline(always)]
    pub(super) fn gather<L: Lanes, const OFFSET: isize>(&self, part: Part<L>) -> [Vector<L>; 4] {
        const { assert!(fits(OFFSET)) };
        // SAFETY: they lie within the window.
        let [a, b, c, d] = unsafe { L::gather(&self.starts[part.range()], OFFSET) };
        [Vector(a), Vector(b), Vector(c), Vector(d)]
    }

    /// Writes groups of four words, at their offsets, to the frames of `lanes`.
    #[inline(always)]
    pub(super) fn scatter<L: Lanes>(
        &mut self,
        part: Part<L>,
        lanes: Mask,
        groups: [(isize, [Vector<L>; 4]); 2],
    ) {
        let (lanes, mut sink) = (lanes - self.blank, [0; HEADROOM + WINDOW]);
        let mut chosen = [sink.as_mut_ptr().wrapping_add(HEADROOM); 16];
        let mut places = &self.starts[part.range()];
        if part.bits(lanes).count_ones() as usize != L::COUNT {
            for (at, (place, start)) in chosen.iter_mut().zip(places).enumerate() {
                *place = std::hint::select_unpredictable(
                    part.bits(lanes) >> at & 1 != 0,
                    *start,
                    *place,
                );
            }
            places = &chosen;
        }
        for (offset, [a, b, c, d]) in groups {
            assert!(fits(offset));
            // SAFETY: they lie within the sink, or a buffer that was lent exclusively.
            unsafe { L::scatter(places, offset, [a.0, b.0, c.0, d.0]) }
        }
    }
}

const fn fits(offset: isize) -> bool {
    offset >= -(HEADROOM as isize) && offset + 16 <= WINDOW as isize
}
