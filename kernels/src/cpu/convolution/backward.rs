//! The backward convolution: an edge at a time, over all channels.
//!
//! With g the neighbour's output gradient and x the centre's input, t = Kᵀg gives dE/dx = R t and
//! dE/dr = R′ x·t. dE/dK = R x ⊗ g is summed over the channels in registers, and then meets K's two
//! tangent derivatives once an edge.
#![allow(unsafe_code)]

use pulp::Simd;

use super::BackwardCall;
use super::coupling::Pattern;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::{Kernel, Vector};
use crate::cpu::spline::SUPPORT;
use crate::cpu::{Real, padded};

pub(super) struct Backward<'a, 'b, T, const D1: usize, const L2: usize, const D3: usize>(pub BackwardCall<'a, 'b, T>);

impl<T: Real, const D1: usize, const L2: usize, const D3: usize> Kernel for Backward<'_, '_, T, D1, L2, D3> {
    fn plain(self) {
        self.0.reference();
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let BackwardCall { path, edges, features } = self.0;
        let (lanes, width, stride) = (Vector::<S, T>::LANES, path.width, edges.table_width);
        let (zero, entries) = (Vector::<S, T>::zero(simd), Pattern::<D1, L2, D3>::ENTRIES);
        let offsets = edges.geometry.offsets;
        for centre in 0..offsets.len() - 1 {
            let range = offsets[centre]..offsets[centre + 1];
            let first_block = path.coupling.matrices::<S, 3>(simd, edges, &range);
            let (weights, matrices) = (edges.scratch.weights.as_ptr(), edges.scratch.matrices.as_ptr());
            let gradients = edges.scratch.gradients.as_mut_ptr();
            let input = features.input[centre * D1 * width..].as_ptr();
            let input_gradient = features.input_gradient[centre * D1 * width..].as_mut_ptr();
            for edge in range {
                let (block, lane) = (edge / BLOCK, edge % BLOCK);
                // SAFETY: `Edges::new` checked the offsets, the neighbours and the rows, and sized the weights
                // and the gradients; `Path::backward` checked the features and the columns; `matrices` has
                // just filled this centre's blocks; and the width is a whole number of vectors.
                unsafe {
                    let rows = edges.rows.get_unchecked(edge).as_ptr().add(path.column);
                    let weights = weights.add(block * 2 * SUPPORT * BLOCK + lane);
                    let matrix = matrices.add((block - first_block) * entries * 3 * BLOCK + lane);
                    let neighbour = *edges.geometry.neighbours.get_unchecked(edge) as usize;
                    let output = features.output.as_ptr().add(neighbour * D3 * width);
                    let gradient = gradients.add(edge * 3 * padded::<T>(1));

                    let mut along = Vector::load(simd, gradient);
                    let mut outer = [[zero; D1]; D3];
                    let mut channel = 0;
                    while channel < width {
                        let (mut value, mut slope) = (zero, zero);
                        for row in 0..SUPPORT {
                            let coefficient = Vector::load(simd, rows.add(row * stride + channel));
                            value = coefficient.mul_add(Vector::splat(simd, *weights.add(row * BLOCK)), value);
                            slope =
                                coefficient.mul_add(Vector::splat(simd, *weights.add((SUPPORT + row) * BLOCK)), slope);
                        }
                        let mut g = [zero; D3];
                        for m3 in 0..D3 {
                            g[m3] = Vector::load(simd, output.add(m3 * width + channel));
                        }
                        let mut overlap = zero;
                        for m1 in 0..D1 {
                            let x = Vector::load(simd, input.add(m1 * width + channel));
                            let (weighted, mut pulled) = (value * x, zero);
                            for m3 in 0..D3 {
                                if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                                    pulled = g[m3].mul_add(Vector::splat(simd, *matrix.add(entry * 3 * BLOCK)), pulled);
                                    if L2 > 0 {
                                        outer[m3][m1] = g[m3].mul_add(weighted, outer[m3][m1]);
                                    }
                                }
                            }
                            overlap = x.mul_add(pulled, overlap);
                            let at = input_gradient.add(m1 * width + channel);
                            value.mul_add(pulled, Vector::load(simd, at)).store(at);
                        }
                        along = overlap.mul_add(slope, along);
                        channel += lanes;
                    }
                    along.store(gradient);

                    // Y₀ has no direction.
                    for part in 1..if L2 > 0 { 3 } else { 1 } {
                        let at = gradient.add(part * padded::<T>(1));
                        let mut sum = Vector::load(simd, at);
                        for m1 in 0..D1 {
                            let mut partial = zero;
                            for m3 in 0..D3 {
                                if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                                    let k = Vector::splat(simd, *matrix.add((entry * 3 + part) * BLOCK));
                                    partial = outer[m3][m1].mul_add(k, partial);
                                }
                            }
                            sum = sum + partial;
                        }
                        sum.store(at);
                    }
                }
            }
        }
    }
}
