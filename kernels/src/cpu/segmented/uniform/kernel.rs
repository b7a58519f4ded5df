//! Evaluates [`Sum`]s in registers, a few vectors of lanes at a time.
#![allow(unsafe_code)]

use std::mem::MaybeUninit;

use mlipd_fused::cpu::{Kernel, Real, Vector, padded, prefetch};
use pulp::Simd;

use super::sum::{Other, Plain, Sum};
use crate::cpu::parts::stream;

pub(super) enum Output<'a, T> {
    /// Numbers to add to.
    Sums(&'a mut [T]),
    /// Memory that holds nothing yet, for wide sums that do not overlap.
    Fresh(&'a mut [MaybeUninit<T>]),
}

pub(super) struct Sums<'a, T> {
    pub sums: &'a [Sum],
    /// Each lane of a sum stands for this many.
    pub rows: usize,
    pub values: &'a [T],
    /// The rows that the next call reads. They are fetched bit by bit, while this one computes.
    pub ahead: &'a [&'a [T]],
    pub output: Output<'a, T>,
}

impl<T: Real> Kernel for Sums<'_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        let mut lines = self.ahead.iter().flat_map(|row| row.chunks(padded::<T>(1)));
        let share = lines.clone().count().div_ceil(self.sums.len().max(1));
        for sum in self.sums {
            for line in lines.by_ref().take(share) {
                prefetch(line.as_ptr());
            }
            let (mut first, lanes) = (0, sum.lanes * self.rows);
            assert!(sum.reach + lanes - sum.lanes <= self.values.len());
            while first < lanes {
                // SAFETY: each tile is within the lanes, and the values reach to their end.
                first += unsafe {
                    match (lanes - first) / Vector::<S, T>::LANES {
                        8.. if S::REGISTER_COUNT >= 32 => self.tile::<S, 8>(simd, sum, first),
                        4.. => self.tile::<S, 4>(simd, sum, first),
                        2.. => self.tile::<S, 2>(simd, sum, first),
                        1 => self.tile::<S, 1>(simd, sum, first),
                        0 if lanes - first >= 4 => self.tile::<_, 4>(pulp::Scalar::new(), sum, first),
                        0 => self.tile::<_, 1>(pulp::Scalar::new(), sum, first),
                    }
                };
            }
        }
    }
}

impl<T: Real> Sums<'_, T> {
    /// Computes `N` vectors of a sum, and returns the lanes done.
    ///
    /// # Safety
    /// The values must hold the sum's scalars, and these lanes of its vectors.
    #[inline(always)]
    unsafe fn tile<S: Simd, const N: usize>(&mut self, simd: S, sum: &Sum, first: usize) -> usize {
        let (lanes, values) = (Vector::<S, T>::LANES, self.values.as_ptr());
        let mut totals = [Vector::<S, T>::zero(simd); N];
        // SAFETY: the caller vouches for all that is read.
        unsafe {
            let vectors = values.wrapping_add(first);
            for trunk in &sum.trunks {
                let mut part = [Vector::zero(simd); N];
                for &Plain { coefficient, scalar, vector } in &trunk.plain {
                    let scale = Vector::splat(simd, T::from_f64(coefficient) * *values.add(scalar));
                    for n in 0..N {
                        part[n] = scale.mul_add(Vector::load(simd, vectors.add(vector + n * lanes)), part[n]);
                    }
                }
                for Other { coefficient, scalars, vector } in &trunk.others {
                    let scale = Vector::splat(
                        simd,
                        scalars.iter().fold(T::from_f64(*coefficient), |all, &at| all * self.values[at]),
                    );
                    for n in 0..N {
                        part[n] = match vector {
                            Some(vector) => scale.mul_add(Vector::load(simd, vectors.add(vector + n * lanes)), part[n]),
                            None => scale + part[n],
                        };
                    }
                }
                for vector in &trunk.vectors {
                    for n in 0..N {
                        part[n] = part[n] * Vector::load(simd, vectors.add(vector + n * lanes));
                    }
                }
                for n in 0..N {
                    totals[n] = totals[n] + part[n];
                }
            }
        }
        match &mut self.output {
            Output::Fresh(output) => {
                for n in 0..N {
                    stream(totals[n], &mut output[sum.output + first + n * lanes..]);
                }
            }
            Output::Sums(output) if sum.wide => {
                let output = &mut output[sum.output + first..][..N * lanes];
                for n in 0..N {
                    (totals[n] + Vector::read(simd, &output[n * lanes..])).write(&mut output[n * lanes..]);
                }
            }
            Output::Sums(output) => {
                for n in 1..N {
                    totals[0] = totals[0] + totals[n];
                }
                output[sum.output] += totals[0].sum();
            }
        }
        N * lanes
    }
}
