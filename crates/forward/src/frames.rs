//! The frames of a batch, borrowed from whoever owns their buffers, and dense groups of them.

use std::{marker::PhantomData, mem::MaybeUninit, slice};

use lpm::support::prefetch;
use wire::{ethernet, label};

use crate::{
    family::Family,
    ids::{PortId, Station},
    simd::{BATCH, Column, Columns, Lanes, Mask, Part, Vector, outlined, parts},
};

/// A buffer has this much room before its frame, for a label.
pub const HEADROOM: usize = label::LEN;
/// A buffer has at least this many bytes from the start of its frame, so that headers can be read
/// before their length is checked.
pub const WINDOW: usize = 80;

/// Stands in for a frame that is not there. It is never written.
static BLANK: [u8; HEADROOM + WINDOW] = [0; HEADROOM + WINDOW];

#[inline(always)]
fn blank() -> *mut u8 {
    BLANK.as_ptr().cast_mut().wrapping_add(HEADROOM)
}

/// Where some frames are.
struct Places {
    /// Each may be read from `HEADROOM` bytes before it to its length or `WINDOW` after.
    starts: [*mut u8; BATCH],
    lens: Column,
    ports: Column,
    /// The lanes whose frame may also be written. No two of them have the same.
    writable: Mask,
}

impl Default for Places {
    #[inline(always)]
    fn default() -> Self {
        let (lens, ports) = Default::default();
        Self { starts: [blank(); BATCH], lens, ports, writable: Mask::NONE }
    }
}

#[derive(Default)]
pub struct Frames<'a> {
    places: Places,
    count: usize,
    has_own_ports: bool,
    buffers: PhantomData<&'a mut [u8]>,
}

/// Keeps the memory of [`Frames`] from batch to batch, since setting that up costs as much as a stage does.
#[doc(hidden)]
#[derive(Default)]
pub struct FrameStore(Box<Frames<'static>>);

// SAFETY: its pointers are never used once the borrow that `empty` gave has ended.
unsafe impl Send for FrameStore {}
// SAFETY: a shared reference gives no access to them.
unsafe impl Sync for FrameStore {}

impl FrameStore {
    #[inline(always)]
    pub fn empty<'a>(&'a mut self) -> &'a mut Frames<'a> {
        (self.0.count, self.0.places.writable) = (0, Mask::NONE);
        // SAFETY: the types differ only in the lifetime of the frames. There are none now, and `fill` replaces every
        // pointer before there are any again.
        unsafe { &mut *std::ptr::from_mut(&mut *self.0).cast() }
    }
}

impl<'a> Frames<'a> {
    /// Takes up to [`BATCH`] frames, each as its length and a buffer in which it starts at [`HEADROOM`].
    ///
    /// One whose buffer is missing or too short for it or [`WINDOW`] is dropped as `oversized`.
    #[inline(always)]
    pub fn fill(&mut self, frames: impl IntoIterator<Item = (usize, Option<&'a mut [u8]>)>) {
        let Places { starts, lens, writable, .. } = &mut self.places;
        // If the iterator panics, no frame of an earlier call is left with the length of another.
        (self.count, self.has_own_ports, *writable) = (0, false, Mask::NONE);
        let (mut count, mut missing) = (0, Mask::NONE);
        for (lane, (len, buffer)) in (0..BATCH).zip(frames) {
            (starts[lane], lens[lane]) = match buffer {
                Some(buffer)
                    if len <= u16::MAX.into() && buffer.len() >= HEADROOM + len.max(WINDOW) =>
                {
                    let start = buffer.as_mut_ptr().wrapping_add(HEADROOM);
                    // A NIC may have left the frame in memory.
                    prefetch(start);
                    (start, len as u32)
                }
                _ => {
                    missing |= Mask::of(lane);
                    (blank(), 0)
                }
            };
            count = lane + 1;
        }
        // Vectors read past the last frame.
        starts[count..].fill(blank());
        (self.count, *writable) = (count, Mask::first(count) - missing);
    }

    /// Gives each frame a port of its own in place of the [`Arrival`](crate::Arrival)'s, as the VLANs of a trunk
    /// have. It holds until the next [`fill`](Self::fill).
    #[inline(always)]
    pub fn set_ports(&mut self, ports: impl IntoIterator<Item = PortId>) {
        self.has_own_ports = true;
        self.places.ports.iter_mut().zip(ports).for_each(|(place, port)| *place = port.0.into());
    }

    #[inline(always)]
    pub(crate) fn all(&self) -> Mask {
        Mask::first(self.count)
    }

    #[inline(always)]
    pub(crate) fn has_own_ports(&self) -> bool {
        self.has_own_ports
    }

    /// Returns all frames as one group. They came on `port`, unless they have ports of their own.
    #[inline(always)]
    pub(crate) fn group<L: Lanes>(&mut self, port: PortId) -> Group<'_, L> {
        if !self.has_own_ports {
            self.places.ports.fill(port.0.into());
        }
        let lanes = self.all();
        Group { places: &self.places, lanes, members: None, borrow: PhantomData }
    }
}

/// Frames that take the same way through the packet path. It is the right to change them.
pub struct Group<'a, L> {
    places: &'a Places,
    /// The frames that have no verdict yet.
    pub lanes: Mask,
    /// It is `None` if the lanes are those of the batch.
    members: Option<&'a Members>,
    borrow: PhantomData<(&'a mut [u8], L)>,
}

/// Which frames of the batch a compacted group has. They keep their order.
#[derive(Default)]
struct Members {
    all: Mask,
    /// The lane in the batch of each lane.
    lanes: Column,
}

// SAFETY: its pointers are used only by the group that borrows it, and each `take` first replaces all that this may use.
unsafe impl<C: Send> Send for Room<C> {}
// SAFETY: a shared reference gives no access to them.
unsafe impl<C: Sync> Sync for Room<C> {}

/// Holds a group that has been compacted, and its columns `C`.
#[derive(Default)]
pub struct Room<C> {
    places: Places,
    members: Members,
    columns: C,
}

impl<L: Lanes> Group<'_, L> {
    /// Takes `lanes` out as a group of their own, with their `columns`. If that saves a vector, they are moved to the
    /// first lanes, in `room`. Returns `None` if there are none.
    #[inline(always)]
    pub fn take<'s, C: Columns>(
        &'s mut self,
        lanes: Mask,
        columns: &'s C,
        room: &'s mut Room<C>,
    ) -> Option<(Group<'s, L>, &'s C)> {
        let lanes = Some(lanes & self.lanes).filter(|lanes| !lanes.is_empty())?;
        let count = lanes.len() as usize;
        if count.div_ceil(L::COUNT) == lanes.end().div_ceil(L::COUNT) {
            return Some((self.take_in_place(lanes), columns));
        }
        self.lanes -= lanes;
        outlined!(L, {
            self.compact(lanes, &mut room.places, &mut room.members);
            room.columns.compress::<L>(columns, lanes);
        });
        let (places, members) = (&room.places, Some(&room.members));
        let group = Group { places, lanes: Mask::first(count), members, borrow: PhantomData };
        Some((group, &room.columns))
    }

    /// Takes `lanes` out as a group of their own, in which they keep their lanes.
    #[inline(always)]
    pub fn take_in_place(&mut self, lanes: Mask) -> Group<'_, L> {
        let lanes = lanes & self.lanes;
        self.lanes -= lanes;
        Group { lanes, ..*self }
    }

    #[inline(always)]
    fn compact(&self, lanes: Mask, places: &mut Places, members: &mut Members) {
        static IN_ORDER: Column = Column::counting();
        members.lanes.compress::<L>(&IN_ORDER, lanes);
        places.lens.compress::<L>(&self.places.lens, lanes);
        places.ports.compress::<L>(&self.places.ports, lanes);
        let dense = Mask::first(lanes.len() as usize);
        // Every lane gets a frame of this batch, so that none is left from an earlier one.
        for (start, &lane) in places.starts.iter_mut().zip(members.lanes.iter()) {
            *start = self.places.starts[lane as usize % BATCH];
        }
        places.writable = dense;
        for lane in lanes - self.places.writable {
            places.writable -= Mask::of((lanes & Mask::first(lane)).len() as usize);
        }
        members.all = self.in_batch(lanes);
        if let Some(outer) = self.members {
            members.lanes.compress::<L>(&outer.lanes, lanes);
        }
    }

    /// Returns the lanes that these frames have in the batch.
    #[inline(always)]
    pub fn in_batch(&self, lanes: Mask) -> Mask {
        match self.members {
            None => lanes,
            Some(members) => Mask(L::deposit(lanes.0, members.all.0)),
        }
    }

    /// Copies `lanes` of a column to the lanes that their frames have in the batch.
    #[inline(always)]
    pub fn copy_to_batch(&self, lanes: Mask, from: &Column, to: &mut Column) {
        match self.members {
            None => {
                for part in parts::<L>(lanes) {
                    part.update(to, lanes, part.load(from));
                }
            }
            Some(members) => {
                for (lane, in_batch) in
                    lanes.into_iter().zip(Mask(L::deposit(lanes.0, members.all.0)))
                {
                    to[in_batch] = from[lane];
                }
            }
        }
    }

    #[inline(always)]
    pub fn lens(&self) -> &Column {
        &self.places.lens
    }

    #[inline(always)]
    pub fn ports(&self) -> &Column {
        &self.places.ports
    }

    #[inline(always)]
    pub fn port(&self, lane: usize) -> PortId {
        PortId(self.places.ports[lane] as u8)
    }

    /// Takes out of `lanes` all that came on the first one's port, and returns that port and those lanes.
    #[inline(always)]
    pub fn next_port(&self, lanes: &mut Mask) -> Option<(PortId, Mask)> {
        let first = lanes.lowest()?;
        let same = self.places.ports.matching::<L>(*lanes, !0, self.places.ports[first]);
        *lanes -= same;
        Some((self.port(first), same))
    }

    /// Whatever does not have IPv6's EtherType counts as IPv4.
    #[inline(always)]
    pub fn family(&self, lane: usize) -> Family {
        // SAFETY: these bytes lie within the window.
        let ether_type = unsafe { self.places.starts[lane].add(12).cast::<[u8; 2]>().read() };
        Family::new(ether_type == ethernet::IPV6.to_be_bytes())
    }

    /// Lends one frame to scalar code.
    #[inline(always)]
    pub fn frame(&mut self, lane: usize) -> Frame<'_> {
        let Places { starts, lens, writable, .. } = self.places;
        let buffer = if writable.has(lane) {
            // SAFETY: `fill` checked the length, and the buffer was lent exclusively. Only this group can reach it
            // now, since any that it was taken from is borrowed.
            unsafe {
                slice::from_raw_parts_mut(
                    starts[lane].sub(HEADROOM),
                    HEADROOM + lens[lane] as usize,
                )
            }
        } else {
            &mut []
        };
        let lane_in_batch = self.members.map_or(lane, |members| members.lanes[lane] as usize);
        Frame { buffer, port: self.port(lane), lane_in_batch }
    }

    /// Returns the four words at `offset` of each frame, as they lie in memory.
    #[inline(always)]
    pub fn gather(&self, part: Part<L>, offset: isize) -> [Vector<L>; 4] {
        assert!(fits(offset, 16));
        // SAFETY: they lie within the window.
        let [a, b, c, d] = unsafe { L::gather(&self.places.starts[part.range()], offset) };
        [Vector(a), Vector(b), Vector(c), Vector(d)]
    }

    /// The same for eight words.
    #[inline(always)]
    pub fn gather_wide(&self, part: Part<L>, offset: isize) -> [Vector<L>; 8] {
        assert!(fits(offset, 32));
        // SAFETY: they lie within the window.
        unsafe { L::gather_wide(&self.places.starts[part.range()], offset) }.map(Vector)
    }

    /// Writes four words at `offset` to the frames of `lanes`.
    #[inline(always)]
    pub fn scatter(&mut self, part: Part<L>, lanes: Mask, offset: isize, words: [Vector<L>; 4]) {
        assert!(fits(offset, 16));
        let (mut sink, mut spare) = (Sink::uninit(), [std::ptr::null_mut(); 16]);
        if let Some(targets) = self.targets(part, lanes, &mut sink, &mut spare) {
            // SAFETY: they lie within the sink, or within a buffer that was lent exclusively.
            unsafe { L::scatter(targets, offset, words.map(|word| word.0)) }
        }
    }

    /// Writes four words and then eight, each at their offset, to the frames of `lanes`.
    #[inline(always)]
    pub fn scatter_both(
        &mut self,
        (part, lanes): (Part<L>, Mask),
        narrow: (isize, [Vector<L>; 4]),
        wide: (isize, [Vector<L>; 8]),
    ) {
        assert!(fits(narrow.0, 16) && fits(wide.0, 32));
        let (mut sink, mut spare) = (Sink::uninit(), [std::ptr::null_mut(); 16]);
        if let Some(targets) = self.targets(part, lanes, &mut sink, &mut spare) {
            let narrow = (narrow.0, narrow.1.map(|word| word.0));
            // SAFETY: as in `scatter`.
            unsafe { L::scatter_both(targets, narrow, (wide.0, wide.1.map(|word| word.0))) }
        }
    }

    /// Returns where to write each lane of a part: to its frame if it is among `lanes`, and else to the sink.
    #[inline(always)]
    fn targets<'t>(
        &'t self,
        part: Part<L>,
        lanes: Mask,
        sink: &mut Sink,
        spare: &'t mut [*mut u8; 16],
    ) -> Option<&'t [*mut u8]> {
        let (bits, starts) =
            (part.bits(lanes & self.places.writable), &self.places.starts[part.range()]);
        match bits {
            0 => return None,
            _ if bits == part.bits(Mask::ALL) => return Some(starts),
            _ => {}
        }
        let sink = sink.as_mut_ptr().cast::<u8>().wrapping_add(HEADROOM);
        for (at, (target, &start)) in spare.iter_mut().zip(starts).enumerate() {
            *target = std::hint::select_unpredictable(bits >> at & 1 != 0, start, sink);
        }
        Some(&spare[..L::COUNT])
    }
}

/// Takes what a vector holds for the lanes that are not to be written.
type Sink = MaybeUninit<[u8; HEADROOM + WINDOW]>;

const fn fits(offset: isize, len: isize) -> bool {
    offset >= -(HEADROOM as isize) && offset + len <= WINDOW as isize
}

/// One frame of a group.
pub struct Frame<'a> {
    /// The headroom and the frame. It is empty if the frame had no fit buffer.
    pub buffer: &'a mut [u8],
    pub port: PortId,
    pub lane_in_batch: usize,
}

impl Frame<'_> {
    #[inline(always)]
    pub fn bytes(&self) -> &[u8] {
        self.buffer.get(HEADROOM..).unwrap_or_default()
    }

    /// Returns the port and the MAC that it came from, unless it is too short to say.
    pub fn station(&self) -> Option<Station> {
        let (link, _) = wire::view::<ethernet::Header>(self.bytes())?;
        Some(Station::new(self.port, link.source))
    }

    /// Returns what follows the Ethernet header.
    #[inline(always)]
    pub fn datagram(&mut self) -> &mut [u8] {
        self.buffer.get_mut(HEADROOM + ethernet::LEN..).unwrap_or_default()
    }
}
