//! `output[b, i, j, c] = Σₖ first[b, i, k, c] second[b, j, k, c]`, with the channels as the SIMD lanes.
//!
//! Rows of a factor lie a power of two apart in most models, which a cache cannot hold. So each factor is first packed
//! as `[b][strip of rows][line of channels][k][row][channel]`.

use mlipd_fused::cpu::{Buffer, InstructionSet, Kernel, Real, Vector, padded};
use pulp::Simd;
use rayon::prelude::*;

use super::parts::{cut, in_parts};

/// The rows of a strip.
const STRIP: usize = 4;

/// The rows of the output that a task has. A strip of the second factor stays in the first cache for all of them.
const ROWS: usize = 4 * STRIP;

#[derive(Clone, Copy)]
struct Sizes {
    points: usize,
    channels: usize,
}

impl Sizes {
    /// The numbers of a packed strip.
    fn strip<T>(self) -> usize {
        STRIP * self.points * padded::<T>(self.channels)
    }

    fn pack<T: Real>(self, factor: &[T], transposed: bool) -> Buffer<T> {
        let (Self { points, channels }, line) = (self, padded::<T>(1));
        let (square, strips) = (points * points * channels, points.div_ceil(STRIP));
        let mut packed = Buffer::zeros(factor.len() / square * strips * self.strip::<T>());
        packed.par_chunks_mut(self.strip::<T>()).enumerate().for_each(|(number, strip)| {
            let (values, first) = (&factor[number / strips * square..], number % strips * STRIP);
            for k in 0..points {
                for row in first..points.min(first + STRIP) {
                    let from = &values[channels * if transposed { k * points + row } else { row * points + k }..];
                    let (at, lines) = ((k * STRIP + row - first) * line, from[..channels].chunks_exact(padded::<T>(1)));
                    let (rest, mut into) = (lines.remainder(), strip.chunks_exact_mut(points * STRIP * line));
                    lines.zip(&mut into).for_each(|(from, into)| into[at..][..padded::<T>(1)].copy_from_slice(from));
                    into.for_each(|into| into[at..][..rest.len()].copy_from_slice(rest));
                }
            }
        });
        packed
    }
}

pub(crate) fn product<T: Real>(
    isa: InstructionSet,
    factors: [&[T]; 2],
    transposed: [bool; 2],
    shape: [usize; 2],
) -> Vec<T> {
    let sizes @ Sizes { points, channels } = Sizes { points: shape[0], channels: shape[1] };
    let [first, second] = [0, 1].map(|at| sizes.pack(factors[at], transposed[at]));
    let tasks = cut(points * points * channels, ROWS * points * channels);
    in_parts(&tasks.repeat(factors[0].len() / (points * points * channels)), |(), task, output| {
        let start = task / tasks.len() * points.div_ceil(STRIP) * sizes.strip::<T>();
        let first = &first[start + task % tasks.len() * (ROWS / STRIP) * sizes.strip::<T>()..];
        isa.run(Rows { sizes, first, second: &second[start..], output });
    })
}

struct Rows<'a, T> {
    sizes: Sizes,
    first: &'a [T],
    second: &'a [T],
    output: &'a mut [T],
}

impl<T: Real> Kernel for Rows<'_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(self, simd: S) {
        if S::REGISTER_COUNT >= 32 { self.tiles::<S, 4>(simd) } else { self.tiles::<S, 2>(simd) }
    }
}

impl<T: Real> Rows<'_, T> {
    /// Each tile has a strip of rows, `N` columns and a vector of channels.
    #[inline(always)]
    fn tiles<S: Simd, const N: usize>(self, simd: S) {
        let (Sizes { points, channels }, lanes, line) = (self.sizes, Vector::<S, T>::LANES, padded::<T>(1));
        let (rows, strip, length) =
            (self.output.len() / (points * channels), self.sizes.strip::<T>(), points * STRIP * line);
        for channel in (0..channels).step_by(lanes) {
            let (start, lane) = (channel / line * length, channel % line / lanes * lanes);
            for j in (0..points).step_by(N) {
                let (second, column) = (&self.second[j / STRIP * strip + start..][..length], j % STRIP / N * N);
                for i in (0..rows).step_by(STRIP) {
                    let first = &self.first[i / STRIP * strip + start..][..length];
                    let mut sums = [[Vector::<S, T>::zero(simd); N]; STRIP];
                    for (first, second) in first.chunks_exact(STRIP * line).zip(second.chunks_exact(STRIP * line)) {
                        let mut factors = [Vector::zero(simd); N];
                        for n in 0..N {
                            factors[n] = Vector::read(simd, &second[(column + n) * line + lane..]);
                        }
                        for m in 0..STRIP {
                            let factor = Vector::read(simd, &first[m * line + lane..]);
                            for n in 0..N {
                                sums[m][n] = factor.mul_add(factors[n], sums[m][n]);
                            }
                        }
                    }
                    // A copy, so that the sums themselves are never indexed by a variable and stay in registers.
                    let (done, count, mut last) = (sums, lanes.min(channels - channel), [T::zero(); 16]);
                    for m in 0..STRIP.min(rows - i) {
                        for n in 0..N.min(points - j) {
                            let output = &mut self.output[((i + m) * points + j + n) * channels + channel..];
                            if count == lanes {
                                done[m][n].write(output);
                            } else {
                                done[m][n].write(&mut last);
                                output[..count].copy_from_slice(&last[..count]);
                            }
                        }
                    }
                }
            }
        }
    }
}
