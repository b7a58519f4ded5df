//! The piecewise quintic that radial tables use.
//!
//! An interval holds a polynomial for each column, in a variable t that runs from −1 to 1. Horner's rule gives
//! the value in five multiply-adds, and the slope in four more. An interval is laid out as
//! `[cache line of columns][power][column]`, so a kernel reads one stretch of memory.
#![allow(unsafe_code)]

use pulp::Simd;

use super::simd::Vector;
use super::{Real, padded};

/// Coefficients of one polynomial.
pub const TERMS: usize = 6;

/// Where a coefficient lies in an interval.
#[inline(always)]
pub const fn index<T>(column: usize, power: usize) -> usize {
    let line = padded::<T>(1);
    (column / line * TERMS + power) * line + column % line
}

/// A polynomial's value at `t`, and its derivative by `t`.
#[inline]
pub fn horner<T: Real>(coefficients: [T; TERMS], t: T) -> [T; 2] {
    coefficients.into_iter().rfold([T::zero(); 2], |[value, slope], next| [value * t + next, slope * t + value])
}

/// Where an edge's length falls in a table.
#[derive(Debug, Clone, Copy)]
pub struct Knot<'a, T> {
    /// The coefficients.
    pub interval: &'a [T],
    /// From −1 to 1.
    pub t: T,
    /// dt/dr
    pub rate: T,
}

impl<T: Real> Knot<'_, T> {
    /// One column's value, and its derivative by `t`.
    pub fn evaluate(&self, column: usize) -> [T; 2] {
        horner(std::array::from_fn(|power| self.interval[index::<T>(column, power)]), self.t)
    }
}

/// [`Knot::evaluate`] for a vector of columns. A slope that is not used is not computed.
///
/// # Safety
/// `column` must be a multiple of the lanes, in a cache line that `interval` holds.
#[inline(always)]
pub(super) unsafe fn vectors<S: Simd, T: Real>(
    simd: S,
    interval: *const T,
    column: usize,
    t: Vector<S, T>,
) -> [Vector<S, T>; 2] {
    let line = padded::<T>(1);
    // SAFETY: the caller vouches for the line, which has all its powers.
    unsafe {
        let first = interval.add(if Vector::<S, T>::LANES == line { column * TERMS } else { index::<T>(column, 0) });
        let mut slope = Vector::load(simd, first.add((TERMS - 1) * line));
        let mut value = slope.mul_add(t, Vector::load(simd, first.add((TERMS - 2) * line)));
        for power in (0..TERMS - 2).rev() {
            slope = slope.mul_add(t, value);
            value = value.mul_add(t, Vector::load(simd, first.add(power * line)));
        }
        [value, slope]
    }
}
