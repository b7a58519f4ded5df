//! The piecewise quintic that radial tables use.
//!
//! An interval holds a polynomial for each column, in a variable t that runs from −1 to 1. Horner's rule gives
//! the value in five multiply-adds, and the slope in four more. An interval is laid out as
//! `[vector of columns][power][lane]`, so a kernel reads one stretch of memory. A GPU's vector is a cache line.
#![allow(unsafe_code)]

use pulp::Simd;

use super::simd::{Vector, prefetch};
use super::{Real, padded};

/// Coefficients of one polynomial.
pub const TERMS: usize = 6;

/// Where a coefficient lies in an interval whose vectors have so many `lanes`.
#[inline(always)]
pub const fn index(lanes: usize, column: usize, power: usize) -> usize {
    (column / lanes * TERMS + power) * lanes + column % lanes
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
    /// Edges go backward in this order, so it must depend on the model and the edge alone, and not on an address.
    /// Knots of one interval should have the same.
    pub rank: u32,
}

impl<T: Real> Knot<'_, T> {
    /// One column's value, and its derivative by `t`.
    pub fn evaluate(&self, lanes: usize, column: usize) -> [T; 2] {
        horner(std::array::from_fn(|power| self.interval[index(lanes, column, power)]), self.t)
    }
}

/// Asks for the coefficients of the cache line of columns that begins at `column`.
#[inline(always)]
pub(super) fn fetch<T>(interval: *const T, column: usize) {
    for line in 0..TERMS {
        prefetch(interval.wrapping_add(column * TERMS + line * padded::<T>(1)));
    }
}

/// The values of a vector of columns.
///
/// # Safety
/// `first` must be where [`index`] puts power 0 of a column that is a multiple of the lanes.
#[inline(always)]
pub(super) unsafe fn values<S: Simd, T: Real>(simd: S, first: *const T, t: Vector<S, T>) -> Vector<S, T> {
    let lanes = Vector::<S, T>::LANES;
    // SAFETY: the caller vouches for the vector, which has all its powers.
    unsafe {
        let mut value = Vector::load(simd, first.add((TERMS - 1) * lanes));
        for power in (0..TERMS - 1).rev() {
            value = value.mul_add(t, Vector::load(simd, first.add(power * lanes)));
        }
        value
    }
}

/// [`Knot::evaluate`] for a vector of columns.
///
/// # Safety
/// `first` must be where [`index`] puts power 0 of a column that is a multiple of the lanes.
#[inline(always)]
pub(super) unsafe fn vectors<S: Simd, T: Real>(simd: S, first: *const T, t: Vector<S, T>) -> [Vector<S, T>; 2] {
    let lanes = Vector::<S, T>::LANES;
    // SAFETY: the caller vouches for the vector, which has all its powers.
    unsafe {
        let mut slope = Vector::load(simd, first.add((TERMS - 1) * lanes));
        let mut value = slope.mul_add(t, Vector::load(simd, first.add((TERMS - 2) * lanes)));
        for power in (0..TERMS - 2).rev() {
            // In this order each of the two overwrites itself, and takes one instruction.
            slope = slope.mul_add(t, value).settled();
            value = value.mul_add(t, Vector::load(simd, first.add(power * lanes)));
        }
        [value.settled(), slope]
    }
}
