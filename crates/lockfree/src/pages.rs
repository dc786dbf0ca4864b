//! Arrays that never move and cost nothing until they are touched.

use std::{alloc::Layout, fs::File, io, ops::Deref, ptr::NonNull, sync::atomic::AtomicU64};

use bytemuck::Zeroable;
use memmap2::{Advice, MmapMut, MmapOptions};

const HUGE_PAGE: usize = 2 << 20;

/// A zeroed array of atomics in its own mapping, on transparent hugepages if it is large.
pub struct Pages<T> {
    items: NonNull<[T]>,
    _mapping: MmapMut,
}

// SAFETY: it owns the mapping, and gives out only shared references.
unsafe impl<T: Send> Send for Pages<T> {}
// SAFETY: as above.
unsafe impl<T: Sync> Sync for Pages<T> {}

impl<T: Zeroable> Pages<T> {
    pub fn zeroed(len: usize) -> Self {
        Self::new(len, Advice::HugePage)
    }

    /// The same on small pages, for an array of which little may ever be touched.
    pub fn sparse(len: usize) -> Self {
        Self::new(len, Advice::NoHugePage)
    }

    fn new(len: usize, advice: Advice) -> Self {
        let layout =
            Layout::array::<T>(len).expect("tables are far smaller than the address space");
        let align = if layout.size() >= HUGE_PAGE { HUGE_PAGE } else { layout.align() };
        let mut mapping =
            (MmapOptions::new().len(layout.size() + align).no_reserve_swap().map_anon())
                .unwrap_or_else(|_| std::alloc::handle_alloc_error(layout));
        // Only advice: a kernel without transparent hugepages refuses it, and all works as before.
        let _ = mapping.advise(advice);
        let skip = mapping.as_ptr().addr().wrapping_neg() % align;
        let start = NonNull::from(&mut mapping[skip..]).cast();
        Self { items: NonNull::slice_from_raw_parts(start, len), _mapping: mapping }
    }
}

impl<const N: usize> Pages<[AtomicU64; N]> {
    /// The whole of a file, which keeps every store even if the process is killed.
    pub fn of_file(file: &File, len: usize) -> io::Result<Self> {
        // SAFETY: any bytes are valid atomics, whoever changes them. A file that is cut short ends the
        // process with a signal.
        let mut mapping = unsafe { MmapMut::map_mut(file)? };
        if mapping.len() != len * size_of::<[AtomicU64; N]>() || len == 0 {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let start = NonNull::from(&mut mapping[..]).cast();
        Ok(Self { items: NonNull::slice_from_raw_parts(start, len), _mapping: mapping })
    }
}

impl<T> Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the items are aligned, lie in the mapping, and began as bytes that are a valid `T`.
        unsafe { self.items.as_ref() }
    }
}
