//! Terms of one mode, which is the SIMD lanes: `output[u] += coefficient × Π scalars × Π vectors[u]`.
//!
//! The terms of an output segment are summed in registers. Where no term has a mode, as in spherical harmonics, the
//! rows of a [`Block`] take its place.

use mlipd_fused::cpu::{Kernel, Real, Vector};
use pulp::Simd;

use super::block::{Block, ROWS};
use super::{Entry, Operands};
use crate::segmented::Plan;
use crate::segmented::terms::{Array, Place, Term};

pub(crate) struct Program {
    /// Whether the lanes are rows.
    pub(super) across: bool,
    sums: Vec<Sum>,
}

/// The terms that add to the same numbers.
struct Sum {
    output: usize,
    /// Whether the output has the mode. If not, the lanes are added up.
    wide: bool,
    lanes: usize,
    /// Each one's coefficient, and how many scalars and vectors it has.
    terms: Vec<(f64, u32, u32)>,
    /// The input and the offset of each of those, term after term.
    factors: Vec<(u32, usize)>,
}

impl Program {
    pub(super) fn new(plan: &Plan, terms: &[Term]) -> Self {
        let across = terms.iter().all(|term| term.extents.is_empty());
        let wide = |place: &Place| if across { !plan.shared.contains(&place.array) } else { place.strides == [1] };
        let offset = |place: &Place| place.offset * if across && wide(place) { ROWS } else { 1 };
        let sum = |terms: &[Term]| {
            let Term { output, extents, .. } = &terms[0];
            let (lanes, mut counts, mut factors) = (extents.iter().product(), Vec::new(), Vec::new());
            for term in terms {
                let (vectors, scalars): (Vec<_>, Vec<_>) = term.factors.iter().partition(|place| wide(place));
                counts.push((term.coefficient, scalars.len() as u32, vectors.len() as u32));
                factors.extend(scalars.into_iter().chain(vectors).map(|place| match place.array {
                    Array::Input(input) => (input as u32, offset(place)),
                    _ => unreachable!("flat terms read only inputs"),
                }));
            }
            Sum { output: offset(output), wide: wide(output), lanes, terms: counts, factors }
        };
        Self {
            across,
            sums: terms.chunk_by(|a, b| (&a.output, &a.extents) == (&b.output, &b.extents)).map(sum).collect(),
        }
    }

    pub(super) fn run<T: Real>(
        &self,
        operands: &Operands<T>,
        entries: &[Entry],
        block: &mut Block<T>,
        output: &mut [T],
    ) {
        let arrays = (0..operands.inputs.len()).map(Array::Input);
        if !self.across {
            let mut inputs = Vec::new();
            for entry in entries {
                inputs.clear();
                inputs.extend(arrays.clone().map(|array| operands.row(array, entry.row)));
                operands.isa.run(Sums {
                    sums: &self.sums,
                    rows: 1,
                    inputs: &inputs,
                    output: &mut output[entry.output..],
                });
            }
            return;
        }
        let shared = operands.job.plan.shared.contains(&Array::Output);
        for entries in entries.chunks(ROWS) {
            block.gather(operands, entries);
            let mut lanes = std::mem::take(&mut block.output);
            let inputs = Vec::from_iter(arrays.clone().map(|array| block.array(operands, array)));
            let into = if shared { &mut *output } else { &mut lanes };
            operands.isa.run(Sums { sums: &self.sums, rows: entries.len(), inputs: &inputs, output: into });
            block.output = lanes;
            block.scatter(entries, output);
        }
    }
}

struct Sums<'a, T> {
    sums: &'a [Sum],
    rows: usize,
    inputs: &'a [&'a [T]],
    output: &'a mut [T],
}

impl<T: Real> Kernel for Sums<'_, T> {
    fn plain(self) {
        self.simd(pulp::Scalar::new());
    }

    #[inline(always)]
    fn simd<S: Simd>(mut self, simd: S) {
        for sum in self.sums {
            let (mut first, lanes) = (0, sum.lanes * self.rows);
            while first < lanes {
                first += match (lanes - first) / Vector::<S, T>::LANES {
                    8.. if S::REGISTER_COUNT >= 32 => self.tile::<S, 8>(simd, sum, first),
                    4.. => self.tile::<S, 4>(simd, sum, first),
                    2.. => self.tile::<S, 2>(simd, sum, first),
                    1 => self.tile::<S, 1>(simd, sum, first),
                    0 if lanes - first >= 4 => self.tile::<_, 4>(pulp::Scalar::new(), sum, first),
                    0 => self.tile::<_, 1>(pulp::Scalar::new(), sum, first),
                };
            }
        }
    }
}

impl<T: Real> Sums<'_, T> {
    /// Computes `N` vectors of a sum, and returns the lanes done.
    #[inline(always)]
    fn tile<S: Simd, const N: usize>(&mut self, simd: S, sum: &Sum, first: usize) -> usize {
        let lanes = Vector::<S, T>::LANES;
        let (mut totals, mut rest) = ([Vector::<S, T>::zero(simd); N], &sum.factors[..]);
        for &(coefficient, scalars, vectors) in &sum.terms {
            let (own, later) = rest.split_at((scalars + vectors) as usize);
            let (scalars, vectors) = own.split_at(scalars as usize);
            rest = later;
            let mut scale = T::from_f64(coefficient);
            for &(input, offset) in scalars {
                scale *= self.inputs[input as usize][offset];
            }
            let mut products = [Vector::splat(simd, scale); N];
            for &(input, offset) in vectors {
                let values = &self.inputs[input as usize][offset + first..][..N * lanes];
                for n in 0..N {
                    products[n] = products[n] * Vector::read(simd, &values[n * lanes..]);
                }
            }
            for n in 0..N {
                totals[n] = totals[n] + products[n];
            }
        }
        if sum.wide {
            let output = &mut self.output[sum.output + first..][..N * lanes];
            for n in 0..N {
                (totals[n] + Vector::read(simd, &output[n * lanes..])).write(&mut output[n * lanes..]);
            }
        } else {
            for n in 1..N {
                totals[0] = totals[0] + totals[n];
            }
            self.output[sum.output] += totals[0].sum();
        }
        N * lanes
    }
}
