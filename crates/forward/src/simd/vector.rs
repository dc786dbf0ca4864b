//! The operators that let a kernel read like scalar code.

use std::ops::{Add, BitAnd, BitOr, BitXor, Mul, Shl, Shr, Sub};

use super::lanes::Lanes;

#[derive(Clone, Copy)]
pub struct Vector<L>(pub L);

impl<L: Lanes> From<u32> for Vector<L> {
    #[inline(always)]
    fn from(value: u32) -> Self {
        Self(L::splat(value))
    }
}

impl<L: Lanes> Vector<L> {
    #[inline(always)]
    pub fn equal(self, other: impl Into<Self>) -> u32 {
        self.0.equal(other.into().0)
    }

    #[inline(always)]
    pub fn greater(self, other: impl Into<Self>) -> u32 {
        self.0.greater(other.into().0)
    }

    #[inline(always)]
    pub fn min(self, other: impl Into<Self>) -> Self {
        Self(self.0.min(other.into().0))
    }

    #[inline(always)]
    pub fn max(self, other: impl Into<Self>) -> Self {
        Self(self.0.max(other.into().0))
    }

    #[inline(always)]
    pub fn swap_bytes(self) -> Self {
        Self(self.0.swap_bytes())
    }
}

macro_rules! operators {
    ($($operator:ident $method:ident $lanes:ident,)*) => {$(
        impl<L: Lanes, R: Into<Self>> $operator<R> for Vector<L> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: R) -> Self {
                Self(self.0.$lanes(other.into().0))
            }
        }
    )*};
}

operators! {
    Add add add, Sub sub sub, Mul mul mul, Shl shl shl, Shr shr shr,
    BitAnd bitand and, BitOr bitor or, BitXor bitxor xor,
}
