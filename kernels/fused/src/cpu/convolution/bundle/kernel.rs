//! The loops that feed a [`Formula`].
#![allow(unsafe_code)]

use std::marker::PhantomData;
use std::ops::Range;

use pulp::Simd;

use super::cartesian::{Components, SQRT_3, Triple};
use super::{Formula, Gradients, Message, PATHS, PerPath};
use crate::cpu::convolution::backward::AHEAD;
use crate::cpu::simd::{Kernel, Vector, prefetch};
use crate::cpu::spline::{self, Knot};
use crate::cpu::{Edges, Path, Real, padded};

/// The components of a path's input (0) or output (2), or none beyond the last path.
#[inline(always)]
const fn count<F: Formula>(path: usize, side: usize) -> usize {
    if path < F::DEGREES.len() { 2 * F::DEGREES[path][side] + 1 } else { 0 }
}

/// # Safety
/// `count` vectors that lie `width` apart must be readable at `from`.
#[inline(always)]
unsafe fn load<S: Simd, T: Real>(simd: S, from: *const T, count: usize, width: usize) -> Components<S, T> {
    let mut components = [Vector::zero(simd); 5];
    for m in 0..count {
        // SAFETY: the caller vouches for it.
        components[m] = unsafe { Vector::load(simd, from.add(m * width)) };
    }
    components
}

/// The values and the slopes of each path's radial function.
///
/// # Safety
/// The knot must hold a vector of columns at `column`, and at each `width` further on for the later paths.
#[inline(always)]
unsafe fn radial<S: Simd, T: Real, F: Formula>(
    simd: S,
    knot: &Knot<T>,
    column: usize,
    width: usize,
) -> [PerPath<Vector<S, T>>; 2] {
    let [mut values, mut slopes] = [[Vector::zero(simd); PATHS]; 2];
    for path in 0..F::DEGREES.len() {
        // SAFETY: the caller vouches for it.
        [values[path], slopes[path]] = unsafe {
            let interval = knot.interval.as_ptr().add(path * width * spline::TERMS);
            spline::vectors(simd, interval, column, Vector::splat(simd, knot.t))
        };
    }
    [values, slopes]
}

/// The checked arguments of [`Bundle::forward`](super::Bundle::forward).
pub(super) struct Forward<'a, 'b, 'c, T, F> {
    pub paths: &'a [Path<T>],
    pub edges: &'a mut Edges<'b, T>,
    pub input: &'a [T],
    pub outputs: &'a mut [&'c mut [T]],
    pub formula: PhantomData<F>,
}

/// What some edges bring to the vector of channels at `channel`.
struct Messages<'a, 'b, 'c, 'd, S, T, F> {
    simd: S,
    call: &'a Forward<'b, 'c, 'd, T, F>,
    edges: Range<usize>,
    channel: usize,
}

impl<S: Simd, T: Real, F: Formula> Iterator for Messages<'_, '_, '_, '_, S, T, F> {
    type Item = Message<S, T>;

    #[inline(always)]
    fn next(&mut self) -> Option<Message<S, T>> {
        let (simd, edge, Forward { paths, edges, input, .. }) = (self.simd, self.edges.next()?, self.call);
        // SAFETY: `Edges::new` checked the offsets, the neighbours and the knots, and the bundle checked its paths,
        // the input and the columns. The channel is that of a whole vector inside the width.
        unsafe {
            let Path { width, column, .. } = *paths.get_unchecked(0);
            let neighbour = *edges.geometry.neighbours.get_unchecked(edge) as usize;
            let input = input.as_ptr().add(neighbour * count::<F>(0, 0) * width + self.channel);
            Some(Message {
                direction: Triple::splat(simd, *edges.geometry.directions.get_unchecked(edge)),
                input: load(simd, input, count::<F>(0, 0), width),
                radial: radial::<S, T, F>(simd, edges.knots.get_unchecked(edge), column + self.channel, width)[0],
            })
        }
    }
}

impl<T: Real, F: Formula> Kernel for Forward<'_, '_, '_, T, F> {
    fn plain(self) {
        for (path, output) in self.paths.iter().zip(self.outputs) {
            path.forward(self.edges, self.input, output);
        }
    }

    /// A vector of channels at a time, so that its part of the table stays in the first-level cache.
    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let (width, offsets) = (self.paths[0].width, self.edges.geometry.offsets);
        for channel in (0..width).step_by(Vector::<S, T>::LANES) {
            for centre in 0..offsets.len() - 1 {
                let edges = offsets[centre]..offsets[centre + 1];
                let sums = F::forward(simd, Messages { simd, call: &self, edges, channel });
                unroll!(path, PATHS, {
                    for m in 0..count::<F>(path, 2) {
                        sums[path][m].write(&mut self.outputs[path][(centre * count::<F>(path, 2) + m) * width + channel..]);
                    }
                }, 0 1 2 3);
            }
        }
    }
}

/// The checked arguments of [`Bundle::backward`](super::Bundle::backward).
pub(super) struct Backward<'a, 'b, T, F> {
    pub paths: &'a [Path<T>],
    pub edges: &'a mut Edges<'b, T>,
    pub input: &'a [T],
    pub outputs: &'a [&'a [T]],
    pub input_gradient: &'a mut [T],
    pub formula: PhantomData<F>,
}

impl<T: Real, F: Formula> Kernel for Backward<'_, '_, T, F> {
    fn plain(self) {
        for (path, output) in self.paths.iter().zip(self.outputs) {
            path.backward(self.edges, (self.input, output), self.input_gradient);
        }
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let offsets = self.edges.geometry.offsets;
        for centre in 0..offsets.len() - 1 {
            for edge in offsets[centre]..offsets[centre + 1] {
                // SAFETY: `Edges::new` checked that the offsets are those of edges.
                unsafe { self.edge(simd, centre, edge) };
            }
        }
    }
}

impl<T: Real, F: Formula> Backward<'_, '_, T, F> {
    /// Takes the message that a centre sent along an edge backward, in all channels.
    ///
    /// # Safety
    /// The centre and the edge must exist.
    #[inline(always)]
    unsafe fn edge<S: Simd>(&mut self, simd: S, centre: usize, edge: usize) {
        let (lanes, line, zero) = (Vector::<S, T>::LANES, padded::<T>(1), Vector::<S, T>::zero(simd));
        let (&Path { width, column, .. }, inputs) = (&self.paths[0], count::<F>(0, 0));
        let (geometry, outputs) = (self.edges.geometry, &self.outputs[..F::DEGREES.len()]);
        // SAFETY: `Edges::new` checked the neighbours and the knots, and sized the harmonics and the gradients; the
        // bundle checked the features and the columns; and the width is a whole number of vectors.
        unsafe {
            let (knot, [x, y, z]) = (*self.edges.knots.get_unchecked(edge), *geometry.directions.get_unchecked(edge));
            let neighbour = *geometry.neighbours.get_unchecked(edge) as usize;
            let coming = *geometry.neighbours.get_unchecked((edge + AHEAD).min(geometry.neighbours.len() - 1)) as usize;
            let (mut given, mut next) = ([std::ptr::null(); PATHS], [std::ptr::null(); PATHS]);
            for path in 0..outputs.len() {
                given[path] = outputs[path].as_ptr().add(neighbour * count::<F>(path, 2) * width);
                next[path] = outputs[path].as_ptr().add(coming * count::<F>(path, 2) * width);
            }
            let input = self.input.as_ptr().add(centre * inputs * width);
            let input_gradient = self.input_gradient.as_mut_ptr().add(centre * inputs * width);
            let gradient = self.edges.scratch.gradients.as_mut_ptr().add(edge * 3 * line);

            let direction = Triple::splat(simd, [-x, -y, -z]);
            let (mut along, mut by_direction) = (Vector::load(simd, gradient), Triple(zero, zero, zero));
            let mut channel = 0;
            while channel < width {
                let [values, slopes] = radial::<S, T, F>(simd, &knot, column + channel, width);
                let mut g = [[zero; 5]; PATHS];
                unroll!(path, PATHS, {
                    let components = count::<F>(path, 2);
                    g[path] = load(simd, given[path].wrapping_add(channel), components, width);
                    // In the order of memory. A branch to skip a line that was asked for would spill the gradients.
                    for offset in (0..components * lanes).step_by(line) {
                        prefetch(next[path].wrapping_add(channel * components + offset));
                    }
                }, 0 1 2 3);
                let message =
                    Message { direction, input: load(simd, input.add(channel), inputs, width), radial: values };
                let mut sums = Gradients {
                    direction: by_direction,
                    input: load(simd, input_gradient.add(channel), inputs, width),
                };
                let by_radial = F::backward(message, g, &mut sums);
                for m in 0..inputs {
                    sums.input[m].store(input_gradient.add(m * width + channel));
                }
                for path in 0..outputs.len() {
                    along = by_radial[path].mul_add(slopes[path], along);
                }
                (by_direction, channel) = (sums.direction, channel + lanes);
            }
            along.store(gradient);

            // The derivatives of Y₁ = √3 n are the tangents.
            for part in 1..3 {
                let harmonic = self.edges.scratch.harmonics.as_ptr().add(self.edges.harmonic_index(edge, 1, part));
                let step = self.edges.harmonic_index(0, 1, 0);
                let tangent = Triple::splat(simd, [*harmonic, *harmonic.add(step), *harmonic.add(2 * step)]);
                let at = gradient.add(part * line);
                by_direction.dot(tangent).mul_add(zero.constant(1.0 / SQRT_3), Vector::load(simd, at)).store(at);
            }
        }
    }
}
