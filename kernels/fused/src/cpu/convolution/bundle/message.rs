//! What a [`Formula`] reads and writes for one edge and one register of channels.
//!
//! Sixteen registers hold few of these. So a formula takes its paths one by one, and asks for each thing where it
//! needs it, and again after a radial value: an operand that comes from memory costs no instruction, but a spill does.
#![allow(unsafe_code)]

use std::marker::PhantomData;

use pulp::Simd;

use super::cartesian::{Components, Triple};
use super::{Formula, PerPath, components};
use crate::cpu::simd::Vector;
use crate::cpu::{Real, spline};

/// What one edge brings.
pub(super) trait Message<S: Simd, T: Real> {
    /// From the receiver to the sender.
    fn direction(&self) -> Triple<S, T>;
    fn input(&self) -> Components<S, T>;
    fn radial(&self, path: usize) -> Vector<S, T>;
}

/// What one centre's edges bring.
pub(super) trait Messages<S: Simd, T: Real>: Iterator<Item: Message<S, T>> + Clone {}

impl<S: Simd, T: Real, I: Iterator<Item: Message<S, T>> + Clone> Messages<S, T> for I {}

/// Where the parts of a [`Message`] lie. Whoever makes one vouches for them.
pub(super) struct Located<S: Simd, T: Real, F> {
    pub simd: S,
    pub direction: Triple<S, T>,
    pub t: Vector<S, T>,
    /// The first component. The others follow `width` apart.
    pub input: *const T,
    /// The first path's first coefficient. The later paths' columns follow `width` apart.
    pub table: *const T,
    pub width: usize,
    pub formula: PhantomData<F>,
}

impl<S: Simd, T: Real, F: Formula> Located<S, T, F> {
    /// # Safety
    /// `count` vectors that lie `width` apart must be readable at `from`.
    #[inline(always)]
    unsafe fn load(&self, from: *const T, count: usize) -> Components<S, T> {
        let mut components = [Vector::zero(self.simd); 5];
        for m in 0..count {
            // SAFETY: the caller vouches for it.
            components[m] = unsafe { Vector::load(self.simd, from.add(m * self.width)) };
        }
        components
    }

    /// A path's first coefficient.
    #[inline(always)]
    fn table(&self, path: usize) -> *const T {
        assert!(path < F::DEGREES.len());
        self.table.wrapping_add(path * self.width * spline::TERMS)
    }
}

impl<S: Simd, T: Real, F: Formula> Message<S, T> for Located<S, T, F> {
    #[inline(always)]
    fn direction(&self) -> Triple<S, T> {
        self.direction
    }

    #[inline(always)]
    fn input(&self) -> Components<S, T> {
        // SAFETY: the input has that many components.
        unsafe { self.load(self.input, components::<F>(0, 0)) }
    }

    #[inline(always)]
    fn radial(&self, path: usize) -> Vector<S, T> {
        // SAFETY: the table has the columns of every path.
        unsafe { spline::values(self.simd, self.table(path), self.t) }.settled()
    }
}

/// The energy's derivatives by what all channels of an edge share.
#[derive(Clone, Copy)]
pub(super) struct EdgeSums<S: Simd, T: Real> {
    pub by_t: Vector<S, T>,
    pub by_direction: Triple<S, T>,
    /// By the part of degree 2 of the direction's square.
    pub by_square: Components<S, T>,
}

/// A message that is taken backward, with the energy's derivatives. Whoever makes one vouches for where they lie.
pub(super) struct Sent<S: Simd, T: Real, F> {
    pub message: Located<S, T, F>,
    /// By each path's sum at the receiver.
    pub given: PerPath<*const T>,
    pub by_input: *mut T,
    pub sums: EdgeSums<S, T>,
}

impl<S: Simd, T: Real, F: Formula> Sent<S, T, F> {
    #[inline(always)]
    pub fn input(&self) -> Components<S, T> {
        self.message.input()
    }

    /// The derivatives by a path's sum.
    #[inline(always)]
    pub fn given(&self, path: usize) -> Components<S, T> {
        // SAFETY: they have as many components as the path's output.
        unsafe { self.message.load(self.given[path], components::<F>(path, 2)) }
    }

    /// Takes the derivative by a path's radial value, and returns that value.
    #[inline(always)]
    pub fn radial(&mut self, path: usize, by_radial: Vector<S, T>) -> Vector<S, T> {
        let (simd, t, by_radial) = (self.message.simd, self.message.t, by_radial.settled());
        // SAFETY: the table has the columns of every path.
        let [value, slope] = unsafe { spline::vectors(simd, self.message.table(path), t) };
        self.sums.by_t = by_radial.mul_add(slope, self.sums.by_t).settled();
        value
    }

    /// The derivatives by the input, so far.
    #[inline(always)]
    pub fn by_input(&self) -> Components<S, T> {
        // SAFETY: they have as many components as the input.
        unsafe { self.message.load(self.by_input, components::<F>(0, 0)) }
    }

    #[inline(always)]
    pub fn set_by_input(&mut self, sums: Components<S, T>) {
        for m in 0..components::<F>(0, 0) {
            // SAFETY: as for reading them.
            unsafe { sums[m].store(self.by_input.add(m * self.message.width)) };
        }
    }
}
