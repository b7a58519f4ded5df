//! The backward convolution: an edge at a time, over all channels.
//!
//! With g the receiver's output gradient and x the sender's input, t = Kᵀg gives dE/dx = R t and
//! dE/dr = R′ x·t. dE/dK = R x ⊗ g is summed over the channels in registers, and then meets K's two
//! tangent derivatives once an edge.
#![allow(unsafe_code)]

use pulp::Simd;

use super::BackwardCall;
use super::coupling::Pattern;
use crate::cpu::edges::Edge;
use crate::cpu::harmonics::BLOCK;
use crate::cpu::simd::{Kernel, Vector, prefetch};
use crate::cpu::{Real, padded, spline};

/// The neighbour's gradient is fetched this many edges before it is used.
pub(super) const AHEAD: usize = 2;

/// The centre is the sender if `SENT`, and otherwise the receiver.
pub(super) struct Backward<'a, 'b, T, const D1: usize, const L2: usize, const D3: usize, const SENT: bool>(
    pub BackwardCall<'a, 'b, T>,
);

impl<T: Real, const D1: usize, const L2: usize, const D3: usize, const SENT: bool> Kernel
    for Backward<'_, '_, T, D1, L2, D3, SENT>
{
    fn plain(self) {
        self.0.reference();
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        let BackwardCall { path, edges, input, output, input_gradient } = self.0;
        let (lanes, width, line) = (Vector::<S, T>::LANES, path.width, padded::<T>(1));
        let (zero, entries) = (Vector::<S, T>::zero(simd), Pattern::<D1, L2, D3>::ENTRIES);
        let input_gradient = input_gradient.unwrap_or_default().as_mut_ptr();
        let gradients = edges.scratch.gradients.as_mut_ptr();
        let (list, matrices) = (&edges.list[..], edges.scratch.matrices.reuse(entries * 3 * BLOCK));
        for (edge, &Edge { interval, t, centre, neighbour, .. }) in list.iter().enumerate() {
            if edge % BLOCK == 0 {
                let harmonics = &edges.scratch.harmonics[edge * edges.harmonic_count * 3..];
                path.coupling.matrices::<S, 3>(simd, path.sign(SENT), harmonics, matrices);
            }
            // SAFETY: `Edges::new` checked the offsets, the neighbours and the knots, and sized the gradients;
            // the path checked the features and the columns; the matrices are those of this edge's block;
            // and the width is a whole number of vectors.
            unsafe {
                let (interval, t) = (interval.add(path.column * spline::TERMS), Vector::splat(simd, t));
                let matrix = matrices.as_ptr().add(edge % BLOCK);
                let (centre, neighbour) = (centre as usize, neighbour as usize);
                let coming = list.get_unchecked((edge + AHEAD).min(list.len() - 1)).neighbour as usize;
                let (sender, receiver) = if SENT { (centre, neighbour) } else { (neighbour, centre) };
                let coming = output.as_ptr().wrapping_add(coming * D3 * width);
                let (input, output) =
                    (input.as_ptr().add(sender * D1 * width), output.as_ptr().add(receiver * D3 * width));
                let gradient = gradients.add(edge * 3 * lanes);

                let mut along = Vector::load(simd, gradient);
                let mut outer = [[zero; D1]; D3];
                let mut channel = 0;
                while channel < width {
                    let [value, slope] = spline::vectors(simd, interval.add(channel * spline::TERMS), t);
                    let mut g = [zero; D3];
                    unroll!(m3, D3, {
                        g[m3] = Vector::load(simd, output.add(m3 * width + channel));
                        if SENT && (lanes == line || channel % line == 0) {
                            prefetch(coming.wrapping_add(channel * D3 + m3 * line));
                        }
                    });
                    let mut overlap = zero;
                    unroll!(m1, D1, {
                        let (x, mut pulled) = (Vector::load(simd, input.add(m1 * width + channel)), None);
                        unroll!(m3, D3, {
                            if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                                let k = Vector::splat(simd, *matrix.add(entry * 3 * BLOCK));
                                pulled = Some(g[m3].add_product_to(k, pulled));
                                // R multiplies the side with fewer components.
                                let (a, b) = if D3 < D1 { (g[m3] * value, x) } else { (g[m3], x * value) };
                                outer[m3][m1] = a.mul_add(b, outer[m3][m1]);
                            }
                        });
                        let pulled = pulled.unwrap_or(zero);
                        overlap = if m1 == 0 { x * pulled } else { x.mul_add(pulled, overlap) };
                        if SENT {
                            let at = input_gradient.add((centre * D1 + m1) * width + channel);
                            value.mul_add(pulled, Vector::load(simd, at)).store(at);
                        }
                    });
                    along = overlap.mul_add(slope, along);
                    channel += lanes;
                }
                along.store(gradient);

                // Y₀ has no direction.
                for part in 1..if L2 > 0 { 3 } else { 1 } {
                    // Several sums, because each multiply-add waits for the one before it.
                    let mut sums = [Some(Vector::load(simd, gradient.add(part * lanes))), None, None];
                    unroll!(m3, D3, {
                        unroll!(m1, D1, {
                            if let Some(entry) = Pattern::<D1, L2, D3>::index(m1, m3) {
                                let k = Vector::splat(simd, *matrix.add((entry * 3 + part) * BLOCK));
                                let sum = &mut sums[entry * entries.div_ceil(6).min(3) / entries];
                                *sum = Some(outer[m3][m1].add_product_to(k, *sum));
                            }
                        });
                    });
                    match sums {
                        [Some(a), Some(b), Some(c)] => a + b + c,
                        [Some(a), Some(b), None] => a + b,
                        [a, ..] => a.unwrap_or(zero),
                    }
                    .store(gradient.add(part * lanes));
                }
            }
        }
    }
}
