//! The frames of a batch, borrowed from whoever owns their buffers.

use std::{marker::PhantomData, mem::MaybeUninit, slice};

use wire::{ethernet, label};

use super::{
    BATCH, Column, Lanes, Mask,
    lanes::{Part, Vector},
};

/// A buffer has this much room before its frame, for a label.
pub const HEADROOM: usize = label::LEN;
/// A buffer has at least this many bytes from the start of its frame, so that headers can be read
/// before their length is checked.
pub const WINDOW: usize = 80;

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
            blank: Mask::ALL,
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
        (self.count, self.blank) = (count, blank | (Mask::ALL - Mask::first(count)));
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

    /// Those of `lanes` that have IPv6's EtherType.
    #[inline(always)]
    pub(crate) fn ipv6(&self, lanes: Mask) -> Mask {
        let mut found = Mask::NONE;
        for lane in lanes {
            found |=
                Mask::when(self.get(lane).get(12..14) == Some(&ethernet::IPV6.to_be_bytes()), lane);
        }
        found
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

    /// The four words at `offset` of each frame, as they lie in memory.
    #[inline(always)]
    pub(super) fn gather<L: Lanes>(&self, part: Part<L>, offset: isize) -> [Vector<L>; 4] {
        assert!(fits(offset));
        // SAFETY: they lie within the window.
        let [a, b, c, d] = unsafe { L::gather(&self.starts[part.range()], offset) };
        [Vector(a), Vector(b), Vector(c), Vector(d)]
    }

    /// Writes groups of four words, at their offsets, to the frames of `lanes`.
    #[inline(always)]
    pub(super) fn scatter<L: Lanes, const N: usize>(
        &mut self,
        part: Part<L>,
        lanes: Mask,
        groups: [(isize, [Vector<L>; 4]); N],
    ) {
        let (bits, mut sink) =
            (part.bits(lanes - self.blank), MaybeUninit::<[u8; HEADROOM + WINDOW]>::uninit());
        let (mut places, mut chosen) = (&self.starts[part.range()], [std::ptr::null_mut(); 16]);
        if bits == 0 {
            return;
        }
        if bits.count_ones() as usize != L::COUNT {
            let sink = sink.as_mut_ptr().cast::<u8>().wrapping_add(HEADROOM);
            for (at, (place, start)) in chosen.iter_mut().zip(places).enumerate() {
                *place = std::hint::select_unpredictable(bits >> at & 1 != 0, *start, sink);
            }
            places = &chosen;
        }
        // A copy, or every store might have changed them.
        let mut copy = [std::ptr::null_mut(); 16];
        copy[..L::COUNT].copy_from_slice(&places[..L::COUNT]);
        for (offset, [a, b, c, d]) in groups {
            assert!(fits(offset));
            // SAFETY: they lie within the sink, or a buffer that was lent exclusively.
            unsafe { L::scatter(&copy, offset, [a.0, b.0, c.0, d.0]) }
        }
    }
}

const fn fits(offset: isize) -> bool {
    offset >= -(HEADROOM as isize) && offset + 16 <= WINDOW as isize
}
