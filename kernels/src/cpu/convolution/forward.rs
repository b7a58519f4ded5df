//! The forward convolution: a few vectors of channels at a time, over all of a centre's edges.
#![allow(unsafe_code)]

use pulp::Simd;

use super::ForwardCall;
use super::coupling::Pattern;
use crate::cpu::Real;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::{Kernel, Vector};
use crate::cpu::spline::SUPPORT;

pub(super) struct Forward<'a, 'b, T, const D1: usize, const L2: usize, const D3: usize>(pub ForwardCall<'a, 'b, T>);

impl<T: Real, const D1: usize, const L2: usize, const D3: usize> Kernel for Forward<'_, '_, T, D1, L2, D3> {
    fn plain(self) {
        self.0.reference();
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let (path, offsets) = (self.0.path, self.0.edges.geometry.offsets);
        for centre in 0..offsets.len() - 1 {
            let first_block =
                path.coupling.matrices::<S, 1>(simd, self.0.edges, &(offsets[centre]..offsets[centre + 1]));
            let mut channel = 0;
            while channel < path.width {
                // Each vector of channels takes D3 sums, the radial value and its product with the input.
                let fitting = (S::REGISTER_COUNT - 1) / (D3 + 2);
                channel += match (path.width - channel) / Vector::<S, T>::LANES {
                    4.. if fitting >= 4 => self.channels::<S, 4>(simd, centre, first_block, channel),
                    2.. if fitting >= 2 => self.channels::<S, 2>(simd, centre, first_block, channel),
                    _ => self.channels::<S, 1>(simd, centre, first_block, channel),
                };
            }
        }
    }
}

impl<T: Real, const D1: usize, const L2: usize, const D3: usize> Forward<'_, '_, T, D1, L2, D3> {
    /// Computes `N` vectors of one centre's output, and returns the channels done.
    #[inline(always)]
    fn channels<S: Simd, const N: usize>(
        &mut self,
        simd: S,
        centre: usize,
        first_block: usize,
        channel: usize,
    ) -> usize {
        let ForwardCall { path, edges, input, output } = &mut self.0;
        let (lanes, width, stride) = (Vector::<S, T>::LANES, path.width, edges.table_width);
        let (weights, matrices) = (edges.scratch.weights.as_ptr(), edges.scratch.matrices.as_ptr());
        let mut sums = [[Vector::<S, T>::zero(simd); N]; D3];
        for edge in edges.geometry.offsets[centre]..edges.geometry.offsets[centre + 1] {
            let (block, lane) = (edge / BLOCK, edge % BLOCK);
            // SAFETY: `Edges::new` checked the offsets, the neighbours and the rows, and sized the weights;
            // `Path::forward` checked the input and the columns; `matrices` has just filled this centre's
            // blocks; and the caller keeps the N vectors inside the width.
            unsafe {
                let rows = edges.rows.get_unchecked(edge).as_ptr().add(path.column + channel);
                let weights = weights.add(block * 2 * SUPPORT * BLOCK + lane);
                let matrix = matrices.add((block - first_block) * Pattern::<D1, L2, D3>::ENTRIES * BLOCK + lane);
                let neighbour = *edges.geometry.neighbours.get_unchecked(edge) as usize;
                let input = input.as_ptr().add(neighbour * D1 * width + channel);

                let mut radial = [Vector::zero(simd); N];
                for row in 0..SUPPORT {
                    let weight = Vector::splat(simd, *weights.add(row * BLOCK));
                    for n in 0..N {
                        radial[n] = Vector::load(simd, rows.add(row * stride + n * lanes)).mul_add(weight, radial[n]);
                    }
                }
                for m1 in 0..D1 {
                    let mut weighted = radial;
                    for n in 0..N {
                        weighted[n] = radial[n] * Vector::load(simd, input.add(m1 * width + n * lanes));
                    }
                    for m3 in 0..D3 {
                        if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                            let k = Vector::splat(simd, *matrix.add(entry * BLOCK));
                            for n in 0..N {
                                sums[m3][n] = k.mul_add(weighted[n], sums[m3][n]);
                            }
                        }
                    }
                }
            }
        }
        for m3 in 0..D3 {
            let output = &mut output[(centre * D3 + m3) * width + channel..][..N * lanes];
            for n in 0..N {
                sums[m3][n].write(&mut output[n * lanes..]);
            }
        }
        N * lanes
    }
}
