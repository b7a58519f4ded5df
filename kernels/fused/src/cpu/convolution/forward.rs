//! The forward convolution: a few vectors of channels at a time, over all of a centre's edges.
#![allow(unsafe_code)]

use pulp::Simd;

use super::ForwardCall;
use super::coupling::Pattern;
use crate::cpu::edges::Edge;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::{Kernel, Vector};
use crate::cpu::{Edges, Real, spline};

pub(super) struct Forward<'a, 'b, T, const D1: usize, const L2: usize, const D3: usize>(pub ForwardCall<'a, 'b, T>);

impl<T: Real, const D1: usize, const L2: usize, const D3: usize> Kernel for Forward<'_, '_, T, D1, L2, D3> {
    fn plain(self) {
        self.0.reference();
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let (path, offsets) = (self.0.path, self.0.edges.geometry.offsets);
        // The matrices go round a ring that holds all blocks of any one centre, so each block is filled once.
        let longest = offsets.windows(2).map(|range| range[1] - range[0]).max().unwrap_or(0);
        let (ring, size) = ((longest.div_ceil(BLOCK) + 1).next_power_of_two(), Pattern::<D1, L2, D3>::ENTRIES * BLOCK);
        self.0.edges.scratch.matrices.reuse(ring * size);
        for centre in 0..offsets.len() - 1 {
            let Edges { scratch, harmonic_count, .. } = self.0.edges;
            for block in offsets[centre].div_ceil(BLOCK)..offsets[centre + 1].div_ceil(BLOCK) {
                let harmonics = &scratch.harmonics[block * *harmonic_count * BLOCK..];
                let matrices = &mut scratch.matrices[(block & (ring - 1)) * size..][..size];
                path.coupling.matrices::<S, 1>(simd, T::one(), harmonics, matrices);
            }
            let mut channel = 0;
            while channel < path.width {
                // Each vector of channels takes D3 sums, the radial value and its product with the input.
                let fitting = (S::REGISTER_COUNT - 1) / (D3 + 2);
                channel += match (path.width - channel) / Vector::<S, T>::LANES {
                    4.. if fitting >= 4 => self.channels::<S, 4>(simd, centre, ring, channel),
                    2.. if fitting >= 2 => self.channels::<S, 2>(simd, centre, ring, channel),
                    _ => self.channels::<S, 1>(simd, centre, ring, channel),
                };
            }
        }
    }
}

impl<T: Real, const D1: usize, const L2: usize, const D3: usize> Forward<'_, '_, T, D1, L2, D3> {
    /// Computes `N` vectors of one centre's output, and returns the channels done.
    #[inline(always)]
    fn channels<S: Simd, const N: usize>(&mut self, simd: S, centre: usize, ring: usize, channel: usize) -> usize {
        let ForwardCall { path, edges, input, output } = &mut self.0;
        let (lanes, width) = (Vector::<S, T>::LANES, path.width);
        let (list, matrices) = (edges.list.as_ptr(), edges.scratch.matrices.as_ptr());
        let mut sums = [[Vector::<S, T>::zero(simd); N]; D3];
        for edge in edges.geometry.offsets[centre]..edges.geometry.offsets[centre + 1] {
            let (block, lane) = (edge / BLOCK, edge % BLOCK);
            // SAFETY: `Edges::new` checked the offsets, the neighbours and the knots;
            // `Path::forward` checked the input and the columns; the ring holds this centre's
            // blocks; and the caller keeps the N vectors inside the width.
            unsafe {
                let Edge { interval, t, neighbour, .. } = *list.add(edge);
                let (interval, t) = (interval.add(path.column * spline::TERMS), Vector::splat(simd, t));
                let matrix = matrices.add((block & (ring - 1)) * Pattern::<D1, L2, D3>::ENTRIES * BLOCK + lane);
                let input = input.as_ptr().add(neighbour as usize * D1 * width + channel);

                let mut radial = [Vector::zero(simd); N];
                for n in 0..N {
                    radial[n] = spline::values(simd, interval.add((channel + n * lanes) * spline::TERMS), t);
                }
                // R multiplies the side with fewer components.
                if D3 < D1 {
                    for n in 0..N {
                        unroll!(m3, D3, {
                            let mut message = None;
                            unroll!(m1, D1, {
                                if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                                    let x = Vector::load(simd, input.add(m1 * width + n * lanes));
                                    message = Some(
                                        x.add_product_to(Vector::splat(simd, *matrix.add(entry * BLOCK)), message),
                                    );
                                }
                            });
                            if let Some(message) = message {
                                sums[m3][n] = message.mul_add(radial[n], sums[m3][n]);
                            }
                        });
                    }
                    continue;
                }
                unroll!(m1, D1, {
                    let mut weighted = radial;
                    for n in 0..N {
                        weighted[n] = radial[n] * Vector::load(simd, input.add(m1 * width + n * lanes));
                    }
                    unroll!(m3, D3, {
                        if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                            let k = Vector::splat(simd, *matrix.add(entry * BLOCK));
                            for n in 0..N {
                                sums[m3][n] = k.mul_add(weighted[n], sums[m3][n]);
                            }
                        }
                    });
                });
            }
        }
        unroll!(m3, D3, {
            let output = &mut output[(centre * D3 + m3) * width + channel..][..N * lanes];
            for n in 0..N {
                sums[m3][n].write(&mut output[n * lanes..]);
            }
        });
        N * lanes
    }
}
