//! The loops that feed a [`Formula`].
//!
//! Each is compiled for a `WIDTH`, or with 0 for any. A constant one puts all of a feature's components at fixed
//! distances from one pointer; otherwise the pointers outnumber the registers.
#![allow(unsafe_code)]

use std::marker::PhantomData;

use pulp::Simd;

use super::cartesian::{SQRT_3, Triple};
use super::message::{EdgeSums, Located, Sent};
use super::{Formula, PATHS, components};
use crate::cpu::convolution::backward::AHEAD;
use crate::cpu::edges::Edge;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::{Kernel, Vector, prefetch};
use crate::cpu::{Edges, Path, Real, padded, spline};

/// The checked arguments of [`Bundle::forward`](super::Bundle::forward).
pub(super) struct Forward<'a, 'b, 'c, T, F, const WIDTH: usize> {
    pub paths: &'a [Path<T>],
    pub edges: &'a mut Edges<'b, T>,
    pub input: &'a [T],
    pub outputs: &'a mut [&'c mut [T]],
    pub formula: PhantomData<F>,
}

/// What some edges bring to one vector of channels.
#[derive(Clone)]
struct Incoming<'a, S, T, F> {
    simd: S,
    edges: std::slice::Iter<'a, Edge<T>>,
    /// Those channels of the first atom, and the place of their coefficients in an interval.
    input: *const T,
    column: usize,
    width: usize,
    formula: PhantomData<F>,
}

impl<S: Simd, T: Real, F: Formula> Iterator for Incoming<'_, S, T, F> {
    type Item = Located<S, T, F>;

    #[inline(always)]
    fn next(&mut self) -> Option<Self::Item> {
        let (&Edge { interval, t, direction, neighbour, .. }, simd) = (self.edges.next()?, self.simd);
        // `Edges::new` checked the neighbours and the knots, and the bundle checked the input and the columns.
        Some(Located {
            simd,
            direction: Triple::splat(simd, direction),
            t: Vector::splat(simd, t),
            input: self.input.wrapping_add(neighbour as usize * components::<F>(0, 0) * self.width),
            table: interval.wrapping_add(self.column),
            width: self.width,
            formula: self.formula,
        })
    }
}

impl<T: Real, F: Formula, const WIDTH: usize> Kernel for Forward<'_, '_, '_, T, F, WIDTH> {
    fn plain(self) {
        for (path, output) in self.paths.iter().zip(self.outputs) {
            path.forward(self.edges, self.input, output);
        }
    }

    /// A cache line of channels at a time, so that its part of the table stays in the first-level cache.
    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (paths, formula, list, offsets) =
            (self.paths, self.formula, &self.edges.list[..], self.edges.geometry.offsets);
        let (width, first) = (if WIDTH > 0 { WIDTH } else { paths[0].width }, paths[0].column);
        let (lanes, line, mut outputs) = (Vector::<S, T>::LANES, padded::<T>(1), [std::ptr::null_mut(); PATHS]);
        outputs.iter_mut().zip(self.outputs).for_each(|(start, output)| *start = output.as_mut_ptr());
        let share = self.edges.intervals.len().div_ceil(self.edges.centres().max(1)).max(1);
        for start in (0..width).step_by(line) {
            // Each centre asks for a share of the next line's part.
            let mut wanted = self.edges.intervals.chunks(share).filter(|_| start + line < width);
            for (centre, range) in offsets.windows(2).enumerate() {
                for &interval in wanted.next().unwrap_or_default() {
                    for path in 0..F::DEGREES.len() {
                        spline::fetch(interval, first + path * width + start + line);
                    }
                }
                let edges = &list[range[0]..range[1]];
                for lane in (0..line).step_by(lanes) {
                    let (channel, column) = (start + lane, (first + start + lane) * spline::TERMS);
                    let (edges, input) = (edges.iter(), self.input.as_ptr().wrapping_add(channel));
                    let sums = F::forward(simd, Incoming::<S, T, F> { simd, edges, input, column, width, formula });
                    unroll!(path, PATHS, {
                        let count = components::<F>(path, 2);
                        for m in 0..count {
                            // SAFETY: the bundle checked that each output has these components for every centre.
                            unsafe { sums[path][m].store(outputs[path].add((centre * count + m) * width + channel)) };
                        }
                    }, 0 1 2 3);
                }
            }
        }
    }
}

/// The checked arguments of [`Bundle::backward`](super::Bundle::backward).
pub(super) struct Backward<'a, 'b, T, F, const WIDTH: usize> {
    pub paths: &'a [Path<T>],
    pub edges: &'a mut Edges<'b, T>,
    pub input: &'a [T],
    pub outputs: &'a [&'a [T]],
    pub input_gradient: &'a mut [T],
    pub formula: PhantomData<F>,
}

impl<T: Real, F: Formula, const WIDTH: usize> Kernel for Backward<'_, '_, T, F, WIDTH> {
    fn plain(self) {
        for (path, output) in self.paths.iter().zip(self.outputs) {
            path.backward(self.edges, (self.input, output), self.input_gradient);
        }
    }

    /// Takes each message that a centre sent backward, in all channels.
    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let Self { paths, edges, formula, .. } = self;
        let (width, first) = (if WIDTH > 0 { WIDTH } else { paths[0].width }, paths[0].column * spline::TERMS);
        let (lanes, line, zero) = (Vector::<S, T>::LANES, padded::<T>(1), Vector::<S, T>::zero(simd));
        // The derivatives of Y₁ = √3 n are the tangents.
        let (tangents, block) = (edges.harmonic_index(0, 1, 0), edges.harmonic_index(BLOCK, 0, 0));
        let (harmonics, gradients) = (edges.scratch.harmonics.as_ptr(), edges.scratch.gradients.as_mut_ptr());
        let mut outputs = [std::ptr::null(); PATHS];
        outputs.iter_mut().zip(self.outputs).for_each(|(start, output)| *start = output.as_ptr());
        let (list, input, by_input) = (&edges.list[..], self.input.as_ptr(), self.input_gradient.as_mut_ptr());
        let mut fetched = std::ptr::null();
        for (edge, &Edge { interval, t, direction, centre, neighbour }) in list.iter().enumerate() {
            let (own, neighbour) = (centre as usize * components::<F>(0, 0) * width, neighbour as usize);
            // SAFETY: `Edges::new` checked the centres, the neighbours and the knots, and sized the harmonics and
            // the gradients; the bundle checked the features and the columns; and the width is whole vectors.
            unsafe {
                let (direction, t) = (Triple::splat(simd, direction), Vector::splat(simd, t));
                let ahead = list.get_unchecked((edge + AHEAD).min(list.len() - 1));
                let (coming, fresh) =
                    (ahead.neighbour as usize, std::mem::replace(&mut fetched, ahead.interval) != ahead.interval);
                let (table, gradient) = (interval.add(first), gradients.add(edge * 3 * lanes));
                let by_t = Vector::load(simd, gradient);
                let mut sums = EdgeSums { by_t, by_direction: Triple(zero, zero, zero), by_square: [zero; 5] };
                let (mut given, mut wanted) = (outputs, outputs);
                for path in 0..F::DEGREES.len() {
                    given[path] = outputs[path].add(neighbour * components::<F>(path, 2) * width);
                    wanted[path] = outputs[path].add(coming * components::<F>(path, 2) * width);
                }
                let mut start = 0;
                while start < width {
                    unroll!(path, PATHS, {
                        // In the order of memory.
                        for _ in 0..components::<F>(path, 2) {
                            prefetch(wanted[path]);
                            wanted[path] = wanted[path].add(line);
                        }
                    }, 0 1 2 3);
                    if fresh {
                        for path in 0..F::DEGREES.len() {
                            spline::fetch(fetched.add(first), path * width + start);
                        }
                    }
                    unroll!(vector, padded::<T>(1) / Vector::<S, T>::LANES, {
                        let (channel, mut given) = (start + vector * lanes, given);
                        for path in 0..F::DEGREES.len() {
                            given[path] = given[path].add(channel);
                        }
                        let (input, by_input) = (input.add(own + channel), by_input.add(own + channel));
                        let table = table.add(channel * spline::TERMS);
                        let message = Located::<S, T, F> { simd, direction, t, input, table, width, formula };
                        let mut sent = Sent { message, given, by_input, sums };
                        F::backward(direction, &mut sent);
                        sums = sent.sums;
                    }, 0 1 2 3);
                    start += line;
                }
                sums.by_t.store(gradient);
                let by_direction = F::by_direction(direction, sums);
                for part in 1..3 {
                    let at = harmonics.add(tangents + edge / BLOCK * block + edge % BLOCK + part * BLOCK);
                    let (tangent, sum) = ([*at, *at.add(3 * BLOCK), *at.add(6 * BLOCK)], gradient.add(part * lanes));
                    let along = by_direction.dot(Triple::splat(simd, tangent));
                    along.mul_add(zero.constant(1.0 / SQRT_3), Vector::load(simd, sum)).store(sum);
                }
            }
        }
    }
}
