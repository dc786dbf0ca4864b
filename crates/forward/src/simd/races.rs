//! Each set of kernels reads rows while another thread writes them.
//!
//! A processor shows only a torn or stale field. ThreadSanitizer also shows a read that is not atomic.

use std::{
    sync::atomic::{AtomicU32, AtomicU64, Ordering::Relaxed},
    thread,
};

use super::{
    column::parts,
    kernels::Kernels,
    lanes::{Job, Lanes, Rows},
    mask::Mask,
};

const LAST: u32 = 200_000;

/// Its fields differ in size, as those of a record do.
#[derive(Default)]
#[repr(C, align(16))]
struct Item {
    /// Both halves hold the same count.
    wide: AtomicU64,
    narrow: [AtomicU32; 2],
}

// SAFETY: it is three atomic integers, which fill its 16 aligned bytes.
unsafe impl Rows for Item {
    fn row(&self, _: usize) -> [u64; 2] {
        let [low, high] = self.narrow.each_ref().map(|field| u64::from(field.load(Relaxed)));
        [self.wide.load(Relaxed), high << 32 | low]
    }
}

/// Reads the first item until each of its fields has counted to [`LAST`].
struct Watch<'a>(&'a [Item]);

impl Job for Watch<'_> {
    #[inline(always)]
    fn run<L: Lanes>(self) {
        let part = parts::<L>(Mask::of(0)).next().unwrap();
        let mut before = [0; 4];
        while before != [LAST; 4] {
            let words = part.rows(self.0, 0.into(), 0).map(|word| {
                let mut lanes = [0; 16];
                word.0.store(&mut lanes);
                lanes[0]
            });
            assert_eq!(words[0], words[1], "a field was torn");
            let went_back = words.iter().zip(&before).any(|(now, before)| now < before);
            assert!(!went_back, "{words:?} was read after {before:?}");
            before = words;
        }
    }
}

#[test]
fn a_field_that_is_being_written_is_read_whole_and_never_goes_back() {
    for kernels in Kernels::available() {
        let table = [Item::default()];
        thread::scope(|scope| {
            let writer = scope.spawn(|| {
                for count in 1..=LAST {
                    table[0].wide.store(u64::from(count) << 32 | u64::from(count), Relaxed);
                    table[0].narrow.iter().for_each(|field| field.store(count, Relaxed));
                }
            });
            kernels.run(Watch(&table));
            // ThreadSanitizer does not see the wait at the end of a scope.
            writer.join().unwrap();
        });
    }
}
