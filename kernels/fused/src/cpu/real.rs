//! The two floating-point types, behind one trait.

use std::fmt::Debug;
use std::iter::Sum;

use bytemuck::Pod;
use num_traits::{Float, NumAssign};
use pulp::Simd;

/// `f32` or `f64`.
pub trait Real: Float + NumAssign + Sum + Pod + Default + Debug + Send + Sync + Lanes {
    /// The nearest value.
    fn from_f64(value: f64) -> Self;
    /// The same value.
    fn as_f64(self) -> f64;
}

/// A type's SIMD operations. It cannot be named outside this crate, which seals [`Real`].
pub trait Lanes: Sized {
    type Vector<S: Simd>: Pod;
    /// The bits of the significand that are stored.
    const SIGNIFICAND_BITS: u32;

    fn splat<S: Simd>(simd: S, value: Self) -> Self::Vector<S>;
    fn plus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn minus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    fn times<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>) -> Self::Vector<S>;
    /// a × b + c
    fn fused<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>, c: Self::Vector<S>) -> Self::Vector<S>;
    /// c − a × b
    fn fused_minus<S: Simd>(simd: S, a: Self::Vector<S>, b: Self::Vector<S>, c: Self::Vector<S>) -> Self::Vector<S>;
    fn total<S: Simd>(simd: S, a: Self::Vector<S>) -> Self;
    /// 2ⁿ, where n is the integer in the lowest bits of `self`.
    fn power_of_two(self) -> Self;
    /// The n and m for which a positive normal number is 2ⁿ m, with m from √½ to √2.
    fn split(self) -> (Self, Self);
}

macro_rules! real {
    ($type:ty, $vector:ident, $splat:ident, $add:ident, $sub:ident, $mul:ident, $fused:ident, $negated:ident, $sum:ident) => {
        impl Real for $type {
            #[inline(always)]
            fn from_f64(value: f64) -> Self {
                value as Self
            }
            #[inline(always)]
            fn as_f64(self) -> f64 {
                self.into()
            }
        }

        impl Lanes for $type {
            type Vector<S: Simd> = S::$vector;
            const SIGNIFICAND_BITS: u32 = <$type>::MANTISSA_DIGITS - 1;

            #[inline(always)]
            fn splat<S: Simd>(simd: S, value: Self) -> S::$vector {
                simd.$splat(value)
            }
            #[inline(always)]
            fn plus<S: Simd>(simd: S, a: S::$vector, b: S::$vector) -> S::$vector {
                simd.$add(a, b)
            }
            #[inline(always)]
            fn minus<S: Simd>(simd: S, a: S::$vector, b: S::$vector) -> S::$vector {
                simd.$sub(a, b)
            }
            #[inline(always)]
            fn times<S: Simd>(simd: S, a: S::$vector, b: S::$vector) -> S::$vector {
                simd.$mul(a, b)
            }
            #[inline(always)]
            fn fused<S: Simd>(simd: S, a: S::$vector, b: S::$vector, c: S::$vector) -> S::$vector {
                simd.$fused(a, b, c)
            }
            #[inline(always)]
            fn fused_minus<S: Simd>(simd: S, a: S::$vector, b: S::$vector, c: S::$vector) -> S::$vector {
                simd.$negated(a, b, c)
            }
            #[inline(always)]
            fn total<S: Simd>(simd: S, a: S::$vector) -> Self {
                simd.$sum(a)
            }
            #[inline(always)]
            fn power_of_two(self) -> Self {
                Self::from_bits((self.to_bits() << Self::SIGNIFICAND_BITS).wrapping_add(Self::to_bits(1.0)))
            }
            #[inline(always)]
            fn split(self) -> (Self, Self) {
                let (one, least) = (Self::to_bits(1.0), Self::to_bits(std::f64::consts::FRAC_1_SQRT_2 as Self));
                let moved = self.to_bits().wrapping_add(one - least);
                // An integer in the lowest bits of this number adds to it. AVX2 cannot convert 64-bit integers.
                let whole = Self::to_bits((1u64 << Self::SIGNIFICAND_BITS) as Self);
                let [exponent, bias] = [moved >> Self::SIGNIFICAND_BITS, one >> Self::SIGNIFICAND_BITS];
                let fraction = moved & ((1 << Self::SIGNIFICAND_BITS) - 1);
                (Self::from_bits(whole | exponent) - Self::from_bits(whole | bias), Self::from_bits(fraction + least))
            }
        }
    };
}

real!(f32, f32s, splat_f32s, add_f32s, sub_f32s, mul_f32s, mul_add_f32s, negate_mul_add_f32s, reduce_sum_f32s);
real!(f64, f64s, splat_f64s, add_f64s, sub_f64s, mul_f64s, mul_add_f64s, negate_mul_add_f64s, reduce_sum_f64s);
