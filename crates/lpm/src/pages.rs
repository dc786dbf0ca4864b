//! Arrays that never move and cost nothing until they are touched.

use std::{alloc::Layout, ops::Deref, ptr::NonNull};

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
        let layout =
            Layout::array::<T>(len).expect("tables are far smaller than the address space");
        let align = if layout.size() >= HUGE_PAGE { HUGE_PAGE } else { layout.align() };
        let mut mapping =
            (MmapOptions::new().len(layout.size() + align).no_reserve_swap().map_anon())
                .unwrap_or_else(|_| std::alloc::handle_alloc_error(layout));
        // Only advice: a kernel without transparent hugepages refuses it, and all works as before.
        let _ = mapping.advise(Advice::HugePage);
        let skip = mapping.as_ptr().addr().wrapping_neg() % align;
        let start = NonNull::from(&mut mapping[skip..]).cast();
        Self { items: NonNull::slice_from_raw_parts(start, len), _mapping: mapping }
    }
}

impl<T> Deref for Pages<T> {
    type Target = [T];

    #[inline(always)]
    fn deref(&self) -> &[T] {
        // SAFETY: the items are aligned, lie in the mapping, and began as zeros, which is a valid `T`.
        unsafe { self.items.as_ref() }
    }
}
