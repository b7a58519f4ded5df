//! The nested polynomial, a few vectors of channels at a time.
#![allow(unsafe_code)]

use std::cell::Cell;

use pulp::Simd;

use super::{Call, Direction};
use crate::cpu::simd::{Kernel, Vector, prefetch};
use crate::cpu::{Buffer, Real, padded};
use crate::nesting::Trunk;

/// Vectors of channels that are interpreted together, to share the cost of reading the monomials.
const STRIDE: usize = 4;

/// Coefficients are fetched this many monomials before they are used.
const AHEAD: usize = 12;

thread_local! {
    /// A cache line for each vector of values and adjoints, in either precision. A call may be for a single atom.
    static SCRATCH: Cell<Buffer<f64>> = Cell::default();
}

impl<T: Real> Kernel for Call<'_, '_, T> {
    fn plain(self) {
        self.reference();
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let (slots, mut kept) = (self.polynomial.inputs.iter().sum::<usize>() + 1, SCRATCH.take());
        let scratch = bytemuck::cast_slice_mut(kept.reuse(2 * slots * STRIDE * padded::<f64>(1)));
        let mut channel = 0;
        while channel < self.polynomial.width {
            channel += match (self.polynomial.width - channel) / Vector::<S, T>::LANES {
                STRIDE.. => self.channels::<S, STRIDE>(simd, channel, slots, scratch),
                2.. => self.channels::<S, 2>(simd, channel, slots, scratch),
                _ => self.channels::<S, 1>(simd, channel, slots, scratch),
            };
        }
        SCRATCH.set(kept);
    }
}

impl<T: Real> Call<'_, '_, T> {
    /// Does `N` vectors of channels of every atom, and returns the channels done.
    #[inline(always)]
    fn channels<S: Simd, const N: usize>(&mut self, simd: S, channel: usize, slots: usize, scratch: &mut [T]) -> usize {
        let (polynomial, width, size) = (self.polynomial, self.polynomial.width, N * Vector::<S, T>::LANES);
        let (values, adjoints) = scratch[..2 * slots * size].split_at_mut(slots * size);
        values[(slots - 1) * size..].fill(T::one());
        adjoints[(slots - 1) * size..].fill(T::zero());
        for atom in 0..self.atoms {
            for (slot, (block, at)) in polynomial.variables(atom).enumerate() {
                Vectors::<S, T, N>::read(simd, &self.inputs[block][at + channel..]).write(&mut values[slot * size..]);
                if let Direction::Backward(_, gradients) = &self.direction {
                    Vectors::<S, T, N>::read(simd, &gradients[block][at + channel..])
                        .write(&mut adjoints[slot * size..]);
                }
            }
            let row = self.coefficients.as_ptr().wrapping_add(channel);
            let mut walk =
                Walk::<S, T, N> { simd, values: values.as_ptr(), adjoints: adjoints.as_mut_ptr(), row, width };
            for (component, trunks) in polynomial.nesting.trunks.iter().enumerate() {
                let at = (atom * polynomial.nesting.trunks.len() + component) * width + channel;
                // SAFETY: `Polynomial::new` made every factor less than `slots`, and `check` gave each leaf, in
                // this order, a row of coefficients that holds these channels.
                unsafe {
                    match &mut self.direction {
                        Direction::Forward(output) => walk.forward(trunks).write(&mut output[at..]),
                        Direction::Backward(given, _) => walk.backward(trunks, Vectors::read(simd, &given[at..])),
                    }
                }
            }
            if let Direction::Backward(_, gradients) = &mut self.direction {
                for (slot, (block, at)) in polynomial.variables(atom).enumerate() {
                    Vectors::<S, T, N>::read(simd, &adjoints[slot * size..])
                        .write(&mut gradients[block][at + channel..]);
                }
            }
        }
        size
    }
}

/// One atom's pass through the monomials. Its methods need a slot for each factor and a row for each leaf.
struct Walk<S, T, const N: usize> {
    simd: S,
    values: *const T,
    adjoints: *mut T,
    /// The next leaf's coefficients.
    row: *const T,
    width: usize,
}

impl<S: Simd, T: Real, const N: usize> Walk<S, T, N> {
    #[inline(always)]
    unsafe fn value(&self, factor: u32) -> Vectors<S, T, N> {
        // SAFETY: the caller vouches for the slot.
        unsafe { Vectors::load(self.simd, self.values.add(factor as usize * N * Vector::<S, T>::LANES)) }
    }

    #[inline(always)]
    unsafe fn add_adjoint(&mut self, factor: u32, a: Vectors<S, T, N>, b: Vectors<S, T, N>) {
        // SAFETY: the caller vouches for the slot.
        unsafe {
            let at = self.adjoints.add(factor as usize * N * Vector::<S, T>::LANES);
            a.mul_add(b, Vectors::load(self.simd, at)).store(at);
        }
    }

    #[inline(always)]
    unsafe fn next_coefficients(&mut self) -> Vectors<S, T, N> {
        let row = self.row;
        self.row = row.wrapping_add(self.width);
        prefetch(row.wrapping_add(AHEAD * self.width));
        // SAFETY: the caller vouches for the row.
        unsafe { Vectors::load(self.simd, row) }
    }

    #[inline(always)]
    unsafe fn forward(&mut self, trunks: &[Trunk]) -> Vectors<S, T, N> {
        let zero = Vectors([Vector::zero(self.simd); N]);
        let mut total = zero;
        // SAFETY: the caller vouches for the slots and the rows.
        unsafe {
            for Trunk { factors, branches, leaves } in trunks {
                let (mut outer, mut leaves) = (zero, leaves.iter());
                for &(branch, count) in branches {
                    let mut inner = zero;
                    for &leaf in leaves.by_ref().take(count as usize) {
                        inner = self.next_coefficients().mul_add(self.value(leaf), inner);
                    }
                    outer = inner.mul_add(self.value(branch), outer);
                }
                for &factor in &factors[1..] {
                    outer = outer.times(self.value(factor));
                }
                total = outer.mul_add(self.value(factors[0]), total);
            }
        }
        total
    }

    #[inline(always)]
    unsafe fn backward(&mut self, trunks: &[Trunk], given: Vectors<S, T, N>) {
        let zero = Vectors([Vector::zero(self.simd); N]);
        // SAFETY: the caller vouches for the slots and the rows.
        unsafe {
            for Trunk { factors, branches, leaves } in trunks {
                let (mut outer, mut at_trunk, mut leaves) = (zero, given, leaves.iter());
                for &factor in factors {
                    at_trunk = at_trunk.times(self.value(factor));
                }
                for &(branch, count) in branches {
                    let (mut inner, at_branch) = (zero, at_trunk.times(self.value(branch)));
                    for &leaf in leaves.by_ref().take(count as usize) {
                        let coefficients = self.next_coefficients();
                        inner = coefficients.mul_add(self.value(leaf), inner);
                        self.add_adjoint(leaf, coefficients, at_branch);
                    }
                    self.add_adjoint(branch, inner, at_trunk);
                    outer = inner.mul_add(self.value(branch), outer);
                }
                for (position, &factor) in factors.iter().enumerate() {
                    let mut others = given;
                    for &other in factors[..position].iter().chain(&factors[position + 1..]) {
                        others = others.times(self.value(other));
                    }
                    self.add_adjoint(factor, others, outer);
                }
            }
        }
    }
}

/// `N` consecutive registers, with the operations and the conditions of [`Vector`].
#[derive(Clone, Copy)]
struct Vectors<S: Simd, T: Real, const N: usize>([Vector<S, T>; N]);

impl<S: Simd, T: Real, const N: usize> Vectors<S, T, N> {
    #[inline(always)]
    unsafe fn load(simd: S, from: *const T) -> Self {
        let mut vectors = [Vector::zero(simd); N];
        for n in 0..N {
            // SAFETY: the caller vouches for the range.
            vectors[n] = unsafe { Vector::load(simd, from.add(n * Vector::<S, T>::LANES)) };
        }
        Self(vectors)
    }

    #[inline(always)]
    unsafe fn store(self, to: *mut T) {
        for n in 0..N {
            // SAFETY: the caller vouches for the range.
            unsafe { self.0[n].store(to.add(n * Vector::<S, T>::LANES)) }
        }
    }

    #[inline(always)]
    fn read(simd: S, from: &[T]) -> Self {
        // SAFETY: the slice has just been cut to length.
        unsafe { Self::load(simd, from[..N * Vector::<S, T>::LANES].as_ptr()) }
    }

    #[inline(always)]
    fn write(self, to: &mut [T]) {
        // SAFETY: the slice has just been cut to length.
        unsafe { self.store(to[..N * Vector::<S, T>::LANES].as_mut_ptr()) }
    }

    #[inline(always)]
    fn mul_add(mut self, factor: Self, addend: Self) -> Self {
        for n in 0..N {
            self.0[n] = self.0[n].mul_add(factor.0[n], addend.0[n]);
        }
        self
    }

    #[inline(always)]
    fn times(mut self, factor: Self) -> Self {
        for n in 0..N {
            self.0[n] = self.0[n] * factor.0[n];
        }
        self
    }
}
