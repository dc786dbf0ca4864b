//! Atomics and arrays for loom.

use std::ops::Deref;

/// Loom's atomics cannot be made of zeroed memory.
pub struct Pages<T>(Vec<T>);

impl<T: Default> Pages<T> {
    pub fn zeroed(len: usize) -> Self {
        Self(std::iter::repeat_with(T::default).take(len).collect())
    }

    pub fn sparse(len: usize) -> Self {
        Self::zeroed(len)
    }
}

impl<T> Deref for Pages<T> {
    type Target = [T];

    fn deref(&self) -> &[T] {
        &self.0
    }
}

pub mod atomic {
    use loom::sync::atomic as real;
    pub use loom::sync::atomic::{AtomicBool, Ordering, fence};

    macro_rules! atomics {
        ($($name:ident($number:ty)),*) => {$(
            /// Loom remembers only the latest access, so a writer that loads before it stores hides its
            /// race with an earlier reader. Stores to a twin show that race, and order nothing.
            #[derive(Default)]
            pub struct $name {
                value: real::$name,
                twin: AtomicBool,
            }

            impl $name {
                pub fn new(value: $number) -> Self {
                    Self { value: real::$name::new(value), twin: AtomicBool::default() }
                }
            }

            impl std::ops::Deref for $name {
                type Target = real::$name;

                fn deref(&self) -> &real::$name {
                    self.twin.store(true, Ordering::Relaxed);
                    &self.value
                }
            }
        )*};
    }

    atomics!(AtomicU8(u8), AtomicU16(u16), AtomicU32(u32), AtomicU64(u64));
}
