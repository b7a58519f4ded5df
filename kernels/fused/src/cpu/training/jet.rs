//! A register of numbers, with or without their tangents.

use pulp::Simd;

use crate::cpu::Real;
use crate::cpu::simd::Vector;

/// Only the last plane is ever stored, so the compiler drops whatever that does not need.
#[derive(Clone, Copy)]
pub(in crate::cpu) struct Jet<S: Simd, T: Real, const P: usize>(pub [Vector<S, T>; P]);

impl<S: Simd, T: Real, const P: usize> Jet<S, T, P> {
    #[inline(always)]
    pub fn zero(simd: S) -> Self {
        Self([Vector::zero(simd); P])
    }

    #[inline(always)]
    pub fn splat(simd: S, planes: [T; P]) -> Self {
        let mut jet = Self::zero(simd);
        for plane in 0..P {
            jet.0[plane] = Vector::splat(simd, planes[plane]);
        }
        jet
    }

    #[inline(always)]
    pub fn read(simd: S, planes: [&[T]; P], at: usize) -> Self {
        let mut jet = Self::zero(simd);
        for plane in 0..P {
            jet.0[plane] = Vector::read(simd, &planes[plane][at..]);
        }
        jet
    }

    #[inline(always)]
    pub fn times(self, other: Self) -> Self {
        let mut product = self;
        product.0[0] = self.0[0] * other.0[0];
        for plane in 1..P {
            product.0[plane] = self.0[0].mul_add(other.0[plane], self.0[plane] * other.0[0]);
        }
        product
    }

    /// self × factor + sum
    #[inline(always)]
    pub fn mul_add(self, factor: Self, mut sum: Self) -> Self {
        sum.0[0] = self.0[0].mul_add(factor.0[0], sum.0[0]);
        for plane in 1..P {
            sum.0[plane] = self.0[0].mul_add(factor.0[plane], self.0[plane].mul_add(factor.0[0], sum.0[plane]));
        }
        sum
    }

    /// The same for a factor that has no tangent.
    #[inline(always)]
    pub fn scale_add(self, factor: Vector<S, T>, mut sum: Self) -> Self {
        for plane in 0..P {
            sum.0[plane] = self.0[plane].mul_add(factor, sum.0[plane]);
        }
        sum
    }

    /// Adds its last plane to the start of a slice.
    #[inline(always)]
    pub fn add_to(self, simd: S, sums: &mut [T]) {
        (Vector::read(simd, sums) + self.0[P - 1]).write(sums);
    }
}
